"""What a search tries, on what traffic, and what came of it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pc_rllib.control.registry import cards, reads
from pc_rllib.experiments.episodes import Episode, describe
from pc_rllib.experiments.records.store import Row
from pc_rllib.scenario.settings import OWN, UNTOUCHED
from pc_rllib.sim.service import Score, ranking, score

Changes = Mapping[str, Any]  # to the scenario, by dotted key
Runs = Mapping[str, str]  # each signal's controller

_METERING_MUST_SAVE = 0.02
_CHANGING_ALL_MUST_SAVE = 0.01


@dataclass(frozen=True)
class Traffic:
    """What all the candidates of a race meet: by default the scenario's whole demand."""

    changes: Changes = field(default_factory=dict)
    cost: float = 1  # of an episode, in whole ones


WHOLE = Traffic()


@dataclass(frozen=True)
class Candidate:
    """A plan and its settings."""

    controller: str  # the one that `evaluate` is given
    runs: Runs = field(default_factory=dict)  # if empty, the scenario's own `drive` holds
    settings: Changes = field(default_factory=dict)
    meters: bool = False  # it adds metering to a local plan
    name: str = field(default="", compare=False)

    @classmethod
    def of_plan(cls, name: str, runs: Runs, settings: Changes, meters: bool = False) -> "Candidate":
        """Its controller is the one that meters, or else has most signals. It keeps only the settings that act."""
        runs = {signal: runs[signal] for signal in sorted(runs) if runs[signal] != OWN}
        counts = Counter(runs.values())
        controller = max(sorted(counts), key=lambda rule: (cards()[rule].meters, counts[rule]), default=UNTOUCHED)
        acting = {key: value for key, value in settings.items() if any(reads(rule, key) for rule in counts)}
        return cls(controller, runs, acting, meters, name)

    def with_settings(self, settings: Changes) -> "Candidate":
        return replace(self, settings={**self.settings, **settings})

    @property
    def changes(self) -> dict[str, Any]:
        drive: dict[str, Any] = {
            "drive.signals": tuple(signal for signal, rule in self.runs.items() if rule == self.controller),
            "drive.by_signal": {signal: rule for signal, rule in self.runs.items() if rule != self.controller},
        }
        return {key: value for key, value in drive.items() if value} | dict(self.settings)

    def episode(self, seed: int, traffic: Traffic = WHOLE) -> Episode:
        title = self.name or self.controller
        if numbers := [(key, value) for key, value in self.settings.items() if not isinstance(value, tuple | list)]:
            title += f" ({describe(numbers)})"
        return Episode(self.controller, seed, tuple(sorted({**self.changes, **traffic.changes}.items())), title=title)


OWN_PROGRAMS = Candidate(UNTOUCHED, name="own programs")


def distinct(candidates: Iterable[Candidate]) -> list[Candidate]:
    listed = list(candidates)
    return [candidate for place, candidate in enumerate(listed) if candidate not in listed[:place]]


@dataclass(frozen=True)
class Result:
    candidate: Candidate
    rows: list[Row] = field(default_factory=list)  # by seed, for as long as it stayed in its race

    @property
    def score(self) -> Score:
        return score(self.rows)

    def is_behind(self, leader: "Result", margin: float) -> bool:
        return (self.score.faults, self.score.cost) > (leader.score.faults, leader.score.cost * (1 + margin))


def ranked(results: Sequence[Result]) -> list[Result]:
    """The best first, of those that stayed longest in the race. No metering, and fewer signals, win a near tie."""
    most_signals = max(len(result.candidate.runs) for result in results) or 1
    scores = []
    for result in results:
        handicap = _CHANGING_ALL_MUST_SAVE * len(result.candidate.runs) / most_signals
        if result.candidate.meters:
            handicap += _METERING_MUST_SAVE
        scores.append(replace(result.score, cost=result.score.cost * (1 + handicap)))
    order: list[Result] = []
    for seeds in sorted({len(result.rows) for result in results}, reverse=True):
        peers = [place for place, result in enumerate(results) if len(result.rows) == seeds]
        order += [results[peers[place]] for place in ranking([scores[peer] for peer in peers])]
    return order
