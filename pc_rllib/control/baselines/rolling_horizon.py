"""The model that `mpc` plans on, after Geroliminis, Haddad and Ramezani (2013), and its optimisation.

Each region's vehicles finish, or reach a border, at the rate that its MFD gives for its load. Flows are in vehicles
a second.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pc_rllib.sim.snapshot import Floats

_MOVES = 4  # that are planned one by one. The last is held to the end of the horizon.
_NUDGE = 1e-4
_OPEN_ON_A_TIE = 1e-3  # vehicles in the model, for each share of a border that is shut


@dataclass(frozen=True)
class Model:
    mfds: Sequence[tuple[Floats, Floats]]  # by region: loads in vehicles, and the outflow at each
    demands: Floats  # by region: what enters it that no gate meters
    # By border:
    sources: Sequence[int | None]
    regions: Sequence[int]
    lowest: Floats
    highest: Floats
    arrivals: Floats  # at its gates, for one from outside
    turning: Floats  # for one between regions: the share of its source's trips that are bound for it
    step_s: float

    def play(self, loads: Floats, waiting: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """For several plans at once: the mean vehicles in the model, and the flows of the first step.

        `waiting` is each border's queue, or for one between regions, its source's vehicles that are bound for it.
        `shares` is by plan, step and border, from 0 for the lowest flow to 1 for all that can pass.
        """
        leaves = np.equal.outer(np.array(self.sources), range(len(loads))).astype(float)  # by border and region
        enters = np.equal.outer(self.regions, range(len(loads))).astype(float)
        is_outer = leaves.sum(1) == 0
        loads = np.tile(loads, (len(shares), 1))
        waiting = np.tile(waiting, (len(shares), 1))
        total = np.zeros(len(shares))
        flows = []
        for share in shares.swapaxes(0, 1):
            outflow = np.stack([np.interp(load, *mfd) for load, mfd in zip(loads.T, self.mfds, strict=True)], axis=1)
            rate = np.minimum(outflow / np.maximum(loads, 1e-6), 1 / self.step_s)  # for each vehicle
            ready = np.where(is_outer, waiting / self.step_s + self.arrivals, waiting * (rate @ leaves.T))
            lowest = np.minimum(ready, self.lowest)
            crossing = lowest + share * (np.minimum(ready, self.highest) - lowest)
            flows.append(crossing)
            finishing = rate * np.maximum(loads - waiting @ leaves, 0)
            inflow = crossing @ enters + self.demands
            joining = np.where(is_outer, self.arrivals, self.turning * (inflow @ leaves.T))
            waiting = np.maximum(waiting + self.step_s * (joining - crossing), 0)
            loads = np.maximum(loads + self.step_s * (inflow - finishing - crossing @ leaves), 0)
            total += loads.sum(1) + waiting @ is_outer
        return total / shares.shape[1], flows[0]

    def best_flows(self, loads: Floats, waiting: Floats, steps: int) -> Floats:
        """Each border's flow in the first of `steps` steps, in the plan that spends least time, queues included."""
        from scipy.optimize import minimize

        moves = min(_MOVES, steps)
        held = np.minimum(np.arange(steps), moves - 1)  # the move of each step
        size = moves * len(waiting)

        def played(plans: Floats) -> tuple[Floats, Floats]:
            return self.play(loads, waiting, plans.reshape(len(plans), moves, -1)[:, held])

        def cost(plan: Floats) -> tuple[float, Floats]:
            plans = plan + _NUDGE * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
            costs = played(plans)[0] - _OPEN_ON_A_TIE * plans.sum(1)
            return costs[0], (costs[1 : size + 1] - costs[size + 1 :]) / (2 * _NUDGE)

        # The cost has two valleys: the gates open and the region jammed, or the region held near its top.
        ends = [
            minimize(cost, np.full(size, start), jac=True, method="L-BFGS-B", bounds=[(0, 1)] * size)
            for start in (1.0, 0.3)
        ]
        plan = min(ends, key=lambda end: end.fun).x
        return np.where(plan[: len(waiting)] > 0.99, self.highest, played(plan[None])[1][0])
