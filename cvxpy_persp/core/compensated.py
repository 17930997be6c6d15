"""Matrix products in about twice the working precision, for sums whose terms cancel."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats

_SPLITTER = 2.0**27 + 1
_LARGEST = 1e150  # the split overflows on much more
_CHUNK = 200_000  # entries at a time, so that the temporaries stay in cache


def _halves(a: Floats) -> tuple[Floats, Floats]:
    """Veltkamp's split: a = high + low, each with 26 bits."""
    spread = _SPLITTER * a
    high = spread - (spread - a)
    return high, a - high


def _two_product(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Dekker's product: a b = rounded + error, exactly."""
    rounded, (a1, a2), (b1, b2) = a * b, _halves(a), _halves(b)
    return rounded, a2 * b2 - (((rounded - a1 * b1) - a2 * b1) - a1 * b2)


def dot(a: Floats, x: Floats) -> float:
    """a'x, with the extra precision only if its terms cancel."""
    plain = float(a @ x)
    if not abs(plain) < tolerances.COMPENSATE * float(np.abs(a) @ np.abs(x)) < _LARGEST:
        return plain
    return float(affine(a[None], x, np.zeros(1))[0])


def affine(matrix: Any, x: Floats, offset: Floats) -> Floats:
    """matrix @ x + offset, for a dense or a CSR matrix.

    Each term is cut at a power of two above its row's sum. The leading parts then add up exactly.
    """
    if sp.issparse(matrix):
        rows = np.repeat(np.arange(len(offset)), np.diff(matrix.indptr))
        terms, errors = _two_product(matrix.data, x[matrix.indices])
        return _sum(terms, errors, offset, lambda v: np.bincount(rows, v, len(offset)), rows)
    used, result = np.flatnonzero(x), np.empty(len(offset))
    height = max(_CHUNK // max(len(used), 1), 1)
    for top in range(0, len(offset), height):
        part = slice(top, top + height)
        terms, errors = _two_product(matrix[part][:, used], x[used])
        result[part] = _sum(terms, errors, offset[part], lambda v: v.sum(axis=1), np.s_[:, None])
    return result


def _sum(terms: Floats, errors: Floats, offset: Floats, by_row: Any, spread: Any) -> Floats:
    cut = np.ldexp(4.0, np.frexp(by_row(np.abs(terms)) + np.abs(offset))[1])
    leading, leading_offset = (cut[spread] + terms) - cut[spread], (cut + offset) - cut
    rest = by_row((terms - leading) + errors) + (offset - leading_offset)
    return np.asarray((by_row(leading) + leading_offset) + rest, dtype=float)
