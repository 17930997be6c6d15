"""The rows from which HiGHS can derive cuts."""

import numpy as np

from cvxpy_persp.core.arrays import Flags
from cvxpy_persp.core.model import Model

_SHORT_ROW = 12  # a longer one with no integer, such as an observation, gives none
_LEAST_SHARE = 0.2


def rows(model: Model) -> Flags:
    matrix, is_integer = model.polyhedron.matrix, np.bincount(model.integer, minlength=model.n)
    return np.asarray(
        (np.diff(matrix.csr.indptr) <= _SHORT_ROW) | (matrix.magnitudes @ is_integer > 0)
    )


def is_mostly_so(model: Model) -> bool:
    """By entries. A model of scenarios is not."""
    lengths = np.diff(model.polyhedron.matrix.csr.indptr)
    return bool(lengths[rows(model)].sum() >= _LEAST_SHARE * lengths.sum())
