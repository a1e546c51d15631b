"""What a trial must keep up with to be worth finishing: the best episode so far on the same seed, or the clock."""

import math
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# By the share of the best episode's EN-TTT that is spent: how far behind a trial may look. From halfway it must lead.
_MARGINS = {0.2: 0.04, 0.27: 0.02, 0.35: 0.005, 0.5: -0.005, 0.7: 0.0}


@dataclass(frozen=True)
class _Check:
    time_s: float
    stay_s: float  # how long a vehicle that is in the network now is counted for
    most: float


@dataclass(frozen=True)
class Pace:
    """Time already spent lags behind, so each vehicle still driving or waiting counts for the rest of the rush too."""

    checks: tuple[_Check, ...] = ()
    most_en_ttt: float = math.inf
    until: float = math.inf  # on the wall clock, which is what other nodes share

    @classmethod
    def of(cls, time_s: NDArray[np.float64], en_ttt: NDArray[np.float64], vehicles: NDArray[np.float64]) -> "Pace":
        checks = []
        for share, margin in _MARGINS.items():
            step = int(np.searchsorted(en_ttt, share * en_ttt[-1]))
            stay_s = float((en_ttt[-1] - en_ttt[step]) / max(vehicles[step:].max(), 1))
            most = en_ttt[step] + vehicles[step] * stay_s + margin * en_ttt[-1]
            checks.append(_Check(float(time_s[step]), stay_s, float(most)))
        return cls(tuple(checks))

    def is_behind(self, since_s: float, now_s: float, en_ttt: float, vehicles: float) -> bool:
        if en_ttt > self.most_en_ttt or time.time() > self.until:
            return True
        due = (check for check in self.checks if since_s < check.time_s <= now_s)
        return any(en_ttt + vehicles * check.stay_s > check.most for check in due)
