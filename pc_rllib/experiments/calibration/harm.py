"""Do no harm: find whether the penalty pays here, and which signals are better left on their own programs."""

from collections.abc import Callable, Sequence
from typing import Any

from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.sim.service import Service, rank

Changes = dict[str, Any]

_SEEDS_AGAINST_LOCKS = 3


def trials_for(budget: int, stalls: bool = False) -> int:
    """How many of the agents' trials go here: one for the penalty, then up to two for signals.

    Where a region `stalls`, tuning the penalty is worth more than the second of those.
    """
    return min((budget - 1) // 2, 3 - stalls) if budget else 0


def _stopped_s(store: Store, rows: Sequence[Row]) -> dict[str, float]:
    totals: dict[str, float] = {}
    for series in filter(None, (store.series(row, "signals") for row in rows)):
        for signal, stopped_s in zip(series["signal"].to_pylist(), series["stopped_s"].to_pylist(), strict=True):
            totals[signal] = totals.get(signal, 0) + stopped_s
    return totals


def suspects(agents_s: dict[str, float], own_s: dict[str, float]) -> list[str]:
    """The signals where traffic stands longer under the agents, the worst first."""
    worse = {signal: agents_s[signal] - own_s[signal] for signal in agents_s.keys() & own_s.keys()}
    return sorted((signal for signal in worse if worse[signal] > 0), key=lambda signal: (-worse[signal], signal))


class HarmSearch:
    """Each trial keeps what the best before it changed. Only EN-TTT decides: a signal's delay just picks the trial."""

    def __init__(self, run: Callable[[Changes, Sequence[Row]], list[Row]], store: Store, own_rows: list[Row]) -> None:
        """`run` takes the changes, and the rows that they must beat."""
        self._run, self._store, self._own_rows = run, store, own_rows
        self.trials: list[tuple[Changes, list[Row]]] = []
        self.best: Changes = {}
        self._best_rows = run({}, ())

    @property
    def service(self) -> Service:
        return Service.of(self._best_rows)

    def _keep_if_better(self, changes: Changes, rows: list[Row]) -> None:
        field = [self.service, Service.of(rows)]
        if rank(field[1], field) < rank(field[0], field):
            self.best, self._best_rows = changes, rows

    def _try(self, changes: Changes) -> None:
        rows = self._run(self.best | changes, self._best_rows)
        self.trials.append((self.best | changes, rows))
        self._keep_if_better(self.best | changes, rows)

    def search(self, trials: int, signals: Sequence[str], left_alone: Sequence[str]) -> None:
        self._try({"control.penalty": "none"})
        worse = suspects(_stopped_s(self._store, self._best_rows), _stopped_s(self._store, self._own_rows))
        worse = [signal for signal in worse if signal not in left_alone]
        for count in list(dict.fromkeys(filter(None, (min(len(worse), 1), len(worse)))))[: trials - 1]:
            self._try({"control.own_programs": tuple(sorted({*left_alone, *worse[:count]}))})
        # With every signal handed back, the agents' episodes are those of the own programs.
        self._keep_if_better(self.best | {"control.own_programs": tuple(signals)}, self._own_rows)

    @property
    def locks_with_no_penalty(self) -> bool:
        return any(row["status"] == "gridlock" for row in self.trials[0][1])

    def findings(self) -> list[str]:
        lines = []
        if "control.penalty" in self.best:
            lines.append("marl: the penalty does not pay here, and is switched off.")
        if signals := self.best.get("control.own_programs"):
            lines.append(f"marl: these signals do better on their own programs, and keep them: {', '.join(signals)}.")
        lines += [f"marl: that gives EN-TTT {self.service.en_ttt:,.0f} veh·s."] * bool(lines)
        if self.locks_with_no_penalty and len(self._best_rows) < _SEEDS_AGAINST_LOCKS:
            lines.append(
                "marl: with no penalty the network locks, so the chosen start may lock on other seeds."
                f" Calibrate with --tuning-seeds {_SEEDS_AGAINST_LOCKS}."
            )
        return lines
