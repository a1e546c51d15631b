"""The settings of SUMO's gap-based actuation on a signal's own phases."""

from pydantic import Field

from pc_rllib.files.settings import Settings

TWIN_PREFIX = "pc-rllib-"  # before the name of the program that it is made from


class Actuation(Settings):
    """Factors on each signal's own values, so that one setting suits signals of every size."""

    min_green_factor: float = Field(default=1, ge=0.1, le=10)
    """A factor on each stage's minimum green; it never shortens one."""
    max_green_factor: float = Field(default=1, ge=0.1, le=10)
    """A factor on each stage's `maxDur`, or where there is none on 1.5 times its planned green. No green grows past the
    limits on red, nor past a `maxDur` unless `signals.order` is `free`."""
    gap_factor: float = Field(default=1, ge=0.1, le=10)
    """A factor on the gap in traffic that ends a green: the program's `max-gap`, or else SUMO's 3 s."""
