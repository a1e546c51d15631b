"""Put the chosen plan to the test on fresh seeds, until the answer is clear or the time is over."""

from collections.abc import Callable, Iterable, Sequence

from pc_rllib.experiments.records.store import Row
from pc_rllib.experiments.search.candidate import OWN_PROGRAMS, Candidate
from pc_rllib.experiments.search.race import Racer
from pc_rllib.scenario.settings import UNTOUCHED

# The numbers of seeds at which it may stop. Each look is a chance of a false gain.
LOOKS = (3, 4, 6, 8, 12, 16, 24, 40)

IsClear = Callable[[Sequence[Row], Sequence[Row]], bool]  # given the plan's rows and those of the own programs


def fresh_rows(rows: Iterable[Row], controller: str) -> list[Row]:
    return [row for row in rows if row["controller"] == controller and not row["variant"]]


def put_to_the_test(racer: Racer, controller: str, is_clear: IsClear, kept_episodes: int = 2) -> bool:
    """Returns whether the answer is clear. The racer's scenario has the plan as its `drive`.

    Time for `kept_episodes` is left for the other options.
    """
    clock = racer.clock
    pair = (Candidate(controller, name="the plan"), OWN_PROGRAMS)
    for look in LOOKS:
        episodes = [candidate.episode(seed) for seed in range(1, look + 1) for candidate in pair]
        count = len(episodes)
        if look > LOOKS[0]:  # a guess that is too high must not cost the least that a verdict needs
            kept_s = clock.needed_s(kept_episodes) if look > LOOKS[1] else 0
            count = racer.affordable(episodes, clock.deadline - kept_s)
        racer.run(episodes[: count - count % 2])
        rows = racer.runner.rows.values()
        has_answer = is_clear(fresh_rows(rows, controller), fresh_rows(rows, UNTOUCHED))
        if count < len(episodes) or (has_answer and look > LOOKS[0]):
            break
    return has_answer
