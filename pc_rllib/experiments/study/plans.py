"""A plan says what each signal runs. These are the ways to make one from where others lost their time."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from pc_rllib.control.registry import cards
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.study.outcomes import MOST_HARM_PERCENT
from pc_rllib.scenario.settings import OWN, UNTOUCHED

Losses = Mapping[str, Mapping[str, float]]  # seconds, by the controller that ran on all signals and then by signal

_CLEARLY_LESS = 0.8
_WORTH_A_SWITCH = 0.01  # of all the time lost
_NOT_WORTH_A_CHANGE = 0.01  # of all the time lost, for the signals that are left alone together


@dataclass(frozen=True)
class Plan:
    name: str = field(compare=False)
    runs: Mapping[str, str]  # by signal. The others keep their own programs.
    control: Mapping[str, Any] = field(default_factory=dict)  # by dotted key

    @property
    def controller(self) -> str:
        """The one that `evaluate` is given: that which meters, or else has most signals."""
        counts = Counter(name for name in self.runs.values() if name in cards())
        return max(sorted(counts), key=lambda name: (cards()[name].meters, counts[name]), default=UNTOUCHED)

    @property
    def meters(self) -> bool:
        return bool(self.control) and cards()[self.controller].meters

    @property
    def settings(self) -> dict[str, Any]:
        if self.controller == UNTOUCHED:
            return {}
        signals = tuple(sorted(signal for signal, name in self.runs.items() if name == self.controller))
        others = {signal: self.runs[signal] for signal in sorted(self.runs) if signal not in signals}
        return {"drive.signals": signals} | ({"drive.by_signal": others} if others else {}) | dict(self.control)

    def episode(self, seed: int, changes: Mapping[str, Any] | None = None) -> Episode:
        settings = tuple(sorted((self.settings | dict(changes or {})).items()))
        return Episode(self.controller, seed, settings, title=self.name)

    def changed(self, name: str, runs: Mapping[str, str]) -> "Plan":
        both = {**self.runs, **runs}
        return replace(self, name=name, runs={signal: both[signal] for signal in sorted(both) if both[signal] != OWN})

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Plan":
        return cls(record["name"], record["runs"], record["control"])

    def record(self) -> dict[str, Any]:
        return asdict(self) | {"controller": self.controller}


OWN_PROGRAMS = Plan("own programs", {})


def distinct(plans: Sequence[Plan], known: Sequence[Plan] = ()) -> list[Plan]:
    return [plan for place, plan in enumerate(plans) if plan not in (*known, *plans[:place])]


def _least(losses: Losses, signal: str, allowed: Collection[str] | None = None) -> str:
    """On a tie, the one that comes first, which is the own program."""
    known = [name for name in losses if signal in losses[name] and (allowed is None or name in allowed)]
    return min(known, key=lambda name: losses[name][signal])


def best_at_each(base: Plan, losses: Losses) -> Plan:
    return base.changed("the best at each signal", {signal: _least(losses, signal) for signal in losses[OWN]})


def mended(base: Plan, its_losses: Mapping[str, float], losses: Losses) -> Plan:
    """With another controller only where that did clearly better."""
    least_s, switched = _WORTH_A_SWITCH * sum(its_losses.values()), {}
    for signal in losses[OWN]:
        best_s = losses[name := _least(losses, signal)][signal]
        if best_s < min(_CLEARLY_LESS * its_losses[signal], its_losses[signal] - least_s):
            switched[signal] = name
    return base.changed(f"{base.name}, mended", switched)


def foreseen(plan: Plan, losses: Losses) -> dict[str, float]:
    """What each signal lost when its controller ran everywhere."""
    return {signal: losses.get(plan.runs.get(signal, OWN), {}).get(signal, 0) for signal in losses[OWN]}


def handed_back(base: Plan, its_losses: Mapping[str, float], own_losses: Mapping[str, float]) -> Plan:
    """Without the signals that gain least, or lose, for as long as leaving them alone costs next to nothing."""
    gains_s = {signal: own_losses[signal] - its_losses[signal] for signal in base.runs if signal in own_losses}
    spare_s, left = _NOT_WORTH_A_CHANGE * sum(its_losses.values()), []
    for signal in sorted(gains_s, key=gains_s.__getitem__):
        if (spare_s := spare_s - max(gains_s[signal], 0)) >= 0:
            left.append(signal)
    name, ending, _ = base.name.partition(", at ")
    return base.changed(f"{name}, at {'still ' * bool(ending)}fewer signals", dict.fromkeys(left, OWN))


def without_losers(base: Plan, its_losses: Mapping[str, float], own_losses: Mapping[str, float]) -> Plan:
    """It keeps the signals that gain little, as one of them may pass more traffic for the same loss."""
    least_s = _WORTH_A_SWITCH * sum(its_losses.values())
    losers = [own for own in base.runs if own in own_losses and its_losses[own] > own_losses[own] + least_s]
    return base.changed(f"{base.name}, less those that lose", dict.fromkeys(losers, OWN))


def trimmed(base: Plan, its_losses: Mapping[str, float], own_losses: Mapping[str, float]) -> list[Plan]:
    """The ways to change fewer signals, but still some."""
    return [plan for trim in (without_losers, handed_back) if (plan := trim(base, its_losses, own_losses)).runs]


def gentle(base: Plan, losses: Losses, public_losses: Losses, left_alone: Collection[str]) -> Plan:
    """The best at each signal among those that do not slow its buses and trams."""
    runs = {}
    for signal, own_s in public_losses[OWN].items():
        most_s = own_s * (1 + MOST_HARM_PERCENT / 100)
        harmless = [name for name, by in public_losses.items() if by.get(signal, 0) <= most_s]
        runs[signal] = OWN if signal in left_alone else _least(losses, signal, harmless)
    return base.changed("the best that spares buses, trams and pedestrians", runs)
