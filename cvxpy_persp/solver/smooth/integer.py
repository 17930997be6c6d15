"""Smooth terms beside integers, by Duran and Grossmann's outer approximation.

The tree solves the relaxation by tangents, which gives a bound and an assignment of the integers.
The continuous program with that assignment gives a feasible point, and new tangents.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from cvxpy_persp.core import debug, tolerances
from cvxpy_persp.core.affine import Affine, stack
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Status
from cvxpy_persp.presolve.presolver import presolve
from cvxpy_persp.presolve.program import Program
from cvxpy_persp.solver.last_check import Point
from cvxpy_persp.solver.outcome import Outcome
from cvxpy_persp.solver.program_solver import ProgramSolver
from cvxpy_persp.solver.smooth import continuous
from cvxpy_persp.solver.smooth.tangents import Tangents
from cvxpy_persp.solver.verdict import tolerance_of

_SHARE = 0.5  # of the gap that is allowed, for the tree. The tangents get the rest
_MOST_VISITS = 8  # to one assignment that no single row can exclude


@np.errstate(all="ignore")
def solve(program: Program, options: Options, monitor: Monitor, start: Floats | None) -> Outcome:
    monitor.reports_qps = False
    search = _Search(program, options, monitor)
    try:
        with debug.suspended():
            status = search.run(start)
    except KeyboardInterrupt:
        monitor.interrupt()
        status = Status.LIMIT
    x = None if status == Status.UNBOUNDED else search.best
    return Outcome.of(program, status, search.engine, monitor, x, search.value, search.bound)


class _Search:
    def __init__(self, program: Program, options: Options, monitor: Monitor) -> None:
        self._program, self._options, self._monitor = program, options, monitor
        self.best: Floats | None = None
        self.value, self.bound, self.engine = math.inf, -math.inf, "interior"
        self._visits: dict[bytes, int] = {}
        self._excluded: list[Affine] = []
        self._rounding = 0.0  # of the objective

    def run(self, start: Floats | None) -> Status:
        program, monitor = self._program, self._monitor
        if start is not None and program.rows.allows_integers(start):
            with contextlib.suppress(NumericalError):
                self._complete(start)
        root = self._solve_continuous(program)
        if root.status == Status.UNBOUNDED:
            status = _Search(program.without_objective(), self._options, monitor).run(start)
            return Status.UNBOUNDED if status == Status.OPTIMAL else status
        if root.x is None or root.status == Status.LIMIT:
            return root.status
        self.bound = program.sense * root.stats.bound
        tangents, self._rounding = Tangents(program, root.x), _rounding(program, root.x)
        while not self._is_closed():
            if monitor.must_stop or monitor.nodes >= self._options.node_limit:
                return Status.LIMIT
            found = self._solve_relaxation(tangents.relaxation)
            self.engine = found.stats.qp_solver
            if found.status == Status.INFEASIBLE and self.best is None:
                return Status.INFEASIBLE
            self.bound = max(self.bound, min(program.sense * found.stats.bound, self.value))
            if found.status == Status.UNBOUNDED or (
                found.x is not None and not self._cut_off(found.x[: len(program.c)], tangents)
            ):
                if self.best is None:
                    raise NumericalError("no reliable answer: the tangents make no progress")
                return Status.INACCURATE
            self._report()
        return Status.OPTIMAL

    def _allowed_gap(self) -> float:
        relative = self._options.mip_gap * abs(self.value)
        return max(relative, self._options.mip_abs_gap, self._rounding)

    def _is_closed(self) -> bool:
        return self.best is not None and self.value - self.bound <= self._allowed_gap()

    def _report(self, bound: float = -math.inf) -> None:
        sense, bound = self._program.sense, min(max(self.bound, bound), self.value)
        self._monitor.record(math.nan, sense * self.value, sense * bound)

    def _solve_continuous(self, program: Program) -> Outcome:
        with self._monitor.part() as own:
            return continuous.solve(program.relaxed(), Options(), own)

    def _solve_relaxation(self, relaxation: Program) -> Outcome:
        """Rounding in the tangents could leave it unbounded, but for a floor on its cost."""
        options, costly = self._options, relaxation.c.nonzero()[0]
        floor = np.array([self.bound - self._rounding - relaxation.offset])
        rows = [Affine(floor, 0 * costly, costly, -relaxation.c[costly]), *self._excluded]
        options = replace(
            options,
            mip_gap=_SHARE * options.mip_gap,
            mip_abs_gap=_SHARE * max(options.mip_abs_gap, self._rounding),
            node_limit=options.node_limit - self._monitor.nodes,
        )
        for extra in (rows[1:], rows):
            program = relaxation.with_rows(stack(extra))
            with self._monitor.part(lambda now: self._report(relaxation.sense * now.bound)) as own:
                found = ProgramSolver().solve(program, presolve(program), options, own, self.best)
            if found.status != Status.UNBOUNDED:
                break
        return found

    def _complete(self, x: Floats) -> Outcome:
        """The best point with the integers of x, which becomes the incumbent if it is better."""
        found = self._solve_continuous(_with_integers_fixed(self._program, x))
        if found.x is not None and found.value < self.value:
            if Point(self._program, found.x).is_feasible(tolerance_of(None)):
                self.best, self.value = found.x, found.value
                self._rounding = _rounding(self._program, found.x)
        return found

    def _cut_off(self, x: Floats, tangents: Tangents) -> bool:
        """False if nothing can keep the relaxation from returning to this point."""
        rows, is_decided = self._program.rows, False
        z = x[rows.integer]
        visits = self._visits[z.tobytes()] = self._visits.get(z.tobytes(), 0) + 1
        with contextlib.suppress(NumericalError):
            found = self._complete(x)
            is_decided = found.status in (Status.OPTIMAL, Status.INFEASIBLE)
            if found.x is not None:
                tangents.add_at(found.x)
        tangents.add_at(x)
        is_low, is_high = z == rows.lo[rows.integer], z == rows.hi[rows.integer]
        if is_decided and (is_low | is_high).all() and (visits > 1 or found.x is None):
            # Some integer must leave its bound:  1 - sum |z - present| <= 0.
            sign = 1.0 * is_high - is_low
            self._excluded.append(
                Affine(np.array([1 - sign @ z]), 0 * rows.integer, rows.integer, sign)
            )
        return visits <= _MOST_VISITS


def _rounding(program: Program, x: Floats) -> float:
    """Of the objective: no bound is more accurate, so a smaller gap is none."""
    size = np.abs(program.c) @ np.abs(x)
    return float(tolerances.OPTIMAL * size + tolerances.PRIMAL * np.abs(program.c).max())


def _with_integers_fixed(program: Program, x: Floats) -> Program:
    """A row that is left with one variable becomes its bound too, so that no big M remains."""
    rows, lines = program.rows, program.rows.map.with_blocks_if(lambda block: False).tidied()
    lo, hi, held = rows.lo.copy(), rows.hi.copy(), np.zeros(len(x))
    lo[rows.integer] = hi[rows.integer] = held[rows.integer] = x[rows.integer]
    is_free = ~np.isin(lines.columns, rows.integer)
    row, column, a = lines.rows[is_free], lines.columns[is_free], lines.values[is_free]
    constants = lines.at(held)
    at = (np.bincount(row)[row] == 1) & ~program.is_term[column]
    side, is_equality = -constants[row] / a + 0.0, rows.is_equality[row]
    for end, tighten, is_own in ((hi, np.minimum, a > 0), (lo, np.maximum, a < 0)):
        tighten.at(end, column[at & (is_own | is_equality)], side[at & (is_own | is_equality)])
    is_noise = (lo > hi) & (lo - hi <= tolerances.ROUNDING * np.abs(lo) + tolerances.NOUGHT)
    kept = np.setdiff1d(np.arange(lines.size), row[at])
    rest = Affine(constants, row, column, a).taken(kept)
    lo = np.where(is_noise, hi, lo)
    return replace(
        program, rows=replace(rows, map=rest, is_equality=rows.is_equality[kept], lo=lo, hi=hi)
    )
