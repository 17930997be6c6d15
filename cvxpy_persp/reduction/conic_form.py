"""CVXPY's conic form as a problem that we read like any other.

    minimise  x'Px / 2 + c'x + offset   subject to   b - Ax in K

Presolve finds the modeller's norms, squares and kinks in it again.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import settings

from cvxpy_persp.core.arrays import Floats, Ints, peak
from cvxpy_persp.core.tolerances import ROUNDING


class ConicProblem:
    """c, b, the offset and a factor on P are Parameters, so that new values make a re-solve."""

    def __init__(self, data: dict[str, Any], before: "ConicProblem | None" = None) -> None:
        """The solution of the problem `before` becomes its start."""
        self._matrix, self._hessian = data[settings.A].tocsr(), _hessian(data)
        (m, n), self._sides = self._matrix.shape, data[settings.B].copy()
        kinds = {"boolean": data[settings.BOOL_IDX], "integer": data[settings.INT_IDX]}
        self.x = cp.Variable(n, "x", **{k: (np.array(at),) for k, at in kinds.items() if at})
        if before is not None and before.x.size == n:
            self.x.save_value(before.x.value)
        self._c, self._b = cp.Parameter(n, "c"), cp.Parameter(max(m, 1), "b")
        self._offset, self._weight = cp.Parameter(name="offset"), cp.Parameter(nonneg=True)
        self._is_frozen = np.zeros(m, bool)  # rows whose side is read as a constant
        self._rows: dict[Any, Ints] = {}  # of each constraint, with a line for each argument
        self._add_constraints(data["dims"])
        self.problem = cp.Problem(cp.Minimize(self._objective()), list(self._rows))
        self._set_parameters(data, 1.0)

    def update(self, data: dict[str, Any]) -> bool:
        """False if the data has changed in more than the Parameters can say."""
        hessian, frozen = _hessian(data), self._is_frozen
        weight = peak(hessian.data) / peak(self._hessian.data) if self._hessian.nnz else 1.0
        fits = (
            _is_multiple(data[settings.A].tocsr(), self._matrix, 1.0, 0.0)
            and _is_multiple(hessian, self._hessian, weight, ROUNDING)
            and np.array_equal(data[settings.B][frozen], self._sides[frozen])
        )
        if fits:
            self._set_parameters(data, weight)
        return fits

    def multipliers(self) -> Floats | None:
        """z, with  Px + c + A'z = 0."""
        z = np.zeros(len(self._sides))
        for constraint, rows in self._rows.items():
            parts = [dual.value for dual in constraint.dual_variables]
            if any(part is None for part in parts):
                return None
            z[rows] = np.vstack([np.reshape(part, (-1, rows.shape[1])) for part in parts])
        return z

    def _set_parameters(self, data: dict[str, Any], weight: float) -> None:
        self._c.save_value(data[settings.C].copy())
        self._b.save_value(data[settings.B].copy() if len(self._sides) else np.zeros(1))
        self._offset.save_value(np.float64(data[settings.OFFSET]))
        self._weight.save_value(np.float64(weight))

    def _objective(self) -> Any:
        cost, used = self._c @ self.x + self._offset, np.flatnonzero(np.diff(self._hessian.indptr))
        if not len(used):
            return cost
        block = self._hessian[used][:, used] / 2
        block = block.toarray() if 2 * block.nnz > len(used) ** 2 else block
        return cost + self._weight * cp.quad_form(self.x[used], cp.psd_wrap(block))

    def _add_constraints(self, dims: Any) -> None:
        matrix, b = self._matrix, self._b
        zero, linear = dims.zero, dims.zero + dims.nonneg
        if zero:
            self._rows[self._product(slice(zero)) == b[:zero]] = np.arange(zero)[None]
        if dims.nonneg:
            self._rows[self._product(slice(zero, linear)) <= b[zero:linear]] = np.arange(
                zero, linear
            )[None]

        sizes = np.array(dims.soc, int)
        heads, first = linear + sizes.cumsum() - sizes, linear + sizes.sum()
        for size in np.unique(sizes):
            rows = heads[sizes == size] + np.arange(size)[:, None]
            body = cp.reshape(self._slack(rows[1:].ravel("F")), rows[1:].shape, order="F")
            self._rows[cp.SOC(self._slack(rows[0]), body)] = rows

        # A cone with a constant y or z is a logarithm or an entropy, so each kind stands apart.
        triples = first + np.arange(3 * (dims.exp + len(dims.p3d))).reshape(-1, 3).T
        exponential, power = triples[:, : dims.exp], triples[:, dims.exp :]
        self._is_frozen[exponential[1:]] = np.diff(matrix.indptr)[exponential[1:]] == 0
        kinds = self._is_frozen[exponential[1]] + 2 * self._is_frozen[exponential[2]]
        for kind in np.unique(kinds):
            rows = exponential[:, kinds == kind]
            self._rows[cp.ExpCone(*map(self._slack, rows))] = rows
        if len(dims.p3d):
            self._rows[cp.PowCone3D(*map(self._slack, power), np.array(dims.p3d))] = power

    def _slack(self, rows: Ints) -> Any:
        """b - Ax"""
        if self._is_frozen[rows].all():
            return cp.Constant(self._sides[rows])
        return self._b[rows] - self._product(rows)

    def _product(self, rows: Ints | slice) -> Any:
        """Ax, on the columns that these rows use, so that dense rows are seen to be dense."""
        part = self._matrix[rows]
        used = np.flatnonzero(np.bincount(part.indices, minlength=self.x.size))
        return part[:, used] @ self.x[used] if len(used) else part @ self.x


def _hessian(data: dict[str, Any]) -> Any:
    n = len(data[settings.C])
    hessian = sp.csr_array(data.get(settings.P, (n, n)), copy=True)
    hessian.eliminate_zeros()  # CVXPY keeps the entries of a Parameter that is zero
    return hessian


def _is_multiple(new: Any, old: Any, factor: float, rounding: float) -> bool:
    """For two matrices in compressed rows."""
    is_alike = new.shape == old.shape and np.array_equal(new.indptr, old.indptr)
    if not (is_alike and np.array_equal(new.indices, old.indices)):
        return False
    return bool((np.abs(new.data - factor * old.data) <= rounding * np.abs(new.data)).all())
