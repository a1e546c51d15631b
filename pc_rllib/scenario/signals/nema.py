"""A NEMA program. Each of two rings runs its own phases, and both cross a barrier together."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from pc_rllib.scenario.network import GREEN, PROTECTED, Link, ProgramPhase, Safety, Stage
from pc_rllib.scenario.sumo_tools import is_on

# Of the two rings' lights for a link, SUMO shows the first here. `Y` and `R` are the yellow and red after a `G`.
_BY_RIGHT = "GYRgyuOsor"
_ALL_PHASES = "1,2,3,4,5,6,7,8"


@dataclass(frozen=True)
class RingPhase:
    number: int
    state: str
    minimum_s: float
    maximum_s: float
    yellow_s: float
    red_s: float
    recall: str = ""  # or `min`, or `max`

    @property
    def least_s(self) -> float:
        return self.planned_s if self.recall == "max" else self.minimum_s

    @property
    def planned_s(self) -> float:
        return self.minimum_s if self.maximum_s == math.inf else self.maximum_s

    def clearance(self) -> list[str]:
        """Its lights after its green, second by second."""
        yellow = self.state.replace("G", "Y").replace("g", "y")
        red = "".join("R" if light == "G" else "r" for light in self.state)
        return [yellow] * math.ceil(self.yellow_s) + [red] * math.ceil(self.red_s)


Ring = tuple[RingPhase, ...]  # on one side of the barrier
Pair = tuple[RingPhase, RingPhase]


def _together(states: Iterable[str]) -> str:
    state = "".join(min(lights, key=_BY_RIGHT.find) for lights in zip(*states, strict=True))
    return state.replace("Y", "y").replace("R", "r")


def _state(pair: Pair) -> str:
    return _together(phase.state for phase in pair)


def _to_the_barrier_s(ring: Ring) -> float:
    return sum(phase.planned_s + phase.yellow_s + phase.red_s for phase in ring)


def _seconds(side: tuple[Ring, Ring]) -> list[str]:
    """The lights of one side, with every phase at its maximum. The last greens end together."""
    timelines = []
    for *earlier, last in side:
        timeline = []
        for phase in earlier:
            split_s = round(phase.planned_s + phase.yellow_s + phase.red_s)
            green_s = max(split_s - len(phase.clearance()), math.ceil(phase.least_s))
            timeline += [phase.state] * green_s + phase.clearance()
        timelines.append(timeline + [last.state] * max(int(last.planned_s), math.ceil(last.least_s)))
    greens_s = max(map(len, timelines))
    for timeline, ring in zip(timelines, side, strict=True):
        timeline += [ring[-1].state] * (greens_s - len(timeline)) + ring[-1].clearance()
    all_red = "r" * len(side[0][0].state)
    return list(map(_together, itertools.zip_longest(*timelines, fillvalue=all_red)))


@dataclass(frozen=True)
class Rings:
    sides: tuple[tuple[Ring, Ring], ...]  # of the barrier
    coordinated: tuple[int, ...] = ()  # the phases that keep to a cycle, unless it runs free

    @property
    def phases(self) -> list[RingPhase]:
        return list(dict.fromkeys(phase for side in self.sides for ring in side for phase in ring))

    @property
    def plan(self) -> tuple[ProgramPhase, ...]:
        """A fixed cycle that it could run."""
        seconds = [state for side in self.sides for state in _seconds(side)]
        runs = [(state, len(list(run))) for state, run in itertools.groupby(seconds)]
        return tuple(ProgramPhase(state, time_s, time_s, time_s) for state, time_s in runs)

    @property
    def pairs(self) -> dict[tuple[int, int, int], Pair]:
        """The phases that can run together, by their side and their places in the rings."""
        pairs = {}
        for side, (first, second) in enumerate(self.sides):
            for one, other in itertools.product(range(len(first)), range(len(second))):
                if first != second or one == other:  # a side that is written in both rings has only one
                    pairs[side, one, other] = (first[one], second[other])
        return pairs

    def _links_of(self, phase: RingPhase) -> list[Link]:
        """The greens that last exactly as long as it does."""
        pairs = self.pairs.values()
        return [
            (greens, index)
            for greens in (GREEN, PROTECTED)
            for index in range(len(phase.state))
            if phase.state[index] in greens
            and all((_state(pair)[index] in greens) == (phase in pair) for pair in pairs)
        ]

    def longest_s(self, phase: RingPhase) -> float:
        """A ring that comes to the barrier first waits there in green."""
        waits_s = [
            _to_the_barrier_s(other) - _to_the_barrier_s(ring)
            for side in self.sides
            for ring, other in (side, side[::-1])
            if ring[-1] == phase
        ]
        return round(phase.maximum_s + max([0, *waits_s]), 3)

    def stages(self, given_s: float | None) -> tuple[Stage, ...]:
        """One for each pair. A phase can last through several, so its links time it. If it has none, its pairs do."""
        pairs = self.pairs
        places = list(pairs)
        stages = []
        for (side, one, other), pair in pairs.items():
            # Both rings advance at once by skipping a pair, so that every round has the same number of changes.
            onward = [place for place in ((side, one + 1, other), (side, one, other + 1)) if place in pairs]
            if not onward:
                together = (side, one + 1, other + 1)
                onward = [together if together in pairs else (1 - side, 0, 0)]
            unlinked = [phase for phase in pair if not self._links_of(phase)]
            shorter_s = min(phase.least_s for phase in pair)
            minimum_s = max(1, given_s or 0, shorter_s, *(phase.least_s for phase in unlinked))
            longer_s = max(phase.maximum_s for phase in pair)
            maximum_s = max(minimum_s, min([longer_s, *map(self.longest_s, unlinked)]))
            planned_s = min(phase.planned_s for phase in pair)
            stages.append(Stage(_state(pair), tuple(map(places.index, onward)), planned_s, minimum_s, maximum_s))
        return tuple(stages)

    def _intergreens_s(self, greens: str, yellow_s: float) -> dict[int, dict[int, float]]:
        states = list(map(_state, self.pairs.values()))
        indices = range(len(states[0]))
        found: dict[int, dict[int, float]] = {index: {} for index in indices}
        for ending, starting in itertools.product(indices, indices):
            reds_s = [phase.red_s for phase in self.phases if phase.state[ending] in greens]
            if reds_s and not any(state[ending] in greens and state[starting] in greens for state in states):
                found[starting][ending] = yellow_s + max(reds_s)
        return found

    def safety(self, program: str, yellow_s: float) -> Safety:
        """`yellow_s` is the signal's, which each phase's own red follows."""
        minimums_s: dict[Link, float] = {}
        maximums_s: dict[Link, float] = {}
        recalled = set()
        for phase in self.phases:
            for link in self._links_of(phase):
                minimums_s[link] = max(phase.least_s, minimums_s.get(link, 0))
                maximums_s[link] = max(self.longest_s(phase), maximums_s.get(link, 0))
            if phase.recall:
                recalled |= {(PROTECTED, index) for index, light in enumerate(phase.state) if light == PROTECTED}
                recalled |= {(GREEN, index) for index, light in enumerate(phase.state) if light in GREEN}
        return Safety(
            intergreens_s={greens: self._intergreens_s(greens, yellow_s) for greens in (GREEN, PROTECTED)},
            minimums_s={},
            red_ambers_s={},
            yellow_before_yielding=frozenset(range(len(self.phases[0].state))),
            kept={program: ()},
            clearing={program: frozenset()},
            link_minimums_s=minimums_s,
            link_maximums_s=maximums_s,
            recalled=frozenset(recalled),
        )


def _numbers(text: str) -> list[int]:
    return [int(number) for number in text.replace(",", " ").split()]


def read_rings(
    phases: Sequence[ProgramPhase], clearances_s: Sequence[tuple[float, float]], parameters: Mapping[str, str]
) -> Rings | None:
    """`clearances_s` are each phase's yellow and red. It is None unless each ring has a phase on each of two sides."""
    recalls = dict.fromkeys(_numbers(parameters.get("minRecall", _ALL_PHASES)), "min")
    recalls |= dict.fromkeys(_numbers(parameters.get("maxRecall", "")), "max")
    coordinated = []
    if is_on(parameters.get("coordinate-mode")):
        coordinated = _numbers(parameters.get("coordinatePhases", parameters.get("barrier2Phases", "")))
    recalls = dict.fromkeys(coordinated, "min") | recalls
    by_number: dict[int, RingPhase] = {}
    for phase, (yellow_s, red_s) in zip(phases, clearances_s, strict=True):
        number = int(phase.name) if phase.name.isdecimal() else 0
        times_s = (phase.shortest_s, phase.longest_s, yellow_s, red_s)
        by_number.setdefault(number, RingPhase(number, phase.state, *times_s, recalls.get(number, "")))
    rings = [_numbers(parameters.get(key, "")) for key in ("ring1", "ring2")]
    sides = []
    for places in (slice(0, 2), slice(2, None)):  # as in SUMO, whatever `barrierPhases` says
        first, second = (tuple(by_number[number] for number in ring[places] if number) for ring in rings)
        sides.append((first, second))
    if max(map(len, rings)) > 4 or not all(map(all, sides)):
        return None
    return Rings(tuple(sides), tuple(dict.fromkeys(coordinated)))
