"""Ways to give each signal its own controller, by where the controllers lost their time."""

from collections.abc import Collection, Iterable, Mapping

from pc_rllib.experiments.search.candidate import Runs
from pc_rllib.experiments.search.outcomes import MOST_HARM_PERCENT, NOTICEABLE, Lost, hand_backs
from pc_rllib.scenario.settings import OWN

Losses = Mapping[str, Lost]  # by the controller that ran on all signals. The own programs come first.

_CLEARLY_LESS = 0.8


def _least(losses: Losses, signal: str, rules: Iterable[str]) -> str:
    """On a tie, the one that comes first."""
    return min((rule for rule in rules if signal in losses[rule]), key=lambda rule: losses[rule][signal])


def best_at_each(losses: Losses) -> Runs:
    return {signal: _least(losses, signal, losses) for signal in losses[OWN]}


def mended(runs: Runs, lost_s: Lost, losses: Losses) -> Runs:
    """With another controller only where that did clearly better."""
    noticeable_s = NOTICEABLE * sum(lost_s.values())
    switched = dict(runs)
    for signal, rule in best_at_each(losses).items():
        if losses[rule][signal] < min(_CLEARLY_LESS * lost_s[signal], lost_s[signal] - noticeable_s):
            switched[signal] = rule
    return switched


def handed_back(runs: Runs, signals: Iterable[str]) -> Runs:
    return {**runs, **dict.fromkeys(signals, OWN)}


def at_fewer_signals(runs: Runs, losses: Losses) -> Runs:
    """For a plan that has not run: each signal is expected to lose what it did when its controller ran everywhere."""
    foreseen_s = {signal: losses.get(runs.get(signal, OWN), {}).get(signal, 0) for signal in losses[OWN]}
    _, idlers = hand_backs(runs, foreseen_s, losses[OWN])
    return handed_back(runs, idlers)


def gentle(losses: Losses, public_losses: Losses, left_alone: Collection[str]) -> Runs:
    """The best at each signal among those that do not slow its buses and trams."""
    runs = {}
    for signal, own_s in public_losses[OWN].items():
        most_s = own_s * (1 + MOST_HARM_PERCENT / 100)
        harmless = [rule for rule, lost_s in public_losses.items() if lost_s.get(signal, 0) <= most_s]
        runs[signal] = _least(losses, signal, harmless)
    return handed_back(runs, left_alone)
