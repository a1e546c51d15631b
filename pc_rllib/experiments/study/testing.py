"""Put the chosen plan to the test on fresh seeds, until the answer is clear or the time is over."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from pc_rllib.experiments.records.store import Row
from pc_rllib.experiments.search.candidate import OWN_PROGRAMS, Candidate
from pc_rllib.experiments.search.outcomes import paired
from pc_rllib.experiments.search.race import Racer
from pc_rllib.progress import say
from pc_rllib.sim.service import score

# The numbers of seeds at which it may stop. Each look is a chance of a false gain.
LOOKS = (3, 4, 6, 8, 12, 16, 24, 40)
NO_TELEPORTS = {"simulation.teleports": False}
NO_TELEPORTS_FOLDER = "no-teleports"

IsClear = Callable[[Sequence[Row], Sequence[Row]], bool]  # given the plan's rows and those of the own programs


def fresh_rows(rows: Iterable[Row], controller: str) -> list[Row]:
    return [row for row in rows if row["controller"] == controller and not row["variant"]]


def teleports_favour(rows: Sequence[Row], own_rows: Sequence[Row]) -> bool:
    """Whether they favour the plan. Those that favour the own programs only make its saving a lower bound."""
    ours, theirs = map(score, paired(rows, own_rows))
    return ours.leans_on_teleports and ours.teleports > theirs.teleports


def _until_clear(racer: Racer, pair: Sequence[Candidate], is_clear: IsClear, kept_episodes: int) -> list[list[Row]]:
    """Returns the rows of both."""
    clock = racer.clock
    for look in LOOKS:
        episodes = [candidate.episode(seed) for seed in range(1, look + 1) for candidate in pair]
        count = len(episodes)
        if look > LOOKS[0]:  # a guess that is too high must not cost the least that a verdict needs
            kept_s = clock.needed_s(kept_episodes) if look > LOOKS[1] else 0
            count = racer.affordable(episodes, clock.deadline - kept_s)
        racer.run(episodes[: count - count % 2])
        both = [racer.stored([each.episode(seed) for seed in range(1, LOOKS[-1] + 1)]) for each in pair]
        if count < len(episodes) or (is_clear(*both) and look > LOOKS[0]):
            break
    return both


def _always_lock(rows: Sequence[Row], own_rows: Sequence[Row]) -> bool:
    return not any(row["status"] == "completed" for row in (*rows, *own_rows))


def put_to_the_test(racer: Racer, beside: Racer, plan: Candidate, is_clear: IsClear, kept_episodes: int = 2) -> bool:
    """Returns whether the answer is clear. The scenario of `racer` has the plan as its `drive`, and `beside` none.

    Time for `kept_episodes` is left for the other options. If teleports favour the plan, up to half of the time that
    is left goes to the same seeds with none.
    """
    pair = (Candidate(plan.controller, name="the plan"), OWN_PROGRAMS)
    both = _until_clear(racer, pair, lambda *both: is_clear(*both) or teleports_favour(*both), kept_episodes)
    if not teleports_favour(*both):
        return is_clear(*both)
    say("SUMO teleports more vehicles under the plan, so both run again with teleports off")
    beside = replace(beside, clock=replace(racer.clock, deadline=racer.clock.deadline - racer.clock.left_s / 2))
    unaided = [each.with_settings(NO_TELEPORTS) for each in (plan, OWN_PROGRAMS)]
    if is_clear(*_until_clear(beside, unaided, lambda *both: is_clear(*both) or _always_lock(*both), 0)):
        return True
    return is_clear(*_until_clear(racer, pair, is_clear, kept_episodes))
