"""The paper's results, from one seed each (Yu et al., arXiv 2308.12985)."""

from pc_rllib.report.statistics.estimates import MEASURES

HEADER = [f"{measure.name} (1e{measure.exponent} {measure.unit})" for measure in MEASURES]
_COLUMNS = ("en_ttt", "pn_ttt", "pn_ttd", "cordon_queue", "co2")

# In the tables' units. None is a gridlock.
_TOTALS: dict[str, dict[str, tuple[float, ...] | None]] = {
    "paper-1": {
        "marl": (239.93, 57.75, 22.06, 75.02, 48.54),
        "marl-async": (240.55, 58.62, 22.12, 75.30, 48.48),
        "marl-local": None,
        "fixed": (373.86, 102.10, 22.67, 108.26, 73.73),
        "max-pressure": (419.31, 102.02, 23.57, 118.99, 79.93),
        "bang-bang": (340.43, 69.98, 23.59, 113.05, 66.54),
        "pi": (327.35, 69.41, 23.19, 114.96, 63.10),
        "pi-queue": (457.73, 79.50, 24.63, 203.34, 97.48),
    },
    "paper-2": {
        "marl": (233.18, 59.38, 21.54, 71.11, 46.94),
        "marl-async": (228.61, 56.75, 21.52, 68.52, 46.07),
        "marl-local": (319.42, 96.22, 22.25, 81.79, 77.69),
        "fixed": (370.38, 100.36, 23.06, 113.10, 73.34),
        "max-pressure": (355.92, 93.24, 23.13, 83.56, 66.12),
        "bang-bang": (344.01, 72.40, 23.18, 119.30, 68.35),
        "pi": (338.26, 73.23, 22.73, 127.34, 66.13),
        "pi-queue": (495.66, 80.67, 24.14, 226.67, 106.47),
    },
}

# Percent by which `marl` is below each measure's best baseline. For demand 2's queue the paper states 37.1%,
# which is against `fixed`; its table's best baseline gives the figure here.
GAINS = {
    "paper-1": {"en_ttt": 26.7, "pn_ttt": 16.8, "cordon_queue": 30.7, "co2": 23.1},
    "paper-2": {"en_ttt": 31.1, "pn_ttt": 18.0, "cordon_queue": 14.9, "co2": 29.0},
}


def beside(ours: str, demand: str, controller: str, column: str) -> str:
    """A table's cell: our figure, then the paper's in italics."""
    theirs = _TOTALS[demand][controller]
    return f"{ours} *({theirs[_COLUMNS.index(column)]:.1f})*" if theirs else f"{ours} *(gridlock)*"
