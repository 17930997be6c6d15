"""Names for the array types that the package passes around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def peak(values: Floats) -> float:
    """The largest magnitude among the values, or 0 if there are none."""
    return float(np.abs(values).max()) if values.size else 0.0


def length(vector: Floats) -> float:
    """The Euclidean norm, without the overhead of `numpy.linalg.norm`."""
    return float(vector @ vector) ** 0.5
