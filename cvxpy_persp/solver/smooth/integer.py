"""Smooth terms beside integers, by Duran and Grossmann's outer approximation.

The tree solves the relaxation by tangents, which gives a bound and an assignment of the integers.
The continuous program with that assignment gives a feasible point, and new tangents.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from cvxpy_persp.check.verdict import judge
from cvxpy_persp.core import debug, tolerances
from cvxpy_persp.core.affine import Affine, stack
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import Program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.solver.fixing import with_integers_fixed, without_big_m
from cvxpy_persp.solver.outcome import Outcome, Solve
from cvxpy_persp.solver.smooth.tangents import Tangents

_SHARE = 0.5  # of the gap that is allowed, for the tree. The tangents get the rest
_FINEST = 8 * tolerances.OPTIMAL  # relative: the tree and the subproblem each leave some
_LEAST_SIZE = 1e-3  # of the least cost, for an objective whose terms are all zero


@np.errstate(all="ignore")
def solve(
    program: Program, solver: Solve, options: Options, monitor: Monitor, start: Floats | None
) -> Outcome:
    monitor.reports_qps = False
    search = _Search(program, solver, options, monitor)
    try:
        with debug.suspended():
            status = search.run(start)
    except KeyboardInterrupt:
        monitor.interrupt()
        status = Status.LIMIT
    x = None if status == Status.UNBOUNDED else search.best
    found = Outcome.of(program, status, search.engine, monitor, x, search.value, search.bound)
    return replace(found, is_checked=True)  # as each of its solves was


class _Search:
    def __init__(self, program: Program, solver: Solve, options: Options, monitor: Monitor) -> None:
        self._solver = solver
        self._program, self._options, self._monitor = program, options, monitor
        self.best: Floats | None = None
        self.value, self.bound, self.engine = math.inf, -math.inf, "interior"
        self._completed: dict[bytes, Outcome | None] = {}  # by assignment
        self._excluded: list[Affine] = []
        self._size = 0.0  # of the objective's terms

    def run(self, start: Floats | None) -> Status:
        program, monitor = self._program, self._monitor
        if start is not None and program.rows.allows_integers(start):
            self._complete(start)
        x = np.zeros(len(program.c))
        with contextlib.suppress(NumericalError):  # tangents elsewhere will do
            root = self._solve_continuous(without_big_m(program))
            if root.status == Status.UNBOUNDED:
                root = self._solve_continuous(program.relaxed())
            if root.status == Status.UNBOUNDED:
                status = _Search(
                    program.without_objective(), self._solver, self._options, monitor
                ).run(start)
                return Status.UNBOUNDED if status == Status.OPTIMAL else status
            if root.x is None or root.status == Status.LIMIT:
                return root.status
            x, self.bound = root.x, program.sense * root.stats.bound
        tangents, self._size = Tangents(program, x), self._size or _size(program, x)
        while not self._is_closed():
            if monitor.must_stop or monitor.nodes >= self._options.node_limit:
                return Status.LIMIT
            found = self._solve_relaxation(tangents.relaxation)
            self.engine = found.stats.qp_solver
            if found.status == Status.INFEASIBLE and self.best is None:
                return Status.INFEASIBLE
            self.bound = max(self.bound, min(program.sense * found.stats.bound, self.value))
            is_stuck = found.status == Status.UNBOUNDED
            if found.x is not None:
                is_stuck = not self._cut_off(found.x[: len(program.c)], tangents)
            if is_stuck and found.status != Status.LIMIT and not self._is_closed():
                if self.best is not None:
                    return Status.INACCURATE
                raise NumericalError("no reliable answer: the tangents make no progress")
            self._report()
            if found.status == Status.LIMIT and not self._is_closed():
                return Status.LIMIT
        return Status.OPTIMAL

    def _least_gap(self) -> float:
        """What is allowed whatever the relative gap is. No constant can widen it."""
        finest = _FINEST * min(abs(self.value), self._size)
        return max(self._options.mip_abs_gap, finest, tolerances.NODE_GAP * self._size)

    def _is_closed(self) -> bool:
        if self.best is None:
            return False
        if self.value - self.bound <= tolerances.NODE_GAP * self._size:
            self.bound = self.value  # only rounding sets them apart
        allowed = max(self._options.mip_gap * abs(self.value), self._least_gap())
        return self.value - self.bound <= allowed

    def _report(self, bound: float = -math.inf) -> None:
        sense, bound = self._program.sense, min(max(self.bound, bound), self.value)
        self._monitor.record(math.nan, sense * self.value, sense * bound)

    def _solve_continuous(self, program: Program) -> Outcome:
        with self._monitor.part() as own:
            return self._solver(program, Options(), own, None)

    def _solve_relaxation(self, relaxation: Program) -> Outcome:
        """Rounding in the tangents could leave it unbounded, but for a floor on its cost."""
        options, costly = self._options, relaxation.c.nonzero()[0]
        floor = np.array([self.bound - tolerances.OPTIMAL * self._size - relaxation.offset])
        rows = [Affine(floor, 0 * costly, costly, -relaxation.c[costly]), *self._excluded]
        options = replace(
            options,
            mip_gap=_SHARE * options.mip_gap,
            mip_abs_gap=_SHARE * options.mip_abs_gap,
            node_limit=options.node_limit - self._monitor.nodes,
        )
        for extra in (rows[1:], rows):
            program = relaxation.with_rows(stack(extra))
            with self._monitor.part(lambda now: self._report(relaxation.sense * now.bound)) as own:
                found = self._solver(program, options, own, self.best)
            if found.status != Status.UNBOUNDED:
                break
        return found

    def _offer(self, x: Floats, is_checked: bool = False) -> None:
        point = judge(self._program, x)
        if point.value < self.value and (is_checked or point.is_feasible()):
            self.best, self.value, self._size = point.x, point.value, _size(self._program, point.x)

    def _complete(self, x: Floats) -> Outcome | None:
        """The best point with the integers of x, if the engines find out."""
        with contextlib.suppress(NumericalError):
            found = self._solve_continuous(with_integers_fixed(self._program, x))
            if found.x is not None:
                self._offer(found.x, found.status == Status.OPTIMAL)
            return found
        return None

    def _cut_off(self, x: Floats, tangents: Tangents) -> bool:
        """False if nothing can keep the relaxation from returning to this point."""
        rows, z = self._program.rows, x[self._program.rows.integer]
        is_new = z.tobytes() not in self._completed
        if is_new:
            self._completed[z.tobytes()] = self._complete(x)
        found = self._completed[z.tobytes()]
        has_cut = is_new and found is not None and found.x is not None and tangents.add_at(found.x)
        if found is None or found.status != Status.OPTIMAL:
            self._offer(x)
        is_decided = found is not None and found.status in (Status.OPTIMAL, Status.INFEASIBLE)
        is_low, is_high = z == rows.lo[rows.integer], z == rows.hi[rows.integer]
        if is_decided and (is_low | is_high).all() and not has_cut:
            # Some integer must leave its bound:  1 - sum |z - present| <= 0.
            sign, has_cut = 1.0 * is_high - is_low, True
            row = Affine(np.array([1 - sign @ z]), 0 * rows.integer, rows.integer, sign)
            self._excluded.append(row)
        return tangents.add_at(x) or has_cut or is_new


def _size(program: Program, x: Floats) -> float:
    cost = np.abs(program.c)
    x = x.copy()
    x[program.rows.integer] = np.minimum(np.abs(x[program.rows.integer]), 1.0)  # they are exact
    return float(cost @ np.abs(x) + _LEAST_SIZE * cost[cost > 0].min(initial=cost.max()))
