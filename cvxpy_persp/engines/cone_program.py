"""A model without column costs, in the form that interior-point methods take."""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core import certificates
from cvxpy_persp.core.affine import Entries
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.solution import Duals, Result, Status


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """With v = [x; Gx + h]:

        minimise    cost'x + sum curvature_i v_i^2 / 2
        subject to  lo <= v <= hi,  and each cone's rows in the second-order cone

    A row has sides, or curvature, or a cone, or nothing. The columns begin with the model's, and
    the rows with those of its polyhedron and then of its risks.
    """

    model: Model
    cost: Floats
    entries: Entries  # of G
    h: Floats
    lo: Floats
    hi: Floats
    curvature: Floats
    cone_start: Ints
    cone_row: Ints  # cone after cone, each with its head first

    @classmethod
    def of(cls, model: Model) -> "ConeProgram":
        p, risks, n, m = model.polyhedron, model.risks, model.n, len(model.polyhedron.row_lo)
        is_zero, is_squared = risks.sigma == 0, (risks.head >= 0) & (risks.power == 2)
        has_head, is_limited = (risks.head >= 0) & ~is_squared, risks.sigma < np.inf
        # s_k is the head itself, a new column, or for a bare limit the constant sigma.
        has_column = (risks.omega > 0) | (risks.head >= 0) | (is_limited & (risks.gamma > 0))
        has_column &= ~is_zero
        has_cone = has_column | (is_limited & ~is_zero)
        is_new = has_column & ~has_head
        s = np.where(is_new, n + np.cumsum(is_new) - 1, risks.head)[has_column]
        columns, squares = n + int(is_new.sum()), np.flatnonzero(is_squared[has_column])
        cones, first = int(has_cone.sum()), m + len(risks.owner)
        heads = first + np.arange(cones)
        # s^2 <= x[head]  is  |(2 s, x[head] / unit - unit)| <= x[head] / unit + unit.
        rotated = first + cones + np.arange(3 * len(squares)).reshape(-1, 3)
        limit, unit = risks.head[has_column][squares], np.zeros(0)
        if len(squares):
            unit = risks.uncancelled(model.natural_units)[has_column][squares]
            unit[unit == 0] = 1.0
        risk_rows, risk_columns, risk_values = model.risk.entries()
        parts = [
            (p.matrix.entry_rows, p.matrix.csr.indices, p.matrix.csr.data),
            (m + risk_rows, risk_columns, risk_values),
            (heads[has_column[has_cone]], s, np.ones(len(s))),
            (rotated[:, 0], limit, 1 / unit),
            (rotated[:, 1], limit, 1 / unit),
            (rotated[:, 2], s[squares], np.full(len(squares), 2.0)),
        ]
        rows, at, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        constants = np.where(has_column, 0.0, risks.sigma)[has_cone]
        h = np.concatenate(
            [np.zeros(m), model.risk.offset, constants, np.outer(unit, [1, -1, 0]).ravel()]
        )

        lo, hi = np.full((2, columns + len(h)), [[-np.inf], [np.inf]])
        lo[:n], hi[:n] = p.lo, p.hi
        lo[columns : columns + m], hi[columns : columns + m] = p.row_lo, p.row_hi
        lo[s[p.lo[np.minimum(s, n - 1)] <= 0]] = -np.inf  # the cone implies it
        hi[s] = np.minimum(hi[s], risks.sigma[has_column])
        body = slice(columns + m, columns + first)
        lo[body][is_zero[risks.owner]] = hi[body][is_zero[risks.owner]] = 0.0
        cost, curvature = np.append(model.c, np.zeros(columns - n)), np.zeros(len(lo))
        cost[s] += risks.omega[has_column]
        curvature[s] = 2 * risks.gamma[has_column]
        curvature[body] = (2 * risks.gamma * ~(has_cone | is_zero))[risks.owner]

        members = np.flatnonzero(has_cone[risks.owner])
        cone = np.append(np.arange(cones), (np.cumsum(has_cone) - 1)[risks.owner[members]])
        order = np.append(heads, m + members)[np.argsort(cone, kind="stable")]
        sizes = np.append(np.bincount(cone, minlength=cones), np.full(len(squares), 3))
        cone_start, cone_row = np.append(0, np.cumsum(sizes)), np.append(order, rotated)
        return cls(model, cost, (rows, at, values), h, lo, hi, curvature, cone_start, cone_row)

    def duals(self, y: Floats) -> Duals:
        """The model's, from multipliers of the rows with cost + curvature x + G'y + z = 0."""
        model, m = self.model, len(self.model.polyhedron.row_lo)
        u = y[m : m + len(model.risks.owner)].copy()
        y = certificates.usable_multipliers(model.polyhedron, y[:m])
        head = certificates.head_multipliers(model, u, y) if model.risks.has_heads else 0.0
        return Duals(u, y, 1.0, head)

    def result(self, x: Floats, y: Floats) -> Result:
        p = self.model.polyhedron
        return Result(Status.OPTIMAL, np.clip(x[: self.model.n], p.lo, p.hi), self.duals(y))

    def verdict(self, x: Floats, y: Floats) -> Status | None:
        """What diverging iterates prove. After UNBOUNDED, a feasible point is still to be found."""
        duals, model = self.duals(y), self.model
        if np.isfinite(y).all() and y.any():
            if certificates.proves_infeasible(model, duals.y):
                return Status.INFEASIBLE
            if model.risks.has_limits and certificates.proves_infeasible(model, duals.y, duals.u):
                return Status.INFEASIBLE
        if np.isfinite(x).all() and certificates.proves_unbounded(model, x[: model.n]):
            return Status.UNBOUNDED
        return None
