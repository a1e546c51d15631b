"""`report.html`, and the same figures and tables as files."""

import base64
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import resources

from matplotlib.figure import Figure

from pc_rllib.control.registry import cards
from pc_rllib.files.settings import flatten
from pc_rllib.files.storage import Folder
from pc_rllib.report import tables
from pc_rllib.report.figures import gates, network, plan
from pc_rllib.report.figures.cordon_map import draw_map
from pc_rllib.report.figures.demand import against_demand, demand_sweeps
from pc_rllib.report.figures.learning import learning_curves
from pc_rllib.report.figures.style import colour, rendered, styled
from pc_rllib.report.figures.traces import MOST_SEEDS, read_traces
from pc_rllib.report.page.moving_map import moving_map
from pc_rllib.report.page.templates import template
from pc_rllib.report.results import REPORT_FILE, Results
from pc_rllib.report.statistics.estimates import Comparison
from pc_rllib.report.study.first_page import first_page
from pc_rllib.report.study.verdict import VERDICT_FILE

_MOST_DRAWN_CASES = 6

_CAPTIONS = {
    "totals": (
        "Time spent",
        "Bars are means with 95% intervals and dots are seeds. A cross is an episode that did not finish:"
        " its true total is higher, and its controller gets no bar.",
    ),
    "demand": (
        "When it pays",
        "Mean EN-TTT at each demand. A cross above the plot marks a demand at which an episode did not finish.",
    ),
    "mfd": (
        "Macroscopic fundamental diagrams",
        "Distance travelled against time spent in the protected network: its output against its load. Each point"
        " is 70 s of one episode. Control should keep the points near the top, and away from the right.",
    ),
    "over_time": (
        "Over time",
        f"Means over finished episodes, of up to {MOST_SEEDS} seeds. An episode that did not finish is dotted and"
        " ends in a cross. A dashed line marks a region's critical load.",
    ),
    "gate_queues": ("Queue at each gate", "Halted vehicles, as a mean over seeds."),
    "gate_delays": (
        "Delay at each gate",
        "Waiting to enter the network, behind a full gate, is in EN-TTT but not here.",
    ),
    "metering": (
        "Metering rate of each gate",
        "While the load was at least three quarters of the critical TTT (or of its own peak, if lower)."
        " A column of one shade means that all gates were metered alike.",
    ),
    "link_spread": (
        "Spread of vehicles over the protected links",
        "A network that is evenly loaded carries more.",
    ),
    "fairness": (
        "Fairness",
        "The price that the worst-served drivers pay. Bars, dots and crosses are as above.",
    ),
    "map": (
        "The signals",
        "Those that a controller drives, and those of a cordon.",
    ),
    "fitted_mfd": (
        "The region's MFD",
        "Under the city's own programs, while the region was filling. Past its top, more load moves no more traffic.",
    ),
    "saving_by_signals": (
        "How the saving grows with the signals changed",
        "Summed from the runs of the whole plan. It ends above the city's saving where unchanged signals lose time."
        " Signals affect each other, so test a part before you build only that.",
    ),
    "learning": (
        "Learning",
        "Lines are means over the training seeds, dots are single seeds, and the band is their range. Training episodes"
        " explore, and each meets other traffic. Evaluations do neither. A cross is one that did not finish.",
    ),
    "rewards": (
        "Training",
        "The reward and its parts in each training episode, and any evaluations along the way."
        " A cross is an evaluation with an unfinished episode.",
    ),
    "earlier_rewards": (
        "How the policy was trained, before this run",
        "Its reward in each episode of its own training. Nothing was learned in the episodes of this report.",
    ),
}


@dataclass(frozen=True)
class _Picture:
    title: str
    caption: str
    png_base64: str


def _pictures(folder: Folder, drawings: dict[str, Callable[[], Figure]], suffix: str = "") -> list[_Picture]:
    pictures = []
    for name, draw in drawings.items():
        with styled():
            figure = draw()
            png = rendered(figure, "png")
            folder.write(f"figures/{name}{suffix}.png", png)
            folder.write(f"figures/{name}{suffix}.pdf", rendered(figure, "pdf"))
        pictures.append(_Picture(*_CAPTIONS[name], base64.b64encode(png).decode()))
    return pictures


