"""A penalty that grows with the square of the overload."""

import numpy as np
from numpy.typing import NDArray


def squared(scores: NDArray, weights: NDArray, loads: NDArray, starts: NDArray) -> NDArray:
    overloads = np.maximum(loads / starts - 1, 0)  # by region
    return scores - 40 * overloads**2 @ weights
