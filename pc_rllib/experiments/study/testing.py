"""Put the chosen plan to the test on fresh seeds, until the answer is clear or the time is over."""

from collections.abc import Callable, Sequence

from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.store import Row
from pc_rllib.experiments.study.budget import Clock
from pc_rllib.experiments.study.plans import OWN_PROGRAMS, Plan
from pc_rllib.experiments.sweep import Sweep
from pc_rllib.scenario.settings import UNTOUCHED

# The numbers of seeds at which it may stop. Each look is a chance of a false gain.
LOOKS = (3, 4, 6, 8, 12, 16, 24, 40)
_SEEDS_BESIDE = 4


def fresh_rows(sweep: Sweep, controller: str) -> tuple[list[Row], list[Row]]:
    """The plan's, and those of the own programs."""
    rows = [row for row in sweep.rows.values() if not row["variant"]]
    return [r for r in rows if r["controller"] == controller], [r for r in rows if r["controller"] == UNTOUCHED]


def put_to_the_test(
    sweep: Sweep, clock: Clock, controller: str, is_clear: Callable[[], bool], kept_episodes: int
) -> None:
    """Time for `kept_episodes` is left over, once the first look is paid for."""
    for look in LOOKS:
        pairs = [
            [Episode(controller, seed, title="the plan"), Episode(UNTOUCHED, seed, title=OWN_PROGRAMS.name)]
            for seed in range(1, look + 1)
        ]
        kept_s = kept_episodes * clock.episode_s / clock.workers * (look > LOOKS[1])
        # A guess that is too high must not cost the least that a verdict needs.
        count = look if look == LOOKS[0] else clock.fitting(sweep, pairs, clock.left_s - kept_s)
        clock.run(sweep, [episode for pair in pairs[:count] for episode in pair], clock.left_s)
        if count < look or (look > LOOKS[0] and is_clear()):
            return


def run_beside(sweep: Sweep, clock: Clock, others: Sequence[Plan], tested: Sequence[Row]) -> None:
    """The other options, on the first of the same fresh seeds."""
    seeds = sorted(row["seed"] for row in tested)[:_SEEDS_BESIDE]
    episodes = [[plan.episode(seed)] for seed in seeds for plan in others]
    clock.run(sweep, [own for (own,) in episodes[: clock.fitting(sweep, episodes, clock.left_s)]], clock.left_s)
