"""Plans that meter on top of a local one, and the demand from which they pay."""

from collections.abc import Callable, Sequence
from typing import Any

from pc_rllib.control.registry import cards
from pc_rllib.experiments.calibration.loads import critical_ttts, fit_regions, raised_demand
from pc_rllib.experiments.calibration.mfd import DEMAND_FACTORS, Mfd, earliest_starts, stalls
from pc_rllib.experiments.calibration.search import three_digits
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.study.outcomes import standings
from pc_rllib.experiments.study.plans import Plan
from pc_rllib.inputs.seeds import FIRST_TUNING_SEED
from pc_rllib.progress import say
from pc_rllib.scenario.prepared import PreparedScenario

_PAYS = 0.95  # of the delay with no metering

Run = Callable[[Sequence[Plan], int, dict[str, Any]], list[Row]]  # plans, a seed and changes to the scenario


def is_overloaded(mfds: Sequence[Mfd]) -> bool:
    return stalls(mfds) or any(mfd.saturates for mfd in mfds)


def mfds_under(store: Store, rows: Sequence[Row], scenario: PreparedScenario) -> list[Mfd]:
    episodes = [own for row in rows if (own := store.columns(row, "network"))]
    return fit_regions(episodes, scenario) if episodes else []


def metered_plans(local: Plan, mfds: Sequence[Mfd], scenario: PreparedScenario, free: frozenset[str]) -> list[Plan]:
    """The likeliest first. Only the `free` signals may change."""
    if not (cordon := sorted(scenario.network.cordon_ids & free)) or not is_overloaded(mfds):
        return []
    tops, starts = critical_ttts(mfds, scenario), earliest_starts(mfds)
    agents = {signal: "marl" for signal, name in local.runs.items() if name == "marl-local"}
    plans = [
        Plan(
            f"{local.name}, with agents that meter from {share:.0%} of the top",
            {**local.runs, **agents, **dict.fromkeys(cordon, "marl")},
            tops | {"control.start_share": three_digits(share), "control.ks": "auto", "control.penalty": "leg"},
        )
        for share in starts
    ]
    set_point = {"control.actuated_gating.set_point": three_digits(starts[0] * mfds[0].top_ttt)}
    runs = {**local.runs, **dict.fromkeys(cordon, "actuated-gating")}
    return [*plans, Plan(f"{local.name}, with feedback gating", runs, tops | set_point)]


def unmetered(plan: Plan) -> Plan:
    twins = {name: card.local_twin for name, card in cards().items()}
    return Plan("the same with no metering", {signal: twins.get(name, name) for signal, name in plan.runs.items()})


def _busier(scenario: PreparedScenario, factor: float) -> dict[str, Any]:
    settings = scenario.settings
    surges = {f"events.{n}.surge": round(own.surge * factor) for n, own in enumerate(settings.events) if own.surge}
    return surges or raised_demand(settings, factor)


def when_it_pays(
    run: Run, store: Store, local: Plan, scenario: PreparedScenario, free: frozenset[str]
) -> dict[str, Any]:
    """Raises the surges, or with none the demand, until metering saves a twentieth on two seeds or time runs out."""
    found: dict[str, Any] = {"of": "surge" if any(event.surge for event in scenario.settings.events) else "demand"}
    seeds = FIRST_TUNING_SEED + 1, FIRST_TUNING_SEED + 2
    for factor in DEMAND_FACTORS[1:]:
        if not (base := run([local], seeds[0], changes := _busier(scenario, factor))):
            break
        say(f"Would metering pay at {factor:g} times the {found['of']}?")
        plans = metered_plans(local, mfds_under(store, base, scenario), scenario, free)[:2]
        if len(rows := run(plans, seeds[0], changes)) < len(plans):
            break
        alone, *metered = standings([base, *([row] for row in rows)], base)
        if metered and min(metered) < _PAYS * alone:
            best = metered.index(min(metered))
            if len(again := run([local, plans[best]], seeds[1], changes)) < 2:
                break
            alone, ours = standings([[*base, again[0]], [rows[best], again[1]]], base)
            if ours < _PAYS * alone:
                return found | {"pays_from": factor, "saving_percent": 100 * (1 - ours / alone)}
        found["not_up_to"] = factor
    return found
