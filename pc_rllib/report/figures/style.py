"""What all figures share: one colour for each controller, and how they are saved."""

import contextlib
import io
import math
import warnings
import zlib
from collections.abc import Iterator

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pc_rllib.control.registry import cards

WIDTH_IN = 10
_OWN_COLOURS = ("#8c564b", "#b2182b", "#17becf", "#a6a6a6", "#5aae61", "#f781bf", "#003c30")


def colour(controller: str) -> str:
    card = cards().get(controller)
    return card.colour if card else _OWN_COLOURS[zlib.crc32(controller.encode()) % len(_OWN_COLOURS)]


@contextlib.contextmanager
def styled() -> Iterator[None]:
    settings = {
        "text.parse_math": False,  # a name with dollar signs is not a formula
        "font.size": 9,
        "axes.titlesize": 10,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
        "pdf.fonttype": 42,  # journals refuse Type 3 fonts
        "figure.constrained_layout.use": True,
    }
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type, unused-ignore]
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        yield


def panels(count: int, columns: int, height_in: float, shared: bool = False) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH_IN if count > 1 else WIDTH_IN * 0.6, rows * height_in + 0.4))
    grid = list(figure.subplots(rows, columns, squeeze=False, sharex=shared, sharey=shared).flat)
    for spare in grid[count:]:
        spare.remove()
    return figure, grid[:count]


def rendered(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=150, metadata={"CreationDate": None} if kind == "pdf" else None)
    figure.set_layout_engine("none")  # laying out again for the next format would double the time
    return buffer.getvalue()