def _drawings(results: Results, comparison: Comparison) -> dict[str, Callable[[], Figure]]:
    drawings: dict[str, Callable[[], Figure]] = {"totals": partial(network.totals, comparison)}
    critical_ttt, window_s = results.critical_ttt, results.settings["control"]["ttt_window_s"]
    if traces := read_traces(results.store, comparison):
        drawings["over_time"] = partial(network.over_time, traces, results.regions, window_s)
    if traces and comparison.has_region:
        drawings |= {
            "mfd": partial(network.mfds, traces, results.regions, window_s),
            "gate_queues": partial(gates.queues, traces),
            "gate_delays": partial(gates.delays, traces),
            "metering": partial(gates.metering, traces, critical_ttt),
            "link_spread": partial(network.link_spread, traces),
        }
    return drawings | {"fairness": partial(network.fairness, comparison)}


def write_page(results: Results) -> Results:
    folder = results.store.folder
    sections = [
        {
            "title": tables.case_title(results, comparison),
            "verdict": tables.verdict(comparison, results.drains),
            "tables": tables.tables(results, comparison),
            "colours": [colour(entry.controller) for entry in comparison.entries],
            "pictures": _pictures(folder, _drawings(results, comparison), f"_case{number}" if number > 1 else "")
            if number <= _MOST_DRAWN_CASES
            else [],
        }
        for number, comparison in enumerate(results.comparisons, 1)
    ]
    shared: dict[str, Callable[[], Figure]] = {}
    if results.map:
        shared["map"] = partial(draw_map, results.map)
    look = results.record.study.look if results.record.study else None
    if look and look.mfds:
        shared["fitted_mfd"] = partial(network.fitted_mfds, look.mfds, results.settings["control"]["ttt_window_s"])
    if results.curves or (results.curve and results.record.training):
        shared["learning"] = partial(learning_curves, results.curves or {"": [results.curve]})
    if results.curve and results.record.training:
        shared["rewards"] = partial(network.rewards, results.curve)
    elif results.curve and results.settings["grid"]:  # beside a city, it would be taken for learning done there
        shared["earlier_rewards"] = partial(network.rewards, results.curve)
    sweeps = dict(list(demand_sweeps(results.comparisons).items())[:_MOST_DRAWN_CASES])
    controllers = dict.fromkeys(entry.controller for comparison in results.comparisons for entry in comparison.entries)
    script = resources.files("pc_rllib.report.page").joinpath("moving_map.js").read_text(encoding="utf-8")
    answer, moving, of_plan = results.verdict, None, dict[str, Callable[[], Figure]]()
    if answer and answer["options"] and answer["seeds"] and len(answer["options"]["plan"]["runs"]) > 2:
        of_plan["saving_by_signals"] = partial(plan.saving_by_signals, answer["signals"])
    if results.map and results.comparisons:
        moving = moving_map(results.store, results.comparisons[0], results.map, answer["candidate"] if answer else None)
    html = template("page/report.html.j2").render(
        plan_pictures=_pictures(folder, of_plan),
        **first_page(results) if answer else {},
        name=results.settings["name"],
        answer=answer,
        model=results.model,
        findings=look.findings if look else (),
        moving=moving,
        script=script,
        sections=sections,
        overview=_pictures(folder, {"demand": partial(against_demand, sweeps)} if sweeps else {}),
        pictures=_pictures(folder, shared),
        notes=tables.footnotes(results),
        unfinished=[row for row in results.rows if row["status"] != "completed"],
        seeds=sorted({row["seed"] for row in results.rows}),
        has_region=any(comparison.has_region for comparison in results.comparisons),
        measures=dict.fromkeys(
            measure for comparison in results.comparisons for measure in (*comparison.delays, *comparison.measures)
        ),
        controllers=[
            (name, colour(name), cards()[name].summary if name in cards() else "Your own controller.")
            for name in controllers
        ],
        settings={key: value for key, value in flatten(results.settings).items() if value not in (None, {}, [])},
        versions=results.record.versions,
    )
    if results.rows:
        results.store.write_table(results.rows)
        for name, write in (("csv", tables.csv_table), ("md", tables.markdown), ("tex", tables.latex)):
            folder.write(f"tables/comparison.{name}", write(results).encode())
    if answer:
        folder.write_json(VERDICT_FILE, answer)
    folder.write(REPORT_FILE, html.encode())
    return results
