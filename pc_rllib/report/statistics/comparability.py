"""Why a comparison can name no winner, and what would cure it."""

import itertools

from pc_rllib.report.statistics.estimates import Comparison, Entry
from pc_rllib.sim.service import Service


def _on_shared_seeds(entry: Entry, other: Entry) -> Service:
    seeds = entry.completed("arrived").keys() & other.completed("arrived").keys()
    return Service.of(row for row in entry.rows if row["seed"] in seeds)


def unequal_traffic(comparison: Comparison, drains: bool) -> str | None:
    pairs = [
        (entry, other, own, theirs)
        for entry, other in itertools.permutations(comparison.entries, 2)
        if (own := _on_shared_seeds(entry, other)).serves_less_than(theirs := _on_shared_seeds(other, entry))
    ]
    if not pairs:
        return None
    entry, other, own, theirs = max(pairs, key=lambda pair: pair[3].arrived - pair[2].arrived)
    cure = (
        "The scenario itself adds or removes vehicles as traffic changes: replace its calibrators with fixed demand."
        if drains or own.ended_by_calibrators
        else "To serve every trip, evaluate into a new folder with --set simulation.drain=true."
    )
    return (
        f"{entry.label} served {own.arrived - own.ended_by_calibrators:,.0f} trips and {other.label}"
        f" {theirs.arrived - theirs.ended_by_calibrators:,.0f},"
        f" and a trip that is not served saves time. {cure}"
    )


def teleported_traffic(comparison: Comparison) -> str | None:
    services = {entry.label: Service.of(entry.rows) for entry in comparison.entries}
    leaning = {label: service for label, service in services.items() if service.leans_on_teleports}
    if not leaning:
        return None
    label, service = max(leaning.items(), key=lambda item: item[1].teleports)
    return (
        f"Under {label}, SUMO made {service.teleports:,.0f} teleports in {service.arrived:,.0f} trips,"
        " which clears jams that the controller did not. To count them as jams, evaluate into a new folder with"
        " --set simulation.teleports=false, or lower demand.scale."
    )


def why_not_comparable(comparison: Comparison, drains: bool = False) -> str | None:
    drains = "simulation.drain=True" in comparison.case or (drains and "simulation.drain=" not in comparison.case)
    causes = [cause for cause in (unequal_traffic(comparison, drains), teleported_traffic(comparison)) if cause]
    return " ".join(causes) or None
