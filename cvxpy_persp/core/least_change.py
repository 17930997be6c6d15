"""The smallest relative change of a vector that meets some linear equations."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Floats

_REGULARISATION = 1e-13  # lets equations be dependent; refinement removes its effect
_PIVOTING = 1e-3  # the least share of its column that a diagonal pivot may be
_REFINEMENTS = 3


def least_change(matrix: Any, right: Floats, sizes: Floats) -> Floats:
    """argmin |d / sizes| subject to matrix d = right. Entries of size zero do not move."""
    if not sp.issparse(matrix):
        return _of_dense(matrix * sizes, right) * sizes
    from scipy.sparse.linalg import splu

    weighted = sp.csr_array(matrix @ sp.diags_array(sizes))
    weighted.eliminate_zeros()
    norms = np.sqrt(weighted.multiply(weighted).sum(axis=1))
    rows, columns, change = norms > 0, np.unique(weighted.indices), np.zeros(len(sizes))
    if not rows.any() or not np.isfinite(norms).all():
        return change
    n = sp.diags_array(1 / norms[rows]) @ weighted[rows][:, columns]
    ridge = -_REGULARISATION * sp.eye_array(n.shape[0])
    system = sp.block_array([[sp.eye_array(len(columns)), n.T], [n, ridge]], format="csc")
    try:
        factor = splu(system, "MMD_AT_PLUS_A", _PIVOTING, options={"SymmetricMode": True})
    except RuntimeError:
        return change
    for _ in range(_REFINEMENTS):
        missing = right[rows] / norms[rows] - n @ change[columns]
        change[columns] += factor.solve(np.append(np.zeros(len(columns)), missing))[: len(columns)]
    return change * sizes


def _of_dense(matrix: Floats, right: Floats) -> Floats:
    norms = np.sqrt((matrix * matrix).sum(axis=1))
    if not ((rows := norms > 0).any() and np.isfinite(norms.sum() + right.sum())):
        return np.zeros(matrix.shape[1])
    return np.linalg.lstsq(matrix[rows] / norms[rows, None], right[rows] / norms[rows])[0]
