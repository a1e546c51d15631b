"""Plans that meter on top of a local one, and the demand from which they pay."""

from collections.abc import Sequence

from pc_rllib.config.scenario_file import file_paths
from pc_rllib.control.registry import cards
from pc_rllib.experiments.records.search_parts import MeteringThreshold
from pc_rllib.experiments.search import loads
from pc_rllib.experiments.search.candidate import Candidate, Traffic, distinct
from pc_rllib.experiments.search.mfd import Mfd
from pc_rllib.experiments.search.outcomes import saving_percent
from pc_rllib.experiments.search.race import Budget, Racer
from pc_rllib.experiments.search.tuning import three_digits
from pc_rllib.experiments.study.scope import AGENTS, GATING, LOCAL_AGENTS, Scope
from pc_rllib.files.seeds import FIRST_TUNING_SEED
from pc_rllib.progress import say
from pc_rllib.scenario.prepared import PreparedScenario

FIRST_SEED = FIRST_TUNING_SEED + 1  # the first look had the one before
_PAYS = 1 / 0.95 - 1  # the lead of a plan that saves a twentieth


def metered_plans(local: Candidate, mfds: Sequence[Mfd], scenario: PreparedScenario, scope: Scope) -> list[Candidate]:
    """The likeliest first. There are none unless a region is overloaded."""
    settings = scenario.settings
    cordon = scenario.network.cordon_ids & scope.free
    if not cordon or not scope.allows(AGENTS) or not (loads.stalls(mfds) or any(mfd.saturates for mfd in mfds)):
        return []
    runs = {signal: AGENTS if rule == LOCAL_AGENTS else rule for signal, rule in local.runs.items()}
    runs |= dict.fromkeys(cordon, AGENTS)
    given_shares = settings.of_regions("start_share", len(mfds))
    plans = []
    for start in loads.penalty_starts(mfds, settings) if settings.control.penalty != "none" else ():
        changes = {**local.settings, **start}
        share = changes.pop(loads.START_SHARE)
        for region, mfd in enumerate(mfds):
            if given_shares[region] is None:  # the top may have moved, and the scenario's critical TTT stays
                of_critical = share * mfd.top_ttt / max(scenario.critical_ttts[region], 1)
                changes[settings.region_key(region, "start_share")] = three_digits(min(max(of_critical, 0.05), 100))
        plans.append(scope.plan(f"{local.name}, with agents that meter", runs, changes, meters=True))
    set_point = three_digits(loads.start_shares(mfds)[0] * mfds[0].top_ttt)
    changes = {**local.settings, f"control.{cards()[GATING].section}.set_point": set_point}
    runs = {**local.runs, **dict.fromkeys(cordon, GATING)}
    return distinct([*plans, scope.plan(f"{local.name}, with feedback gating", runs, changes, meters=True)])


def unmetered(plan: Candidate, scope: Scope) -> Candidate:
    twins = {signal: cards()[rule].local_twin for signal, rule in plan.runs.items()}
    return scope.plan("the same with no metering", twins, plan.settings)


def when_it_pays(
    racer: Racer, local: Candidate, scenario: PreparedScenario, scope: Scope, budget: Budget, usual: Traffic
) -> MeteringThreshold:
    """Raises the surges, or with none the demand, until metering saves a twentieth on two seeds or time runs out."""
    # Another surge has the scenario read anew, which takes the regions from the user's own files.
    has_own_regions = all(path.is_absolute() for key, path in file_paths(scenario.settings).items() if key != "policy")
    has_surges = has_own_regions and any(event.surge for event in scenario.settings.events)
    threshold = MeteringThreshold(of="surge" if has_surges else "demand")
    for factor, heavier in loads.rising_demand(scenario.settings, has_surges):
        traffic = Traffic({**usual.changes, **heavier}, usual.cost * factor**2)
        (alone,) = racer.race([local], range(FIRST_SEED, FIRST_SEED + 1), budget, traffic)
        say(f"Would metering pay at {factor:g} times the {threshold.of}?")
        mfds = loads.mfds_under(racer.store, alone.rows, scenario)
        challengers = metered_plans(local, mfds, scenario, scope)[:2]
        for count in (1, 2):
            results = racer.race([local, *challengers], range(FIRST_SEED, FIRST_SEED + count), budget, traffic)
            leader = results[0]
            (alone,) = (result for result in results if result.candidate == local)
            if not all(result.rows for result in results) or len(leader.rows) < count:
                return threshold
            if not alone.is_behind(leader, _PAYS):
                break
            challengers = [leader.candidate]
        else:
            return MeteringThreshold(threshold.of, factor, saving_percent(leader.rows, alone.rows), threshold.not_up_to)
        threshold.not_up_to = factor
    return threshold
