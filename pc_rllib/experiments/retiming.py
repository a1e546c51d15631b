"""Search for `retimed`'s timings once, on a sweep's workers. The trials and the result are stored in its folder."""

import itertools
import xml.etree.ElementTree as ET
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from pc_rllib.control.baselines.retimed import RETIMED, new_timings, search_key
from pc_rllib.control.retiming.search import Outcome, Plans, Trial, find_plans, usual_day
from pc_rllib.control.retiming.timings import timing_rows
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.store import Store
from pc_rllib.experiments.variants import Variants
from pc_rllib.files.storage import Folder
from pc_rllib.files.text import csv_bytes
from pc_rllib.files.xml_file import xml_bytes
from pc_rllib.policy.driving import teams_under
from pc_rllib.progress import counted, say
from pc_rllib.scenario.prepared import PreparedScenario

if TYPE_CHECKING:
    from pc_rllib.experiments.sweep import Sweep

PLANS = "control.retimed.plans"
_FOUND = "plans.json"
_FORMAT_VERSION = 1


def _as_setting(plans: Plans) -> list[dict[str, Any]]:
    """As it is read back from JSON, so that an episode keeps its key."""
    return [plan.model_dump(mode="json") for plan in plans]


def _write_files(folder: Folder, retimed: PreparedScenario, signals: frozenset[str]) -> None:
    programs = ET.Element("additional")
    programs.extend(ET.fromstring(layout.program(times)) for layout, times in new_timings(retimed, signals).values())
    folder.write("programs.add.xml", xml_bytes(programs))
    folder.write("timings.csv", csv_bytes(timing_rows(retimed, signals)))


def searched_plans(
    sweep: "Sweep",
    out: Folder,
    scenario: PreparedScenario,
    signals: frozenset[str],
    run_episodes: Callable[["Sweep", list[Episode]], object],
    is_anew: bool = False,
) -> list[dict[str, Any]]:
    """The value for `PLANS`. `run_episodes` may leave out the last ones, for lack of time.

    With `is_anew` a stored result does not count, as there may be more time now. Stored trials still do.
    """
    day = usual_day(scenario)
    folder = out / "retiming" / search_key(day, signals)
    found = folder.read_json(_FOUND, _FORMAT_VERSION)
    if found and not is_anew:
        return list(found["plans"])
    store = Store(folder / "trials")
    trial_sweep = sweep.into(store, Variants(day, None, False))

    def run(trials: Sequence[Trial]) -> list[Outcome]:
        episodes = []
        for plans, seed, pace in trials:
            title = f"new timings at {counted(len(plans), 'signal')}" if plans else "today's timings"
            episodes.append(Episode(RETIMED.name, seed, ((PLANS, _as_setting(plans)),), pace, title))
        run_episodes(trial_sweep, episodes)
        rows = itertools.takewhile(bool, (trial_sweep.rows.get(episode.key, {}) for episode in episodes))
        return [Outcome(row, store.columns(row, "approaches") or {}) for row in rows]

    say("Searching for new timings")
    plans = _as_setting(find_plans(day, signals, run))
    if plans:
        _write_files(folder, day.with_settings(day.settings.changed({PLANS: plans})), signals)
        say(f"New timings for {counted(len(plans), 'signal')} are in {folder / 'timings.csv'}")
    else:
        say("No new timings clearly beat today's")
    folder.write_json(_FOUND, {"format_version": _FORMAT_VERSION, "plans": plans})
    return plans


def with_timings(sweep: "Sweep", out: Folder, scenario: PreparedScenario, controller: str) -> PreparedScenario:
    """So that no episode needs to search for them."""
    teams = [team for team in teams_under(scenario, controller) if team.controller == RETIMED.name]
    if not teams or scenario.settings.control.retimed.plans is not None:
        return scenario
    plans = searched_plans(sweep, out, scenario, teams[0].signals, type(sweep).run)
    return scenario.with_settings(scenario.settings.changed({PLANS: plans}))
