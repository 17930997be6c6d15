"""Sums and joins over entries that are grouped by an index."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Floats, Ints


def matches(keys: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """All pairs (i, j) with wanted[i] == keys[j], in the order of i and then of j."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    first = ordered.searchsorted(wanted)
    which, at = ranges(first, ordered.searchsorted(wanted, "right") - first)
    return which, order[at]


def ranges(first: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """(i, first[i] + k) for each k below counts[i]."""
    which = np.arange(len(first)).repeat(counts)
    return which, np.arange(len(which)) + (first - counts.cumsum() + counts)[which]


def sums(groups: Ints, values: Any, count: int) -> Floats:
    """The total of each group, as floats even if there are no values."""
    return np.bincount(groups, values, count).astype(float, copy=False)


def parts(rows: Ints, columns: Ints, m: int, n: int) -> tuple[Ints, Ints]:
    """The connected part of each of m rows and n columns, which these entries tie together."""
    from scipy.sparse.csgraph import connected_components  # it is slow to import

    ties = sp.csr_array((np.ones(len(rows)), (rows, m + columns)), (m + n, m + n))
    part = connected_components(ties, directed=False)[1].astype(np.int64)
    return part[:m], part[m:]


def largest(groups: Ints, values: Floats, count: int) -> Floats:
    """The largest value of each group, or zero if that is more."""
    peaks = np.zeros(count)
    np.maximum.at(peaks, groups, values)
    return peaks
