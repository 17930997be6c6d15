"""The number of holdings, as an integer variable to branch on.

Large least positions tie that number to a budget. The relaxation then holds, say, 9.4 names, and
branching on single names hardly moves it.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix
from cvxpy_persp.integer.structure.indicators import find_indicators

_LARGE = 0.1  # a least position, as a share of the largest
_FEWEST = 10  # binaries


def with_total(model: Model) -> tuple[Model, Ints | None]:
    """The model with one more column that sums some binaries, and those. Or else itself."""
    p = model.polyhedron
    if np.count_nonzero(np.diff(p.matrix.csr.indptr) == 2) < 2 * _FEWEST:
        return model, None
    found = find_indicators(model)
    (off, near), far = found.lo.T, found.hi[:, 1]
    is_large = (found.hi[:, 0] == off) & (near - off >= _LARGE * (far - off))
    counted = found.binary[is_large & found.is_couple]
    if len(counted) < _FEWEST:
        return model, None
    csr, n = p.matrix.csr, model.n
    row = sp.csr_array(([1.0] * len(counted) + [-1.0], [*counted, n], [0, len(counted) + 1]))
    wider = sp.csr_array((csr.data, csr.indices, csr.indptr), shape=(csr.shape[0], n + 1))
    ends = (p.row_lo, 0.0), (p.row_hi, 0.0), (p.lo, 0.0), (p.hi, len(counted))
    matrix = RowMatrix(sp.vstack([wider, row], format="csr"))
    larger = replace(
        model,
        c=np.append(model.c, 0.0),
        risks=replace(model.risks, map=model.risk.widened(n + 1)),
        polyhedron=Polyhedron(matrix, *(np.append(*pair) for pair in ends)),
        integer=np.append(model.integer, n),
    )
    return larger, counted
