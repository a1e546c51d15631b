"""Gates as `rules: 1` metered them, for the folders that were begun that way."""

import numpy as np

from pc_rllib.control.baselines.allowances import Allowances
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.attachment import Panel
from pc_rllib.sim.snapshot import Flags, Floats, Snapshot


class _ByGate(Allowances):
    """A gate has one allowance, which any open turn spends. All gates have one cycle, and may be ordered to 0."""

    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        self._cordon, self.forced_share = scenario.cordon, 0
        self.green_share = np.array([gate.green_share for gate in scenario.cordon.gates])
        self._turn_factor[:], self._cycle_s = 1, np.full(len(self._gates), float(scenario.cycle_s))

    def _spent_s(self, snapshot: Snapshot) -> Floats:
        return snapshot.gate_green_s[self._gates]

    def close(self, panel: Panel, closed: Flags) -> None:
        by_leg = np.bincount(self._cordon.movement_legs, closed)
        panel.close_gates(by_leg[[gate.leg for gate in self._cordon.gates]] > 0)


def allowances(scenario: PreparedScenario) -> Allowances:
    return (_ByGate if scenario.settings.rules == 1 else Allowances)(scenario)
