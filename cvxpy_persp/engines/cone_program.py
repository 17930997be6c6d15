"""A model with no column costs but smooth ones, in the form that interior-point methods take."""

from dataclasses import replace

import numpy as np

from cvxpy_persp.core import certificates, smooth
from cvxpy_persp.core.affine import Entries
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.column_costs import NO_COSTS
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.solution import Duals, Result, Status
from cvxpy_persp.engines.cone_form import IN_OBJECTIVE, ConeForm, SmoothTerms


class ConeProgram(ConeForm):
    """The columns begin with the model's. The rows are its polyhedron's, its risks', one for each
    cone's head, and three for each square.
    """

    def __init__(self, model: Model) -> None:
        self.model, risks = model, model.risks
        n, m = model.n, len(model.polyhedron.row_lo)
        is_zero, is_squared = risks.sigma == 0, (risks.epigraph >= 0) & (risks.power == 2)
        has_cone = (risks.omega > 0) | (risks.epigraph >= 0) | (risks.sigma < np.inf)
        has_cone &= ~is_zero
        # A cone's head is the rest of its only row, the constant sigma, or else a column s.
        self._direct, self._direct_row, self._direct_weight = _direct_heads(model)
        has_column = has_cone & ((risks.omega > 0) | (risks.gamma > 0) | (risks.epigraph >= 0))
        has_column[self._direct] = False
        is_new = has_column & ((risks.epigraph < 0) | is_squared)
        s = np.where(is_new, n + np.cumsum(is_new) - 1, risks.epigraph)
        columns, first = n + int(is_new.sum()), m + len(risks.owner)
        heads = first + np.cumsum(has_cone) - 1
        squares = np.flatnonzero(is_squared & has_cone)
        rotated = first + int(has_cone.sum()) + np.arange(3 * len(squares)).reshape(-1, 3)

        square_entries, square_h = self._squares(squares, s[squares], rotated)
        risk_rows, risk_columns, risk_values = model.risk.entries()
        parts = [
            self._rows(),
            (m + risk_rows, risk_columns, risk_values),
            (heads[has_column], s[has_column], np.ones(np.count_nonzero(has_column))),
            square_entries,
        ]
        rows, at, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        self.entries = rows, at, values
        constants = np.where(has_column | (risks.sigma == np.inf), 0.0, risks.sigma)[has_cone]
        self.h = np.concatenate([np.zeros(m), model.risk.offset, constants, square_h])
        self.h[self._direct_row] = model.polyhedron.row_hi[self._direct_row] / self._direct_weight

        self._set_sides(columns, s[has_column], risks.sigma[has_column])
        self.cost = np.append(model.c, np.zeros(columns - n))
        self.cost[s[has_column]] += risks.omega[has_column]
        self.curvature, costs = np.zeros(len(self.lo)), model.costs
        function, row = np.full((2, costs.count), [[smooth.POWER], [IN_OBJECTIVE]])
        shape = costs.power, np.ones(costs.count), -costs.point, costs.up, costs.down
        self.smooth = SmoothTerms(costs.column, function, *shape, costs.weight, row)
        self.curvature[s[has_column]] = 2 * risks.gamma[has_column]
        squared = 2 * risks.gamma * ~(has_cone | is_zero)
        self.curvature[columns + m : columns + first] = squared[risks.owner]
        heads[self._direct] = self._direct_row
        self._list_cones(has_cone, heads[has_cone], rotated)

    def _rows(self) -> Entries:
        """a'x + weight s <= b  becomes the head  (b - a'x) / weight."""
        matrix, values = self.model.polyhedron.matrix, self.model.polyhedron.matrix.csr.data
        if len(self._direct):
            factors = np.ones(matrix.csr.shape[0])
            factors[self._direct_row] = -1 / self._direct_weight
            values = values * factors[matrix.entry_rows]
        return matrix.entry_rows, matrix.csr.indices, values

    def _squares(self, squares: Ints, s: Ints, rows: Ints) -> tuple[Entries, Floats]:
        """For an epigraph variable h,  s^2 <= h  is  |(2 s, h/unit - unit)| <= h/unit + unit."""
        risks, unit = self.model.risks, np.zeros(0)
        if len(squares):
            unit = risks.magnitudes(self.model.natural_units)[squares]
            unit[unit == 0] = 1.0
        columns = np.column_stack([risks.epigraph[squares], risks.epigraph[squares], s])
        values = np.column_stack([1 / unit, 1 / unit, np.full(len(s), 2.0)])
        return (rows.ravel(), columns.ravel(), values.ravel()), np.outer(unit, [1, -1, 0]).ravel()

    def _set_sides(self, columns: int, s: Ints, sigma: Floats) -> None:
        p, risks, n = self.model.polyhedron, self.model.risks, self.model.n
        self.lo, self.hi = lo, hi = np.full((2, columns + len(self.h)), [[-np.inf], [np.inf]])
        lo[:n], hi[:n] = p.lo, p.hi
        body = columns + len(p.row_lo)
        lo[columns:body], hi[columns:body] = p.row_lo, p.row_hi
        lo[s[lo[s] <= 0]] = -np.inf  # the cone implies it
        hi[s] = np.minimum(hi[s], sigma)
        hi[columns + self._direct_row], hi[risks.epigraph[self._direct]] = np.inf, 0.0
        zero = body + np.flatnonzero((risks.sigma == 0)[risks.owner])
        lo[zero] = hi[zero] = 0.0

    def _list_cones(self, has_cone: Flags, heads: Ints, rotated: Ints) -> None:
        """`cone_row` goes cone after cone, each with its head first."""
        owner, m = self.model.risks.owner, len(self.model.polyhedron.row_lo)
        members = np.flatnonzero(has_cone[owner])
        cone = np.append(np.arange(len(heads)), (np.cumsum(has_cone) - 1)[owner[members]])
        order = np.append(heads, m + members)[np.argsort(cone, kind="stable")]
        sizes = np.append(np.bincount(cone, minlength=len(heads)), np.full(len(rotated), 3))
        self.cone_start, self.cone_row = np.append(0, np.cumsum(sizes)), np.append(order, rotated)

    def duals(self, y: Floats) -> Duals:
        """The model's, from multipliers of the rows with cost + curvature x + G'y + z = 0."""
        model, m = self.model, len(self.model.polyhedron.row_lo)
        u, y = y[m : m + len(model.risks.owner)].copy(), y[:m].copy()
        y[self._direct_row] /= -self._direct_weight
        y = certificates.usable_multipliers(model.polyhedron, y)
        epigraph = (
            certificates.epigraph_multipliers(model, u, y) if model.risks.has_epigraphs else 0.0
        )
        return Duals(u, y, 1.0, epigraph)

    def result(self, x: Floats, y: Floats) -> Result:
        p, risks = self.model.polyhedron, self.model.risks
        x = np.clip(x[: self.model.n], p.lo, p.hi)
        if len(self._direct):
            heads = risks.values(x)[self._direct]
            if risks.count == 1:  # any excess then counts against the risk, as in a search for t
                room = (p.row_hi - self.model.activities(x))[self._direct_row] / self._direct_weight
                heads = np.minimum(heads, np.maximum(room + x[risks.epigraph], 0.0))
            x[risks.epigraph[self._direct]] = heads
        return Result(Status.OPTIMAL, x, self.duals(y))

    def verdict(self, x: Floats, y: Floats) -> Status | None:
        """What diverging iterates prove. After UNBOUNDED, a feasible point is still to be found."""
        duals, model, ray = (
            self.duals(y),
            replace(self.model, costs=NO_COSTS),
            x[: self.model.n].copy(),
        )
        if np.isfinite(y).all() and y.any():
            if certificates.proves_infeasible(model, duals.y):
                return Status.INFEASIBLE
            if model.risks.has_limits and certificates.proves_infeasible(model, duals.y, duals.u):
                return Status.INFEASIBLE
        growth = model.risks.norms(model.risk.linear(ray))
        ray[model.risks.epigraph[self._direct]] = growth[self._direct]
        # No ray climbs a power, as if its column had a bound on that side.
        costs, lo, hi = self.model.costs, model.polyhedron.lo.copy(), model.polyhedron.hi.copy()
        lo[costs.column[costs.down > 0]] = hi[costs.column[costs.up > 0]] = 0.0
        capped = model.with_bounds(lo, hi)
        if np.isfinite(ray).all() and certificates.proves_unbounded(capped, ray):
            return Status.UNBOUNDED
        return None


def _direct_heads(model: Model) -> tuple[Ints, Ints, Floats]:
    """Risks whose only use is a head in one row, with that row and the head's weight in it.

    As a column and a row of their own, such heads cost the Newton system many digits.
    """
    risks, p, by_column = model.risks, model.polyhedron, model.polyhedron.matrix.transposed
    found = np.flatnonzero((risks.epigraph >= 0) & (risks.power == 1) & risks.is_norm)
    found = found[risks.omega[found] == 0]
    head = risks.epigraph[found]
    is_plain = (np.diff(by_column.indptr)[head] == 1) & (model.c[head] == 0)
    is_plain &= (model.risk.column_norms[head] == 0) & (p.lo[head] == 0) & (p.hi[head] == np.inf)
    found, at = found[is_plain], by_column.indptr[head[is_plain]]
    rows, weights = by_column.indices[at].astype(np.int64), by_column.data[at]
    is_alone = (np.bincount(rows)[rows] == 1) & (weights > 0) & (p.row_lo[rows] == -np.inf)
    is_alone &= p.row_hi[rows] < np.inf
    return found[is_alone], rows[is_alone], weights[is_alone]
