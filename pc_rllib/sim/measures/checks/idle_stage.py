"""A stage that serves no simulated vehicle still comes once in each cycle."""

from collections.abc import Iterator

from pc_rllib.sim.measures.checks.card import Card
from pc_rllib.sim.measures.checks.states import History, greens

_GRACE_S = 10  # for the minimum and the change that are under way when it falls due


class IdleStageWatch:
    def __init__(self, card: Card) -> None:
        self._card = card
        self._stages = card.idle_stages
        self._program = ""
        self._seen_s = 0.0
        self._looked_s = 0.0

    def _last_seen_s(self, history: History, now_s: float) -> float:
        stage = self._stages[self._program]
        seen_s, shown_s = self._seen_s, 0.0
        for state, begin_s, end_s in history.since(self._looked_s - stage.length_s, now_s):
            is_idle = "y" not in state.lower() and all(index in stage.free for _, index in greens(state))
            shown_s = shown_s + end_s - begin_s if is_idle else 0
            if is_idle and not self._card.is_short(shown_s, stage.length_s):
                seen_s = max(seen_s, end_s)
        return seen_s

    def faults(self, history: History, program: str, now_s: float) -> Iterator[str]:
        """`program` is SUMO's name for the one that runs. A switch of program allows a cycle more."""
        if not self._stages:
            return
        name = next((name for name in self._stages if program.endswith(name)), "")
        if program == "online":
            name = self._program or next(iter(self._stages))
        if name != self._program:
            self._program = name
            self._seen_s = now_s + self._stages[name].cycle_s if name else now_s
        if not name:
            return
        stage = self._stages[name]
        self._seen_s = self._last_seen_s(history, now_s)
        self._looked_s = now_s
        if now_s - self._seen_s > stage.cycle_s + _GRACE_S:
            since_s = self._seen_s
            self._seen_s = now_s
            what = f"its stage of {stage.length_s:g} s with no vehicles"
            yield f"{what} did not come within its cycle of {stage.cycle_s:g} s after {since_s:g} s"
