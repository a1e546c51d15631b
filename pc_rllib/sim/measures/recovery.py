"""How long the traffic takes to get over a scenario's events."""

from collections.abc import Sequence

import numpy as np

from pc_rllib.scenario.places import Event
from pc_rllib.sim.measures.totals import Columns

_BEFORE_S = 300
_MARGIN = 1.1
_FEW_VEHICLES = 3


def recovery_s(network: Columns, events: Sequence[Event], begin_s: float) -> float | None:
    """From the end of the last, until the vehicles under way are about as few as at most before the first.

    None if that never comes.
    """
    time_s, vehicles = network["time_s"] + begin_s, network["running"] + network["backlog"]
    first_s, last_s = min(event.begin_s for event in events), max(event.end_s for event in events)
    usual = vehicles[(first_s - _BEFORE_S < time_s) & (time_s <= first_s)].max(initial=0)
    is_calm = vehicles <= _MARGIN * usual + _FEW_VEHICLES
    calm = np.flatnonzero(is_calm & (time_s >= min(last_s, time_s[-1])))
    return float(max(time_s[calm[0]] - last_s, 0)) if len(calm) else None
