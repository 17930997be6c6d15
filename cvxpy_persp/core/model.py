"""A model as arrays: what presolve produces and the numerics consume."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxpy_persp.core import compensated
from cvxpy_persp.core.affine import Affine, stack
from cvxpy_persp.core.arrays import Flags, Floats, Ints, peak
from cvxpy_persp.core.column_costs import NO_COSTS, ColumnCosts
from cvxpy_persp.core.equilibration import equilibrate
from cvxpy_persp.core.groups import parts, sums
from cvxpy_persp.core.penalty import Penalty
from cvxpy_persp.core.polyhedron import Polyhedron
from cvxpy_persp.core.program import Terms
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.core.risks import Risks
from cvxpy_persp.core.smooth_costs import SmoothCosts


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise offset + c'x + the risks' penalties + the column costs, over the polyhedron.

    The risks have limits of their own, column costs may also count in the polyhedron's rows, and
    x[integer] is whole. Each smooth term has a column, which has no bounds and is at least that
    term. So the polyhedron alone is always a relaxation.
    """

    c: Floats
    risks: Risks
    polyhedron: Polyhedron
    integer: Ints
    costs: ColumnCosts = NO_COSTS
    offset: float = 0.0
    sense: float = 1.0  # -1 if the user maximises the negative of this objective
    smooth: tuple[Terms, ...] = ()  # the inner ones first

    @property
    def n(self) -> int:
        return len(self.c)

    @property
    def risk(self) -> RiskMap:
        """The rows of all the risks."""
        return self.risks.map

    @property
    def penalty(self) -> Penalty:
        """Of a model with one risk."""
        return self.risks.only_penalty

    @property
    def epigraph(self) -> int | None:
        """Of a model with one risk."""
        return self.risks.only_epigraph

    @property
    def is_linear(self) -> bool:
        """Column costs and smooth terms aside."""
        return self.risks.are_free

    @property
    def is_piecewise_linear(self) -> bool:
        return self.is_linear and self.has_only_kinks

    @property
    def has_only_kinks(self) -> bool:
        """Beside its risks: no power, and no other smooth term."""
        return not self.smooth and bool(self.costs.is_kink.all())

    @cached_property
    def bodies(self) -> Affine:
        """Of the smooth terms."""
        return stack([terms.body for terms in self.smooth])

    @cached_property
    def smooth_costs(self) -> SmoothCosts | None:
        return SmoothCosts.of(self.smooth, self.bodies, self.n)

    @cached_property
    def is_term(self) -> Flags:
        """Of each column: whether it is that of a smooth term, or a risk's epigraph variable."""
        is_term = np.zeros(self.n, bool)
        for columns in (self.risks.epigraph, *(terms.columns for terms in self.smooth)):
            is_term[columns[columns >= 0]] = True
        return is_term

    @cached_property
    def body_norms(self) -> Floats:
        """Of each column, in the bodies of the smooth terms."""
        squares = sums(self.bodies.columns, self.bodies.values**2, self.n)
        for _, columns, matrix in self.bodies.blocks:
            np.add.at(squares, columns, np.einsum("ij,ij->j", matrix, matrix))
        return np.sqrt(squares)

    @np.errstate(all="ignore")
    def completed(self, x: Floats) -> Floats:
        """x with each term's column on its term. Risks and smooth terms may hold each other."""
        x = x.copy()
        for _ in range(1 + len(self.smooth) * self.risks.has_epigraphs):
            for terms in self.smooth:
                x[terms.columns] = terms.values(x)
            x = self.risks.with_least_epigraphs(x)
        return x

    def has_matrices_of(self, other: "Model") -> bool:
        """Whether an engine that was built for the other model can keep its factors."""
        return self.polyhedron.matrix is other.polyhedron.matrix and self.risk is other.risk

    def objective(self, x: Floats, risks: Floats | None = None) -> float:
        """Without the offset, as everywhere in the numerics. `risks` are those at x, if known."""
        risks = self.risks.values(x) if risks is None else risks
        return compensated.dot(self.c, x) + self.risks.cost(risks) + self.costs.cost(x)

    def activities(self, x: Floats) -> Floats:
        """The value of each row."""
        activities: Floats = self.polyhedron.matrix.csr @ x
        if self.costs.count:
            activities += self.costs.in_rows(self.costs.values(x), len(activities))
        return activities

    def as_user_sees(self, value: float) -> float:
        return self.sense * (value + self.offset)

    def with_bounds(self, lo: Floats, hi: Floats) -> "Model":
        return replace(self, polyhedron=replace(self.polyhedron, lo=lo, hi=hi))

    def with_penalty(self, penalty: Penalty, risk: RiskMap | None = None) -> "Model":
        """One risk under this penalty, and no epigraph variable."""
        return replace(self, risks=Risks.single(risk or self.risk, penalty))

    def without_risks(self) -> "Model":
        return self.with_penalty(Penalty(), self.risk.emptied())

    def without_objective(self) -> "Model":
        """The model that asks only whether there is a feasible point."""
        costs = replace(self.costs, weight=0 * self.costs.weight) if self.costs.count else NO_COSTS
        risks = self.risks.unweighted()
        return replace(self, c=np.zeros(self.n), risks=risks, costs=costs, offset=0.0)

    def priced(self, multipliers: Any) -> "Model":
        """The Lagrangian relaxation of the constraints on the epigraph variables."""
        has_epigraph = self.risks.epigraph >= 0
        if not has_epigraph.any():
            return self
        c, multipliers = self.c.copy(), multipliers * has_epigraph
        c[self.risks.epigraph[has_epigraph]] -= multipliers[has_epigraph]
        return replace(self, c=c, risks=self.risks.priced(multipliers))

    def size_of_points(self, column_scale: Floats, row_scale: Floats) -> float:
        """A guess at the size of an optimal x / column_scale."""
        return self._size(column_scale, *self.polyhedron.sizes_of_points(column_scale, row_scale))

    def _size(self, column_scale: Any, demanded: float, size: float) -> float:
        if demanded:
            return demanded
        spread = peak(self.risk.column_norms * column_scale)
        if spread:
            risk = self.risks.usual_size(peak(self.c * column_scale) / spread)
            if risk:
                # Beside a cost the risk may be negligible, and then overrules bounds only so far.
                least = 1e-6 * size * bool(self.c.any()) * (not self.risk.offset.any())
                return min(size, max(risk / spread, least)) if size else risk / spread
        return size or 1.0

    @cached_property
    def natural_units(self) -> Floats:
        """A typical size for each variable, which follows any change of units."""
        p, m = self.polyhedron, len(self.polyhedron.row_lo)
        csr, rows = p.matrix.csr, p.matrix.entry_rows
        entries = [(rows, csr.indices, np.abs(csr.data))]
        ranges = 1 / np.maximum(np.abs(p.lo), np.abs(p.hi)).clip(1e-300)
        ranges[ranges > 1e299] = 0.0
        curved = self.risk.column_norms, self.body_norms
        is_linked = np.bincount(csr.indices, minlength=self.n) + sum(curved) > 0
        # Risks, smooth terms and the cost count as a row each. Bounds speak for other variables.
        for k, row in enumerate((*curved, np.abs(self.c), ranges * ~is_linked)):
            at = np.flatnonzero(row)
            entries.append((np.full(len(at), m + k), at, row[at]))
        row, column, size = (np.concatenate(part) for part in zip(*entries, strict=True))
        units = equilibrate(row, column, size, self.n)
        peaks = np.zeros(m)
        np.maximum.at(peaks, rows, np.abs(csr.data) * units[csr.indices])
        row_scale = 1 / np.where(peaks > 0, peaks, np.inf)
        is_idle_row, is_idle = self._idle()
        if not is_idle_row.any():
            return units * self.size_of_points(units, row_scale)
        sizes = (self.size_of_points(units, row_scale * own) for own in (is_idle_row, ~is_idle_row))
        return np.asarray(units * np.where(is_idle, *sizes))

    def _idle(self) -> tuple[Flags, Flags]:
        """The rows and columns that nothing ties to a cost or a risk. Their units are their own."""
        matrix = self.polyhedron.matrix
        counts = (np.abs(self.c) + self.risk.column_norms + self.body_norms > 0) | self.is_term
        counts[self.costs.column] = True
        if counts.all():
            return np.zeros(matrix.csr.shape[0], bool), ~counts
        of_rows, of_columns = parts(matrix.entry_rows, matrix.csr.indices, *matrix.csr.shape)
        used = of_columns[counts]
        return ~np.isin(of_rows, used) & (matrix.row_peaks > 0), ~np.isin(of_columns, used)

    @cached_property
    def typical_size(self) -> float:
        return self._size(1.0, *self.polyhedron.plain_sizes)
