"""The commands that start from a city's own SUMO files, as functions. Heavy modules are imported late."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pc_rllib.api import Location
from pc_rllib.errors import InputError, RunError
from pc_rllib.experiments.cluster.connection import Resources
from pc_rllib.inputs.locations import output_folder
from pc_rllib.inputs.settings import validate, with_overrides
from pc_rllib.scenario.settings import NEW_CITY, Scenario, is_network, is_sumo_configuration, load_scenario
from pc_rllib.storage import LocalFolder, is_uri

if TYPE_CHECKING:
    from pc_rllib.report.results import Results

_MOST_MINUTES = 100_000

Box = str | Sequence[float]


def _region(box: Box | None, polygon: Location | None, edges: Location | None) -> dict[str, Any]:
    files = {key: str(Path(file).resolve()) for key, file in (("polygon", polygon), ("edges", edges)) if file}
    return files | ({} if box is None else {"box": box.split(",") if isinstance(box, str) else box})


def _city(sumocfg: Location, name: str, region: dict[str, Any], overrides: Mapping[str, Any] | None = None) -> Scenario:
    content = {"name": name, "sumocfg": str(Path(sumocfg).resolve()), "region": region} | NEW_CITY
    settings = validate(Scenario, with_overrides(content, overrides or {}), str(sumocfg), overrides or ())
    return settings.read_from(str(sumocfg))


def write_cordon(
    sumocfg: Location,
    out: Location,
    *,
    box: Box | None = None,
    polygon: Location | None = None,
    edges: Location | None = None,
    auto: bool = False,
) -> str:
    """Write the scenario file `out` for a region of a city, and its map. Returns what was found, as text.

    With `auto` the region is proposed from a run of the city, and is written beside them.
    """
    if is_uri(out) or not Path(out).name:
        raise InputError(f"--out: {out} must be the path of a file on this machine")
    path, region = Path(out), _region(box, polygon, edges)
    if auto and region:
        raise InputError("--auto: finds the region itself, so give none")
    picture, selection = (path.with_name(f"{path.stem}.{ending}") for ending in ("map.png", "region.txt"))
    for target in (path, picture, *[selection] * auto):
        if target.exists():
            raise InputError(f"{target}: already exists; remove it, or choose another --out")
    settings = _city(sumocfg, path.stem, {"edges": str(selection.resolve())} if auto else region)
    from pc_rllib.scenario.city.importing import commented_file, cordon_summary
    from pc_rllib.scenario.city.survey import survey
    from pc_rllib.scenario.prepared import load_network, prepare

    files, findings = {}, []
    if auto:
        from pc_rllib.experiments.records.scenario_file import region_text
        from pc_rllib.experiments.study.first_look import first_look
        from pc_rllib.experiments.study.region import check_has_signals

        loaded = load_network(settings)
        loaded.start.check_has_traffic(settings.sumocfg)
        check_has_signals(loaded, settings.source)
        look = first_look(settings, loaded, None)
        measured = settings.changed({"control.critical_ttt": look.critical_ttt})
        prepared, findings, drawing = look.scenario.with_settings(measured), look.findings, look.map
        files[selection.name] = region_text(prepared.cordon.protected_lanes).encode()
    else:
        drawing = (prepared := prepare(settings)).map
    summary = cordon_summary(prepared, survey(prepared))
    from pc_rllib.report.figures import cordon_map, style

    with style.styled():
        files[picture.name] = style.rendered(cordon_map.draw_map(drawing), "png")
    try:
        for name, content in (files | {path.name: commented_file(prepared, path.parent).encode()}).items():
            LocalFolder(path.parent).write(name, content)
    except RunError as error:
        raise InputError(str(error)) from None
    return "\n".join([*findings, summary, f"Scenario: {path}", f"Map: {picture}"])


def study(
    city: Location,
    out: Location,
    *,
    minutes: float = 30,
    box: Box | None = None,
    polygon: Location | None = None,
    edges: Location | None = None,
    policy: Location | None = None,
    overrides: Mapping[str, Any] | None = None,
    resources: Resources | None = None,
) -> "Results":
    """Find out whether control would help `city`, a SUMO configuration or a scenario, and with which controller."""
    started_at, folder, region = time.monotonic(), output_folder(out), _region(box, polygon, edges)
    if not (math.isfinite(minutes) and 0 < minutes <= _MOST_MINUTES):
        raise InputError(f"--minutes: must be above 0 and at most {_MOST_MINUTES:,}, not {minutes}")
    is_auto, overrides = is_sumo_configuration(city) and not region, {"simulation.drain": True, **(overrides or {})}
    if is_network(city):
        settings = load_scenario(city, {"region": region or {"edges": "proposed"}} | overrides)
    elif is_sumo_configuration(city):
        settings = _city(city, Path(city).resolve().parent.name or "city", region or {"edges": "proposed"}, overrides)
    elif region:
        raise InputError(f"{city}: a scenario has its own region, so give none")
    else:
        settings = load_scenario(city, overrides)
        if is_auto := not settings.has_region:
            settings = settings.changed({"region.edges": "proposed"})
    from pc_rllib.experiments.study.run import Study
    from pc_rllib.policy.choice import named_policy
    from pc_rllib.scenario.prepared import load_network, region_links

    agents = named_policy(policy or settings.policy or "general")
    settings = settings.changed({"policy": settings.policy or "general"} if policy is None else {"policy": None})
    loaded = load_network(settings)
    links = None if is_auto else region_links(settings, loaded)[0]
    work = Study(folder, settings, loaded, links, agents, minutes)
    work.check_time(resources or Resources())
    with folder.locked():
        failed = work.run(resources or Resources(), started_at)
        from pc_rllib.report.page.writing import write_page

        return replace(write_page(folder), failed=tuple(failed))
