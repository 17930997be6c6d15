"""The best ratio of a gain to a risk, by Dinkelbach's iteration.

No point has a ratio above Ω if and only if the least of  risk - gain / Ω  is nonnegative. That is
a mean-risk model. A point at which it is negative has a better ratio, which becomes the next Ω.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from cvxpy_persp.check.verdict import AS_GIVEN, judge
from cvxpy_persp.core import debug
from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NoBestRatioError, NumericalError, PerspectiveError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import POWER, Program, Ratio
from cvxpy_persp.core.solution import Status
from cvxpy_persp.solver.fixing import with_integers_fixed, without_big_m
from cvxpy_persp.solver.outcome import Outcome, Solve

_MAX_ROUNDS = 100
_LEAST_GAP, _LEAST_IN_TREE = 1e-9, 2e-7  # relative
_CANCELLED = 1e-12  # of the terms of a gain or a risk: less is zero
_TREE_GAP = 0.5  # only the sign of its bound matters, and a better point need not be the best
_WIDER, _MOST_CAPS = 100.0, 4  # from one cap on the risk to the next
_INSIDE = 0.999  # of the gap that was asked for
_NO_RISK = "a positive gain can be had at no risk, so the ratio has no limit"


def solve(
    program: Program, solver: Solve, options: Options, monitor: Monitor, start: Floats | None
) -> Outcome:
    """`solver` takes programs that have no ratio."""
    monitor.note("The objective is a ratio. Each line is for one solve of  risk - gain / ratio.")
    monitor.reports_qps = not len(program.rows.integer)
    search = _Search(program, solver, options, monitor)
    try:
        with debug.suspended(), np.errstate(all="ignore"):
            status = search.run(start)
    except KeyboardInterrupt:
        monitor.interrupt()
        status = Status.LIMIT
    duals = search.multipliers if status in (Status.OPTIMAL, Status.INFEASIBLE) else None
    if duals is not None and search.has_sign_row:
        duals = np.delete(duals, program.rows.map.size)
    x = None if status == Status.INFEASIBLE else search.best
    answer = x, search.cost(search.ratio), search.cost(search.bound), duals
    outcome = Outcome.of(program, status, search.engine, monitor, *answer)
    return replace(outcome, stats=replace(outcome.stats, algorithm=options.algorithm))


class _Search:
    def __init__(self, program: Program, solver: Solve, options: Options, monitor: Monitor) -> None:
        assert program.ratio is not None
        self._program = self._written = replace(program, ratio=None)
        self._form = program.ratio
        self._solver, self._options, self._monitor = solver, options, monitor
        self.best: Floats | None = None
        self.multipliers: Floats | None = None
        self.ratio, self.bound, self.engine = 0.0, math.inf, "simplex"
        self._least_risk, self._caps = 0.0, 0
        self._risk = 0.0  # at the best point, or at that of the search that this one serves
        self._start: Floats | None = None
        self.has_sign_row = False  # whether a last row keeps out the points that do not count

    def cost(self, ratio: float) -> float:
        """The objective that is minimised."""
        with np.errstate(divide="ignore"):
            own = 1 / np.float64(ratio) if self._form.is_inverted else -ratio
        return float(self._form.constant + own)

    def run(self, start: Floats | None) -> Status:
        options, omega = self._options, 1.0
        integer, self._start = self._program.rows.integer, start
        is_limited = min(options.time_limit, options.node_limit) < math.inf or options.callback
        if not self._form.is_nonnegative or (len(integer) and is_limited):
            self._find_least_risk()
        if len(integer):
            if start is not None and self._program.rows.allows_integers(start):
                self._polish(start, omega)
            relaxation = self._climb_aside(without_big_m(self._program), omega)
            if relaxation.ratio:  # or else its gains may all have passed for rounding
                self.bound, omega = relaxation.bound, relaxation.ratio
        return self._climb(omega)

    def _climb(self, omega: float) -> Status:
        """From this Ω, or from the best point if there is one. At Ω = 0 the gain is maximised."""
        monitor, has_integers = self._monitor, len(self._program.rows.integer) > 0
        for _ in range(_MAX_ROUNDS):
            if self._is_closed():
                return Status.OPTIMAL
            omega = self._target() if self.ratio else omega
            found = self._solve_at(omega, self._program)
            if is_capped := found.status == Status.UNBOUNDED:
                found = self._solve_under_cap(omega)
            elif omega and self._least_risk:  # risk - gain / Ω >= least, for every point
                least = min(self._program.sense * found.stats.bound, 0.0)
                self.bound = min(self.bound, omega * (1 - least / self._least_risk))
            if found.x is None:
                if found.status == Status.INFEASIBLE and self.has_sign_row:
                    return self._when_none_counts()
                self.multipliers = found.multipliers
                return found.status
            is_sure = found.status != Status.INACCURATE or self._is_feasible(found.x)
            if is_sure and self._offer(found.x) and has_integers and self.ratio < math.inf:
                self._polish(found.x, self.ratio)
            has_passed = self.ratio > omega
            if found.status == Status.OPTIMAL and omega and not (is_capped or has_passed):
                self._note_proof(omega, found)
            self._report()
            if self.ratio == math.inf:
                return Status.OPTIMAL
            if found.status == Status.LIMIT or monitor.must_stop:
                return Status.OPTIMAL if self._is_closed() else Status.LIMIT
            if found.status == Status.INACCURATE and self.ratio and not has_passed:
                return Status.INACCURATE
            if not (self.ratio or omega or is_sure):
                raise NumericalError("no reliable answer: no point with a positive gain was found")
            if not (self.ratio or omega):
                return self._climb_turned_over()
            omega = 0.0
        raise NumericalError("the ratio did not converge")

    def _when_none_counts(self) -> Status:
        """No point meets the sign row, which may or may not be its fault."""
        with self._monitor.part() as own:
            found = self._solver(self._written.without_objective(), self._options, own, None)
        if found.x is not None:
            part = "denominator" if self._has_affine_risk else "gain"
            raise NoBestRatioError(f"no feasible point has a positive {part}, so no ratio is best")
        self.has_sign_row, self.multipliers = False, found.multipliers
        return found.status

    @property
    def _has_affine_risk(self) -> bool:
        return not (self._form.is_inverted or self._form.d[self._program.is_term].any())

    def _climb_turned_over(self) -> Status:
        """With no positive gain, and an affine risk, this is a cost over a gain after all."""
        program, form = self._program, self._form
        if not self._has_affine_risk:
            raise NoBestRatioError("no feasible point has a positive gain, so no ratio is best")
        self._program = replace(program, c=-form.d, offset=-form.offset)
        self._form = Ratio(program.c, program.offset, form.constant, True, True)
        self._least_risk, self._caps = 0.0, 0
        self.bound = math.inf
        return self._climb(1.0)

    def _is_closed(self) -> bool:
        return self.ratio > 0 and self.bound <= self._target()

    def _target(self) -> float:
        """The highest ratio that is within the allowed gap of the best."""
        options, cost, gap = self._options, self.cost(self.ratio), 0.0
        if has_integers := len(self._program.rows.integer) > 0:
            gap = _INSIDE * max(options.mip_gap * abs(cost), options.mip_abs_gap)
        if self._form.is_inverted:
            gap = gap * self.ratio**2 / max(1 - gap * self.ratio, 0.5)
        return self.ratio + max(gap, (_LEAST_IN_TREE if has_integers else _LEAST_GAP) * self.ratio)

    def _note_proof(self, omega: float, found: Outcome) -> None:
        """The subproblem's objective has the gradient of the ratio's, but for a factor."""
        self.bound = min(self.bound, omega)
        if self.best is not None and found.multipliers is not None:
            gain, risk = self._parts(self.best)
            scale = 1 / gain if self._form.is_inverted else self.ratio / risk
            self.multipliers = scale * found.multipliers

    def _solve_at(self, omega: float, program: Program) -> Outcome:
        form, monitor, options = self._form, self._monitor, self._options
        lift = 0.0
        if omega:
            c, offset = form.d + program.c / omega, form.offset + program.offset / omega
            # Near the best ratio the two parts cancel. Its gap is then judged beside one of them.
            lift = 0.0 if len(program.rows.integer) else self._risk
            program = replace(program, c=c, offset=offset + lift)
        nodes = max(options.node_limit - monitor.nodes, 0)
        options = replace(options, mip_gap=_TREE_GAP, mip_abs_gap=0.0, node_limit=nodes)
        with monitor.part(lambda _: self._report()) as own:
            found = self._solver(program, options, own, self._start)
        self.engine, bound = found.stats.qp_solver, found.stats.bound - program.sense * lift
        return replace(found, value=found.value - lift, stats=replace(found.stats, bound=bound))

    def _solve_under_cap(self, omega: float) -> Outcome:
        """The gain outruns Ω times the risk along a ray, and a cap on the risk ends that ray."""
        if not self._caps:
            self._find_least_risk()
        elif self._caps == _MOST_CAPS:
            raise NoBestRatioError(
                f"the ratio nears {self.ratio:.6g} only as the variables grow without end, so no "
                "point is best. Give them bounds"
            )
        cap = _WIDER**self._caps * (10 * self._least_risk or 1.0)
        row = Affine.of_row(self._form.d, self._form.offset - cap)
        found, self._caps = self._solve_at(omega, self._program.with_rows(row)), self._caps + 1
        if found.status == Status.UNBOUNDED:
            raise NoBestRatioError(_NO_RISK)
        if found.status == Status.INFEASIBLE:  # the integers need more risk than their relaxation
            return self._solve_under_cap(omega)
        return found

    def _find_least_risk(self) -> None:
        """It must not be negative at a point that counts. The easiest proof of that is taken."""
        least = self._least_risk_of(without_big_m(self._program))
        if least < 0 and not self.has_sign_row:
            self._add_sign_row()
            least = 0.0 if self._has_affine_risk else self._least_risk_of(self._program.relaxed())
        if least < 0 and len(self._program.rows.integer):
            least = self._least_risk_of(self._program)
        if least < 0 and not self._has_affine_risk:
            part = "numerator" if self._form.is_inverted else "denominator"
            raise NoBestRatioError(
                f"the ratio's {part} can be negative where the gain is not. Keep it positive"
            )
        self._least_risk = max(least, 0.0)

    def _least_risk_of(self, program: Program) -> float:
        """A bound if it is positive, and zero where nothing more is known."""
        program = replace(program, c=self._form.d, offset=self._form.offset)
        with self._monitor.part() as own:
            found = self._solver(program, Options(threads=1), own, None)
        if found.x is None:
            return -math.inf if found.status == Status.UNBOUNDED else 0.0
        zero, bound = self._zeros(found.x)[1], program.sense * found.stats.bound
        return found.value if found.value < -zero else bound if bound > zero else 0.0

    def _add_sign_row(self) -> None:
        """Only points with a positive denominator count, and for a convex risk a positive gain."""
        program, form = self._program, self._form
        row, offset = (
            (-form.d, -form.offset) if self._has_affine_risk else (program.c, program.offset)
        )
        self._program, self.has_sign_row = program.with_rows(Affine.of_row(row, offset)), True

    def _climb_aside(self, program: Program, omega: float) -> "_Search":
        """On a relaxation or a restriction, whose troubles need not be the model's."""
        with self._monitor.part() as own, contextlib.suppress(PerspectiveError):
            search = _Search(replace(program, ratio=self._form), self._solver, Options(), own)
            search._risk = self._risk
            search._climb(omega)
        return search

    def _polish(self, x: Floats, omega: float) -> None:
        """The best ratio with these integers, which spares the tree one round."""
        fixed = with_integers_fixed(self._program, x[: len(self._program.c)])
        best = self._climb_aside(fixed, omega).best
        if best is not None and self._is_feasible(best):
            self._offer(best)

    def _is_feasible(self, x: Floats) -> bool:
        return judge(self._program, x, effort=AS_GIVEN).is_feasible()

    def _parts(self, x: Floats) -> tuple[float, float]:
        """The gain and the risk."""
        program, form = self._program, self._form
        return -float(program.c @ x + program.offset), float(form.d @ x + form.offset)

    def _zeros(self, x: Floats) -> tuple[float, float]:
        """A gain and a risk that are no more than rounding. Their ratio means nothing."""
        program, sizes = self._program, np.abs(x[: len(self._program.c)])
        gain = np.abs(program.c) @ sizes  # rounding in a penalty's body can only lower it
        for terms in program.terms:  # one that is not zero may be what rounding left of its body
            body = terms.body.magnitudes(sizes) + np.abs(terms.body.offset)
            most = terms.of_body(_CANCELLED * body) / _CANCELLED if terms.kind <= POWER else 0.0
            sizes[terms.columns] += most * (sizes[terms.columns] > 0)
        return _CANCELLED * float(gain), _CANCELLED * float(np.abs(self._form.d) @ sizes)

    def _offer(self, x: Floats) -> bool:
        """Whether this point has become the best."""
        x = judge(self._program, x, effort=AS_GIVEN).x
        (gain, risk), (no_gain, no_risk) = self._parts(x), self._zeros(x)
        if gain <= no_gain or gain < self.ratio * risk:
            return False
        if risk <= no_risk and not self._form.is_inverted:
            raise NoBestRatioError(_NO_RISK)
        self._start, self.best, self._risk = x, x, risk
        self.ratio = gain / risk if risk > no_risk else math.inf
        return True

    def _report(self) -> None:
        sense, value = self._program.sense, self.cost(self.ratio) if self.ratio else math.inf
        self._monitor.record(
            math.nan, sense * value, sense * self.cost(max(self.bound, self.ratio))
        )
