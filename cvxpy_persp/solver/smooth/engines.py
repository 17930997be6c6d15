"""Newton's method, our interior engine and Clarabel, in turn, on a continuous program."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.flat import Flat
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.program import Program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.core.symbolic import Symbolic
from cvxpy_persp.engines.interior import plan as plans
from cvxpy_persp.engines.interior.search import FACTORISE
from cvxpy_persp.engines.lowering import Lowered
from cvxpy_persp.engines.selection import CLARABEL
from cvxpy_persp.solver.outcome import Outcome
from cvxpy_persp.solver.smooth import conic, domain
from cvxpy_persp.solver.smooth.newton import DualNewton
from cvxpy_persp.solver.smooth.separable import Separable

_NEARLY = 1e-6  # feasible, in the engine's units
ON_INTERIOR = "it takes smooth terms as they are"


def attempts(program: Program, qp_solver: str, monitor: Monitor) -> Iterator[Outcome]:
    """One that is `optimal` has passed the check. One that is inaccurate may yet be."""
    if qp_solver not in ("interior", CLARABEL) and (outcome := _by_newton(program, monitor)):
        yield outcome
    is_clarabel_first = qp_solver == CLARABEL or (qp_solver == "auto" and not plans.has_kernels())
    if not is_clarabel_first:
        yield _on_interior(program, monitor)
    monitor.note(f"QP engine: {CLARABEL} (on exponential and power cones)")
    x, y = conic.solve(program, monitor)
    yield unproved(program, CLARABEL, monitor, domain.clipped(program, x), y)
    if is_clarabel_first:
        yield _on_interior(program, monitor)


@np.errstate(all="ignore")
def _by_newton(program: Program, monitor: Monitor) -> Outcome | None:
    if (form := Separable.of(program)) is None:
        return None
    monitor.note(f"QP engine: newton ({describe(form)})")
    found = DualNewton(form).solve(monitor)
    return found and unproved(program, "newton", monitor, *found)


def describe(form: Separable) -> str:
    return f"a cost on each variable leaves a system of order {len(form.couplings):,}"


@np.errstate(all="ignore")
def _on_interior(program: Program, monitor: Monitor) -> Outcome:
    monitor.note(f"QP engine: interior ({ON_INTERIOR})")
    symbolic, monomials = Symbolic.of(program), np.ones(1)
    plan = plans.Plan(symbolic, Lowered(Flat(symbolic), monomials), monomials)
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
        has_diverged = not (is_near and peak(it.point[: it.n]) < plans.DIVERGED)
        x = domain.clipped(program, found.x * (math.nan if has_diverged else 1.0))
        return unproved(program, "interior", monitor, x, found.y[1:].copy())
    value, bound = plan.value_and_bound
    if monitor.reports_qps:
        monitor.record(math.nan, program.sense * value, program.sense * bound)
    answer = found.x.copy(), value, bound, found.y[1:].copy()
    outcome = Outcome.of(program, Status.OPTIMAL, "interior", monitor, *answer)
    return replace(
        outcome, result=replace(outcome.result, residuals=found.residuals), is_checked=True
    )


@np.errstate(all="ignore")
def unproved(program: Program, engine: str, monitor: Monitor, x: Floats, y: Floats) -> Outcome:
    x, status = program.completed(x), Status.LIMIT if monitor.must_stop else Status.INACCURATE
    value = float(program.c @ x) + program.offset
    return Outcome.of(program, status, engine, monitor, x, value, multipliers=y)
