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
from pc_rllib.inputs.settings import validate
from pc_rllib.scenario.settings import (
    NEW_CITY,
    Scenario,
    file_paths,
    is_network,
    is_sumo_configuration,
    load_scenario,
)
from pc_rllib.storage import LocalFolder, is_uri

if TYPE_CHECKING:
    from pc_rllib.report.results import Results

_MOST_MINUTES = 100_000

Box = str | Sequence[float]


def _region(box: Box | None, polygon: Location | None, edges: Location | None) -> dict[str, Any]:
    files = {key: str(Path(file).resolve()) for key, file in (("polygon", polygon), ("edges", edges)) if file}
    return files | ({} if box is None else {"box": box.split(",") if isinstance(box, str) else box})


def _city(sumocfg: Location, name: str, region: dict[str, Any]) -> Scenario:
    if is_network(sumocfg):
        return load_scenario(sumocfg, {"name": name, "region": region})
    content = {"name": name, "sumocfg": str(Path(sumocfg).resolve()), "region": region} | NEW_CITY
    return validate(Scenario, content, str(sumocfg)).read_from(str(sumocfg))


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

    Args:
        sumocfg: The city's SUMO configuration, or a `.net.xml` or `.osm`, which gets invented traffic.
        out: The scenario file to write. It must not exist yet.
        box: The region as X0,Y0,X1,Y1, in the network's coordinates.
        polygon: The region as a SUMO poly file, or as GeoJSON in longitude and latitude.
        edges: The region as a netedit selection, or a file with one edge id a line.
        auto: Run the city once and propose the region, or several where it has separate centres.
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
        from pc_rllib.experiments.study.first_look import first_look, with_proposed
        from pc_rllib.experiments.study.region import NO_REGION, check_has_signals

        loaded = load_network(settings)
        loaded.start.check_has_traffic(settings.sumocfg)
        check_has_signals(loaded, settings.source)
        look = first_look(settings, loaded, None, raises_demand=True)
        if not (regions := look.scenario.network.regions):
            raise InputError(f"{settings.source}: {NO_REGION}")
        measured = with_proposed(settings, len(regions), str(selection.resolve()).removesuffix(".txt"))
        prepared, findings, drawing = (
            look.scenario.with_settings(measured.changed(look.critical_ttts)),
            look.findings,
            look.map,
        )
        selections = (own for key, own in file_paths(measured).items() if key.endswith(".edges"))
        for target, found in zip(selections, regions, strict=True):
            if target.exists():
                raise InputError(f"{target}: already exists; remove it, or choose another --out")
            files[target.name] = region_text(found.lanes).encode()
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
    """Find what each of a city's signals should run, what that saves and who loses, and write what to install.

    Args:
        city: A SUMO configuration, a scenario, or a `.net.xml` or `.osm`, which gets invented traffic.
        out: The output folder or URI. A study that it already holds goes on.
        minutes: The most time to spend, over all calls for this folder. It stops sooner once the answer is clear.
        box: A region to protect, as for `write_cordon`. By default one is proposed.
        polygon: The same as a polygon file.
        edges: The same as a selection.
        policy: The agents' policy, in place of the general one.
        overrides: Changes to the scenario, by dotted key.
        resources: Where the episodes run.

    Returns:
        The results on the fresh seeds. Their `verdict` is what `verdict.json` holds.
    """
    started_at, folder, region = time.monotonic(), output_folder(out), _region(box, polygon, edges)
    if not (math.isfinite(minutes) and 0 < minutes <= _MOST_MINUTES):
        raise InputError(f"--minutes: must be above 0 and at most {_MOST_MINUTES:,}, not {minutes}")
    overrides, is_bare = (
        {"simulation.drain": True, **(overrides or {})},
        is_sumo_configuration(city) or is_network(city),
    )
    if region and not is_bare:
        raise InputError(f"{city}: a scenario has its own region, so give none")
    name = {} if is_network(city) or not is_bare else {"name": Path(city).resolve().parent.name or "city"}
    settings = load_scenario(city, name | ({"region": region} if region else {}) | overrides)
    from pc_rllib.experiments.records.run_file import read_run
    from pc_rllib.experiments.study.run import Study
    from pc_rllib.past.studies import as_first_asked
    from pc_rllib.policy.choice import named_policy
    from pc_rllib.report.study.verdict import is_clear
    from pc_rllib.scenario.prepared import load_network, region_links

    if is_bare:
        settings = as_first_asked(settings, read_run(folder).get("study", {}).get("scenario", {}), overrides)
    agents = named_policy(policy or settings.policy or "general")
    settings = settings.changed({"policy": settings.policy or "general"} if policy is None else {"policy": None})
    loaded = load_network(settings)
    regions = region_links(settings, loaded) if settings.has_region else None
    if regions is None:
        settings = settings.changed({"region.edges": "proposed"})
    work = Study(folder, settings, loaded, regions, agents, minutes)
    work.check_time(resources or Resources())
    with folder.locked():
        planned, failed = work.run(resources or Resources(), started_at, is_clear)
        from pc_rllib.report.page.writing import write_page
        from pc_rllib.report.results import read_results
        from pc_rllib.report.study.install import write_install

        results = read_results(folder)
        try:
            write_install(folder, planned, results)
        finally:  # the page comes second since it links to the sheets, and is of use without them
            write_page(results)
        return replace(results, failed=tuple(failed))
