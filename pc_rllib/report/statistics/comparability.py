"""Why a comparison can name no winner, and what would cure it."""

import itertools
from collections.abc import Sequence

from pc_rllib.experiments.search.outcomes import paired
from pc_rllib.report.statistics.estimates import Comparison, Entry
from pc_rllib.sim.service import mean_of, score


def unequal_traffic(entries: Sequence[Entry], drains: bool) -> str | None:
    for entry, other in itertools.permutations(entries, 2):
        both = paired(entry.rows, other.rows)
        ours, theirs = map(score, both)
        if ours.serves_less_than(theirs):
            our_ended, their_ended = (mean_of(rows, "ended_by_calibrators") for rows in both)
            cure = "To serve every trip, run again into a new folder with --set simulation.drain=true."
            if drains or our_ended:
                cure = (
                    "The scenario itself adds or removes vehicles as traffic changes:"
                    " replace its calibrators with fixed demand."
                )
            return (
                f"{entry.label} served {ours.arrived - our_ended:,.0f} trips and {other.label}"
                f" {theirs.arrived - their_ended:,.0f}, and a trip that is not served saves time. {cure}"
            )
    return None


def teleported_traffic(entries: Sequence[Entry]) -> str | None:
    for entry in entries:
        found = score(entry.rows)
        if found.leans_on_teleports:
            return (
                f"Under {entry.label}, SUMO made {found.teleports:,.0f} teleports in {found.arrived:,.0f} trips,"
                " which clears jams that the controller did not. To count them as jams, run again into a new folder"
                " with --set simulation.teleports=false, or lower demand.scale."
            )
    return None


def why_not_comparable(comparison: Comparison, drains: bool = False) -> str | None:
    if "simulation.drain=" in comparison.case:  # it was swept
        drains = "simulation.drain=True" in comparison.case
    runs = [run for entry in comparison.entries for run in entry.runs.values()]
    causes = unequal_traffic(runs, drains), teleported_traffic(runs)
    return " ".join(filter(None, causes)) or None
