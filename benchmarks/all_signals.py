"""What the general policy costs when it drives every signal."""

from collections.abc import Iterator

from benchmarks.common import Row, isolated
from benchmarks.episodes import general_cpu_s

_ALL_SIGNALS = {"drive.signals": "all"}
_GRID_S = 150


def _added_us(side: int) -> float:
    changes = {"grid": {"rows": side, "columns": side, "link_length_m": 150, "gate_length_m": 200}}
    total_s, sumo_s = isolated(general_cpu_s, "paper-2", _ALL_SIGNALS | changes | {"simulation.time_limit_s": _GRID_S})
    return 1e6 * (total_s - sumo_s) / side**2 / _GRID_S


def on_a_city(scenario: str) -> Row:
    """One whole episode, with SUMO's start and all measures."""
    total_s, sumo_s = isolated(general_cpu_s, scenario, _ALL_SIGNALS)
    detail = f"{total_s:.1f} s against {sumo_s:.1f} s"
    return Row("general policy at all the city's signals / SUMO's steps", total_s / sumo_s, at_most=1.5, detail=detail)


def all_signals(_: float) -> Iterator[Row]:
    usual, large = _added_us(7), _added_us(32)
    detail = f"{large:.0f} against {usual:.0f} µs a signal and second"
    yield Row("its added CPU a signal, 1,024 signals / 49", large / usual, at_most=1, detail=detail)
