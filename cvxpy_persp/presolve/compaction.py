"""What is left in the workspace as a Model, and that Model's solution in the workspace's terms."""

from dataclasses import replace

import numpy as np

from cvxpy_persp.core.affine import Affine, Block
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.column_costs import NO_COSTS, ColumnCosts
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.penalty import Penalty
from cvxpy_persp.core.polyhedron import Polyhedron
from cvxpy_persp.core.program import PLAIN, POWER, SMOOTH, Terms
from cvxpy_persp.core.risks import Risks
from cvxpy_persp.core.solution import Duals
from cvxpy_persp.presolve import matrices, proportional, risk_uses
from cvxpy_persp.presolve.postsolve import PrimalDual
from cvxpy_persp.presolve.workspace import ARGUMENT, AT_MOST, EQUAL, OPERAND, Workspace, one_each


class Compaction:
    """The model's columns are the plain and the smooth ones, and then the epigraph variables.

    Matrices that are equal to those `before` are the same objects, so engines keep their factors.
    """

    def __init__(self, work: Workspace, before: "Compaction | None") -> None:
        self.work, self.uses = work, risk_uses.find(work)
        self.kept: Ints = ((work.kind == PLAIN) | (work.kind >= SMOOTH)).nonzero()[0]
        uses, first_epigraph = self.uses, len(self.kept)
        epigraphs = np.where(
            uses.epigraph_power > 0, first_epigraph + np.cumsum(uses.epigraph_power > 0) - 1, -1
        )
        count = first_epigraph + int(np.count_nonzero(uses.epigraph_power))
        n = max(count, 1)  # a model needs a column, even if it is fixed
        self._place = np.full(work.n, -1)
        self._place[self.kept], self._place[uses.cones] = (
            np.arange(first_epigraph),
            epigraphs[uses.risk],
        )
        self._has_epigraphs = count > first_epigraph
        if before and before.model.n != n:
            before = None

        c, (lo, hi) = np.zeros(n), np.zeros((2, n))
        _, column, value = work.entries_at(work.lines.rows == 0)
        costs = sums(column, value, work.n)
        c[:first_epigraph], lo[:first_epigraph] = costs[self.kept], work.lo[self.kept]
        hi[:first_epigraph], hi[first_epigraph:count] = work.hi[self.kept], np.inf
        polyhedron = self._polyhedron(lo, hi, before)
        self.model: Model = Model(
            c,
            self._risks(n, epigraphs, before),
            polyhedron,
            work.is_integer[self.kept].nonzero()[0],
            self._column_costs(costs),
            offset=float(work.lines.offset[0]),
            sense=work.program.sense,
            smooth=self._smooth_terms(),
        )

    def _smooth_terms(self) -> tuple[Terms, ...]:
        work, found = self.work, []
        self._operands = (work.role == OPERAND).nonzero()[0]
        if len(self._operands):
            bodies, first = self._selected(work.role == OPERAND), 0
            for columns in work.groups(work.kind >= SMOOTH):
                terms, lines = work.terms(columns)
                body, first = bodies.taken(first + np.arange(len(lines))), first + len(lines)
                found.append(replace(terms, columns=self._place[columns], body=body))
        return tuple(found)

    def _selected(self, is_chosen: Flags) -> Affine:
        """These lines, on the model's columns. Kinks and powers are left out."""
        work, number = self.work, np.cumsum(is_chosen) - 1
        row, column, value = work.triplets()
        at = is_chosen[row] & (self._place[column] >= 0)
        row, column, value = number[row[at]], column[at], value[at]
        blocks = []
        for block in work.lines.blocks:
            if (own := is_chosen[block.rows]).any():
                matrix = block.matrix if own.all() else block.matrix[own]
                blocks.append(Block(number[block.rows[own]], self._place[block.columns], matrix))
        part = Affine(work.lines.offset[is_chosen], row, self._place[column], value, tuple(blocks))
        if not self._has_epigraphs:
            return part
        scale = np.ones(work.n)
        scale[self.uses.cones] = self.uses.ratio**self.uses.power
        return replace(part, values=value * scale[column]).tidied()

    def _polyhedron(self, lo: Floats, hi: Floats, before: "Compaction | None") -> Polyhedron:
        role = self.work.role
        is_row = (role == AT_MOST) | (role == EQUAL)
        is_row[self.uses.limits.rows] = False
        self.rows: Ints = is_row.nonzero()[0]
        rows = self._selected(is_row)
        self._linear: Affine = replace(rows, offset=np.zeros(rows.size))
        if before and self._linear.equals(before._linear):
            matrix = before.model.polyhedron.matrix
        else:
            matrix = matrices.as_row_matrix(rows, len(lo))
        row_hi = 0.0 - rows.offset
        row_lo = np.where(role[is_row] == EQUAL, row_hi, -np.inf)
        # Presolve has dropped the empty rows that hold. Crossed sides need no engine to refute.
        impossible = np.isinf(row_hi) | (self.work.counts[is_row] == 0)
        row_lo[impossible], row_hi[impossible] = 1.0, 0.0
        return Polyhedron(matrix, row_lo, row_hi, lo, hi)

    def _risks(self, n: int, epigraphs: Ints, before: "Compaction | None") -> Risks:
        work, uses = self.work, self.uses
        risk_of = np.full(work.n + 1, -1)
        risk_of[uses.cones[uses.leaders]] = np.arange(len(epigraphs))
        owner = np.where((work.counts > 0) | (work.lines.offset != 0), risk_of[work.owner], -1)
        body = self._selected(owner >= 0)
        self._body: Affine = replace(body, offset=np.zeros(body.size))
        if before and self._body.equals(before._body):
            risk_map = before.model.risk
            if not np.array_equal(offset := body.offset[risk_map.source_row], risk_map.offset):
                risk_map = replace(risk_map, offset=offset)
        else:
            risk_map = matrices.as_risk_map(body, n)
        self._risk_lines = (owner >= 0).nonzero()[0][risk_map.source_row]
        sigma = np.full(len(epigraphs), np.inf)
        np.minimum.at(sigma, uses.limits.risk, uses.limits.sigma)
        parts = uses.omega, uses.gamma, sigma, epigraphs, np.maximum(uses.epigraph_power, 1)
        if not len(epigraphs):
            return Risks.single(risk_map, Penalty())
        return Risks(risk_map, owner[self._risk_lines], *parts)

    def _column_costs(self, costs: Floats) -> ColumnCosts:
        work = self.work
        if not (work.role == ARGUMENT).any():
            return NO_COSTS
        row, column, value = work.triplets()
        at = np.flatnonzero(work.role[row] == ARGUMENT)
        points = 0.0 - work.lines.offset[row[at]] / value[at]
        order = np.lexsort((points, column[at]))
        at = at[order]
        terms, a = work.owner[row[at]], value[at]
        self._kinks = terms, row[at], a
        power = np.where(work.kind[terms] == POWER, 1.5, 1.0)
        sides = np.array([work.up[terms], work.down[terms]]) * np.abs(a) ** power
        up, down = np.where(a > 0, sides, sides[::-1])
        number = np.full(work.n, -1)
        number[terms] = np.arange(len(terms))
        used = (number[column] >= 0) & (row > 0)
        shares = self.rows.searchsorted(row[used]), number[column[used]], value[used]
        return ColumnCosts(
            self._place[column[at]], points[order], up, down, power, costs[terms], shares
        )

    def expand_point(self, solution: Floats) -> Floats:
        model, uses, x = self.model, self.uses, np.zeros(self.work.n)
        x[self.kept] = solution[: len(self.kept)]
        risks = model.risks.norms(model.risk.residual(solution))
        x[uses.cones] = (uses.ratio * risks[uses.risk]) ** uses.power
        if model.costs.count:
            x[self._kinks[0]] = model.costs.values(solution)
        return x

    def expand_multipliers(self, solution: Floats, duals: Duals, point: PrimalDual) -> None:
        model, work, uses, y = self.model, self.work, self.uses, point.y
        y[0], y[self.rows], y[self._risk_lines] = 1.0, duals.y, duals.u
        y[self._operands] = duals.v
        if len(uses.limits.rows):
            # |u| is the slope of the penalty, plus that of the tightest limit times its multiplier.
            risks, limits = (
                model.risks.priced(duals.epigraph * (model.risks.epigraph >= 0)),
                uses.limits,
            )
            s = risks.norms(risks.map.residual(solution))
            excess = np.maximum(risks.norms(duals.u) - risks.slopes(s), 0.0)
            at = np.flatnonzero((limits.sigma == risks.sigma[limits.risk]) & (limits.slope > 0))
            at = one_each(limits.risk, at)
            y[limits.rows[at]] = excess[limits.risk[at]] / limits.slope[at]
        if model.costs.count:
            p, wanted = model.polyhedron, np.zeros(model.n)
            wanted[: len(self.kept)] = -point.reduced_costs(work.lines)[self.kept]
            _, lines, coefficients = self._kinks
            slopes, _ = model.costs.subgradient(solution, duals.y, wanted, p.lo, p.hi)
            y[lines] = slopes / coefficients
        if len(uses.leaders) < len(uses.cones):
            leader = uses.leaders[uses.risk]
            parts = uses.cones, leader, uses.ratio, uses.power
            proportional.Sharing(work.lines, work.owner, *parts).restore_multipliers(point)
