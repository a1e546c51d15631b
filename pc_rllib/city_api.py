"""The commands that start from a city's own SUMO files, as functions. Heavy modules are imported late."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pc_rllib.api import Location
from pc_rllib.config.scenario_file import ScenarioFile, load_scenario, network_key
from pc_rllib.errors import InputError, RunError
from pc_rllib.files.locations import output_folder
from pc_rllib.files.settings import flatten, validate
from pc_rllib.files.storage import is_uri, open_folder
from pc_rllib.progress import warn
from pc_rllib.scenario.settings import GENERAL
from pc_rllib.workers.connection import Resources

if TYPE_CHECKING:
    from pc_rllib.report.results import Results

_MOST_MINUTES = 100_000

Box = str | Sequence[float]


def _region(box: Box | None, polygon: Location | None, edges: Location | None) -> dict[str, Any]:
    files = {key: str(Path(file).resolve()) for key, file in (("polygon", polygon), ("edges", edges)) if file}
    return files | ({} if box is None else {"box": box.split(",") if isinstance(box, str) else box})


def _refuse_if_there(*paths: Path) -> None:
    for path in paths:
        if path.exists():
            raise InputError(f"{path}: already exists; remove it, or choose another --out")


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
    path = Path(out)
    picture = path.with_name(f"{path.stem}.map.png")
    region = _region(box, polygon, edges)
    if auto and region:
        raise InputError("--auto: finds the region itself, so give none")
    _refuse_if_there(path, picture)
    if auto:
        selection = path.with_name(f"{path.stem}.region.txt").resolve()
        _refuse_if_there(selection)
        region = {"edges": str(selection)}
    if network_key(sumocfg) == "net":
        settings = load_scenario(sumocfg, {"name": path.stem, "region": region})
    else:
        content = {"name": path.stem, "sumocfg": str(Path(sumocfg).resolve()), "region": region}
        settings = validate(ScenarioFile, content, str(sumocfg)).read_from(str(sumocfg))
    from pc_rllib.config.cordon_file import commented_file, cordon_summary
    from pc_rllib.scenario.city.survey import survey
    from pc_rllib.scenario.prepared import load_network, prepare

    files = {}
    findings = []
    if auto:
        from pc_rllib.experiments.study.first_look import first_look, selections, with_proposed
        from pc_rllib.experiments.study.region import NO_REGION, check_has_signals

        loaded = load_network(settings)
        loaded.start.check_has_traffic(settings.sumocfg)
        check_has_signals(loaded, settings.source)
        first = first_look(settings, loaded, None, raises_demand=True)
        if not first.look.regions:
            raise InputError(f"{settings.source}: {NO_REGION}")
        settings = with_proposed(settings, len(first.look.regions), str(selection.with_suffix("")))
        prepared = first.scenario.with_settings(settings.changed(first.look.critical_ttts))
        findings = first.look.findings
        drawing = first.map
        files = selections(settings, first.look)
        _refuse_if_there(*(path.with_name(name) for name in files))
    else:
        prepared = prepare(settings)
        drawing = prepared.map
    for notice in prepared.notices:
        warn(notice)
    summary = cordon_summary(prepared, survey(prepared))
    from pc_rllib.report.figures import cordon_map, style

    with style.styled():
        files[picture.name] = style.rendered(cordon_map.draw_map(drawing), "png")
    files[path.name] = commented_file(prepared, path.parent).encode()
    try:
        for name, data in files.items():
            open_folder(path.parent).write(name, data)
    except RunError as error:
        raise InputError(str(error)) from None
    return "\n".join([*findings, summary, f"Scenario: {path}", f"Map: {picture}"])


def study(
    city: Location,
    out: Location,
    *,
    minutes: float = 30,
    only: str | None = None,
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
        only: The one option to try: "retimed", "actuated" or "adaptive". By default all three.
        box: A region to protect, as for `write_cordon`. By default one is proposed.
        polygon: The same as a polygon file.
        edges: The same as a selection.
        policy: The agents' policy, to use as it is. By default the general one, trained on if time allows.
        overrides: Changes to the scenario, by dotted key.
        resources: Where the episodes run.

    Returns:
        The results on the fresh seeds. Their `verdict` is what `verdict.json` holds.
    """
    started_at = time.monotonic()
    folder = output_folder(out)
    if not 0 < minutes <= _MOST_MINUTES:
        raise InputError(f"--minutes: must be above 0 and at most {_MOST_MINUTES:,}, not {minutes}")
    overrides = overrides or {}
    resources = resources or Resources()
    changes: dict[str, Any] = {}
    if network_key(city) == "sumocfg":
        changes["name"] = Path(city).resolve().parent.name or "city"
    if region := _region(box, polygon, edges):
        if network_key(city) is None:
            raise InputError(f"{city}: a scenario has its own region, so give none")
        changes["region"] = region
    if policy and overrides.get("policy"):
        raise InputError("--set policy: is the same as --policy, so give only one of them")
    settings = load_scenario(city, {**changes, **overrides})
    from pc_rllib.experiments.study.run import POLICY_COPY, Study
    from pc_rllib.policy.choice import named_policy
    from pc_rllib.report.study.verdict import is_clear

    agents = named_policy(policy or settings.policy or GENERAL)
    settings = settings.changed({"policy": POLICY_COPY if policy else settings.policy or GENERAL})
    work = Study(folder, settings, agents, minutes, flatten(overrides), only)
    work.check_time(resources)
    with folder.locked():
        scenarios, failed = work.run(resources, started_at, is_clear)
        from pc_rllib.report.page.writing import write_page
        from pc_rllib.report.results import read_results
        from pc_rllib.report.study.install import write_install

        results = read_results(folder)
        try:
            write_install(scenarios, results)
        finally:  # the page comes second since it links to the sheets, and is of use without them
            write_page(results)
        return replace(results, failed=tuple(failed))
