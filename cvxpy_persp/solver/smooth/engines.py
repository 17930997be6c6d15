"""Newton's method, our interior engine and Clarabel, in turn, on a continuous program."""

import math
from collections.abc import Iterator

import numpy as np

from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Status
from cvxpy_persp.engines.interior.search import FACTORISE
from cvxpy_persp.engines.selection import CLARABEL
from cvxpy_persp.presolve.program import Program
from cvxpy_persp.solver.as_read import plan as plans
from cvxpy_persp.solver.as_read.check import DIVERGED
from cvxpy_persp.solver.as_read.flat import Flat
from cvxpy_persp.solver.as_read.lowering import Lowered
from cvxpy_persp.solver.as_read.symbolic import Symbolic
from cvxpy_persp.solver.last_check import Point
from cvxpy_persp.solver.outcome import Outcome
from cvxpy_persp.solver.smooth import conic, domain
from cvxpy_persp.solver.smooth.newton import DualNewton
from cvxpy_persp.solver.smooth.separable import Separable
from cvxpy_persp.solver.typical_sizes import typical_sizes

_NEARLY = 1e-6  # feasible, in the engine's units
ON_INTERIOR = "it takes smooth terms as they are"
# Whether to take the units of the last point, and the margin inside an open domain.
_ON_CLARABEL = ((False, 0.0), (True, 0.0), (True, 1e-9))


def attempts(program: Program, qp_solver: str, monitor: Monitor) -> Iterator[Outcome]:
    """One that is `optimal` has passed the compiled check. One that is inaccurate may yet be."""
    if qp_solver not in ("interior", CLARABEL) and (outcome := _by_newton(program, monitor)):
        yield outcome
    is_clarabel_first = qp_solver == CLARABEL or (qp_solver == "auto" and not plans.has_kernels())
    if not is_clarabel_first:
        yield from _on_interior(program, monitor)
    monitor.note(f"QP engine: {CLARABEL} (on exponential and power cones)")
    x = np.zeros(len(program.c))
    for is_rescaled, margin in _ON_CLARABEL:
        with np.errstate(all="ignore"):
            sizes = typical_sizes(program, np.nan_to_num(x)) if is_rescaled else None
            x, y = conic.solve(program, sizes, margin, monitor)
            outcome = unproved(program, CLARABEL, monitor, domain.clipped(program, x), y)
        yield outcome
    if is_clarabel_first:
        yield from _on_interior(program, monitor)


@np.errstate(all="ignore")
def _by_newton(program: Program, monitor: Monitor) -> Outcome | None:
    if (form := Separable.of(program)) is None:
        return None
    monitor.note(f"QP engine: newton ({describe(form)})")
    found = DualNewton(form).solve(monitor)
    return found and unproved(program, "newton", monitor, *found)


def describe(form: Separable) -> str:
    return f"a cost on each variable leaves a system of order {len(form.couplings):,}"


def _on_interior(program: Program, monitor: Monitor) -> Iterator[Outcome]:
    """In the units of its own equilibration, and then in those that the last check uses."""
    monitor.note(f"QP engine: interior ({ON_INTERIOR})")
    symbolic, monomials = Symbolic.of(program), np.ones(1)
    form = Lowered(Flat(symbolic), monomials)
    for is_natural in (False, True):
        with np.errstate(all="ignore"):
            natural = _natural_units(program, form) if is_natural else None
            outcome = _run(program, plans.Plan(symbolic, form, monomials, natural), monitor)
        yield outcome


def _natural_units(program: Program, form: Lowered) -> Floats:
    sizes = typical_sizes(program, np.zeros(len(program.c)))[form.place[: len(program.c)] >= 0]
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)


def _run(program: Program, plan: plans.Plan, monitor: Monitor) -> Outcome:
    it, found, event = plan.search.it, plan.check, plans.load(plan)
    while event == FACTORISE and (event := plans.advance(plan)) == FACTORISE:
        if monitor.must_stop:
            break
        it.factor.factorise()
        monitor.qps += 1
        if monitor.reports_qps:
            value = it.objective * plan.worth + program.offset
            monitor.record(math.nan, program.sense * value, -program.sense * math.inf)
    if event != plans.SOLVED:
        plans.read_point(plan)
        is_near = it.primal_error < _NEARLY or monitor.must_stop
        has_diverged = not (is_near and peak(it.point[: it.n]) < DIVERGED)
        x = domain.clipped(program, found.x[:-1] * (math.nan if has_diverged else 1.0))
        return unproved(program, "interior", monitor, x, found.y[1:].copy())
    bound = found.value - found.gap
    if monitor.reports_qps:
        monitor.record(math.nan, program.sense * found.value, program.sense * bound)
    answer = found.x[:-1].copy(), found.value, bound, found.y[1:].copy()
    return Outcome.of(program, Status.OPTIMAL, "interior", monitor, *answer)


def unproved(program: Program, engine: str, monitor: Monitor, x: Floats, y: Floats) -> Outcome:
    point, status = Point(program, x), Status.LIMIT if monitor.must_stop else Status.INACCURATE
    y = y if program.c.any() else np.zeros(len(y))  # with no cost, any feasible point is optimal
    return Outcome.of(program, status, engine, monitor, point.x, point.value, multipliers=y)
