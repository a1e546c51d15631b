"""The macroscopic fundamental diagram of stored episodes, and where its top is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pc_rllib.sim.measures.totals import Columns
from pc_rllib.sim.snapshot import Flags, Floats

_SMOOTHING_S = 70  # about a signal cycle
_TOP_SHARE = 0.95  # of the greatest throughput
_FULL_SHARE = 0.8  # of the highest load
_PAST_THE_TOP = 1.3  # how far the load must go beyond the critical one to show that the top is a top
_RECOVERED = 0.6  # of the speed in light traffic
_LOCKED_DROP = 0.4  # of the greatest throughput
_NEIGHBOURS_SHARE = 0.08  # of the load's range: how wide the fitted curve looks


def _steps_per_point(time_s: Floats) -> int:
    return min(max(round(_SMOOTHING_S * len(time_s) / time_s[-1]), 1), len(time_s))


def moving_mean(time_s: Floats, values: Floats) -> Floats:
    steps = _steps_per_point(time_s)
    return np.convolve(values, np.ones(steps) / steps, mode="same")


def smoothed_points(network: Columns, window_s: float) -> tuple[Floats, Floats]:
    """PN-TTT and PN-TTD per `window_s`, as means over about a signal cycle each."""
    steps = _steps_per_point(network["time_s"])
    time_s, ttt, ttd = (np.diff(network[key][steps - 1 :: steps], prepend=0) for key in ("time_s", "pn_ttt", "pn_ttd"))
    return ttt / time_s * window_s, ttd / time_s * window_s


def is_loading(ttt: Floats) -> Flags:
    """Up to the load's peak. A network that is emptying is unevenly loaded, and carries less."""
    return np.arange(len(ttt)) <= ttt.argmax()


def no_return_ttt(network: Columns, window_s: float) -> float | None:
    """The load at which traffic last moved well before the peak, if it crawled from then on.

    Where a centre locks, that is far below the MFD's top: the rest of the region still flows, and teleports drain it.
    """
    ttt, ttd = smoothed_points(network, window_s)
    peak = int(ttt.argmax())
    speeds = ttd / np.maximum(ttt, 1e-9)
    light = speeds[:peak][(ttt[:peak] > 0) & (ttt[:peak] <= ttt[peak] / 2)]
    if not len(light):
        return None
    moving = np.flatnonzero(speeds[: peak + 1] >= _RECOVERED * np.quantile(light, 0.75))
    return float(ttt[moving[-1]]) if len(moving) and moving[-1] < peak - 2 else None


@dataclass(frozen=True)
class Mfd:
    points: list[tuple[float, float]]  # TTT and TTD while loading
    curve: list[tuple[float, float]]
    critical_ttt: float
    top_from_ttt: float
    top_to_ttt: float
    peak_ttd: float
    highest_ttt: float
    # How far throughput is below the peak, as a share:
    drop: float  # at the end of the loading branch
    drop_while_full: float  # for as long as the load stays near its highest, which is when a network locks
    no_return_ttt: float | None = None

    @property
    def top_ttt(self) -> float:
        """A region that never filled has its top somewhere above the highest load seen."""
        return self.critical_ttt if self.saturates else self.highest_ttt

    @property
    def no_return_share(self) -> float:
        """Of the top, or 1 for a region that always recovered."""
        return min(self.no_return_ttt / max(self.top_ttt, 1), 1) if self.no_return_ttt else 1

    @property
    def locks_early(self) -> bool:
        """Whether it stops recovering well before its top."""
        return self.no_return_share < 0.8

    @property
    def locks(self) -> bool:
        return self.locks_early or (self.saturates and self.drop_while_full >= _LOCKED_DROP)

    def outflows(self, trip_m: float, window_s: float) -> tuple[tuple[float, float], ...]:
        """For `mpc`: TTT and vehicles an hour. Past the loads that were seen, it falls to a standstill."""
        ttts, ttds = np.transpose(self.curve)
        loads = np.linspace(ttts[0], ttts[-1], 9)[1:]
        flows_veh_h = np.maximum(np.interp(loads, ttts, ttds), 0) / trip_m * 3600 / window_s
        points = [(round(ttt), round(flow)) for ttt, flow in zip(loads, flows_veh_h, strict=True)]
        standstill = (round(2 * ttts[-1] + 1), 1)
        return (0, 0), *points, standstill

    @property
    def saturates(self) -> bool:
        return self.highest_ttt >= _PAST_THE_TOP * self.critical_ttt > 0


def fit_mfd(episodes: Sequence[Columns], window_s: float) -> Mfd:
    """A local linear fit through the loading branches. The top is where it is within 5% of its peak."""
    whole = [np.array(smoothed_points(episode, window_s)) for episode in episodes]
    branches = [points[:, is_loading(points[0])] for points in whole]
    ttt, ttd = np.concatenate(branches, axis=1)
    loads = np.linspace(ttt.min(), ttt.max(), 101)
    # Where points are sparse, as in the first minutes of loading, the fit reaches to the third nearest.
    distances = np.abs(ttt - loads[:, None])
    widths = np.maximum(_NEIGHBOURS_SHARE * np.ptp(ttt), np.sort(distances)[:, min(2, len(ttt) - 1)] / 2) + 1e-9
    curve = np.empty(len(loads))
    for place, (load, width) in enumerate(zip(loads, widths, strict=True)):
        root_weights = np.exp(-0.25 * ((ttt - load) / width) ** 2)
        terms = np.stack([root_weights, root_weights * (ttt - load) / width], axis=1)
        curve[place] = np.linalg.lstsq(terms, root_weights * ttd)[0][0]
    peak = float(curve.max())
    on_top = np.flatnonzero(curve >= _TOP_SHARE * peak)
    stretches = np.split(on_top, np.flatnonzero(np.diff(on_top) > 1) + 1)
    top = loads[next(stretch for stretch in stretches if curve.argmax() in stretch)]
    all_ttt, all_ttd = np.concatenate(whole, axis=1)
    ttd_while_full = float(all_ttd[all_ttt >= _FULL_SHARE * all_ttt.max()].mean())
    # On a long flat top the very peak is noise, and more load only adds delay: take the first to reach it.
    critical = loads[np.argmax(curve >= 0.99 * peak)]
    return Mfd(
        points=list(zip(ttt.tolist(), ttd.tolist(), strict=True)),
        curve=list(zip(loads.tolist(), curve.tolist(), strict=True)),
        critical_ttt=float(critical),
        top_from_ttt=float(top[0]),
        top_to_ttt=float(top[-1]),
        peak_ttd=peak,
        highest_ttt=float(ttt.max()),
        drop=1 - max(float(curve[-1]), 0) / peak if peak else 0.0,
        drop_while_full=1 - ttd_while_full / peak if peak else 0.0,
        no_return_ttt=min(filter(None, (no_return_ttt(episode, window_s) for episode in episodes)), default=None),
    )
