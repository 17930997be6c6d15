"""The first point, and Mehrotra's predictor and corrector from there."""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.engines.cone_form import IN_OBJECTIVE
from cvxpy_persp.engines.interior import cones, newton_system, smooth_terms
from cvxpy_persp.engines.interior.iterate import Iterate
from cvxpy_persp.linalg.vectors import add_multiple, clear, copy

_TO_BOUNDARY = 0.99
_FAR = 1e3  # a slack this many times the typical one belongs to a bound that stands for infinity
_LEAST_USUAL = 1e-4  # slack or dual at the start, in units where the data are about one
_SOLVE_ERROR = 1e-3  # of a step's equations, beside what the step sets out to remove


@kernel
def prepare_start(it: Iterate) -> None:
    """Slacks and duals of one, but for far bounds, which must not pull the first step to them."""
    clear(it.point, it.total)
    copy(it.point, 0, it.origin, 0, it.n)
    clear(it.slack, it.constraints)
    clear(it.dual, it.constraints)
    for k in range(it.terms.count):
        node = it.terms.node[k]
        smooth_terms.start(it.terms, k, it.constant[node] if node >= it.n else 0.0)
    for b in range(it.bounds):
        it.slack[b] = max(-it.sign[b] * it.side[b], 1.0)
        it.dual[b] = 1.0 / it.slack[b]
    for k in range(it.cones):
        it.slack[it.cone_start[k]] = it.dual[it.cone_start[k]] = 1.0
    newton_system.update_scaling(it)


@kernel
def start(it: Iterate) -> None:
    """Take a whole Newton step, which meets the equations, and then move back into the cones."""
    for b in range(it.constraints):
        it.target[b] = -(it.dual[b] if b < it.bounds else it.slack[b])
    newton_system.find_step(it, _SOLVE_ERROR**2)
    move(it, 1.0, 1.0)
    it.usual_slack, it.usual_dual = _usual_size(it, it.slack), _usual_size(it, it.dual)
    recentre(it, 1.0)


@kernel
def _usual_size(it: Iterate, v: Floats) -> float:
    total, count = 0.0, 0
    for b in range(it.bounds):
        if -it.sign[b] * it.side[b] < _FAR:
            total, count = total + v[b] * v[b], count + 1
    for b in range(it.bounds, it.constraints):
        total += v[b] * v[b]
    return max(math.sqrt(total / max(count + it.cones, 1)), _LEAST_USUAL)


@kernel
def recentre(it: Iterate, share: float) -> None:
    """Put every slack and dual at least this share of the typical one inside its cone."""
    slack, dual = share * it.usual_slack, share * it.usual_dual
    for b in range(it.bounds):
        it.slack[b], it.dual[b] = abs(it.slack[b]) + slack, abs(it.dual[b]) + dual
        if it.slack[b] > _FAR * it.usual_slack:
            it.dual[b] = min(it.dual[b], _FAR * it.usual_slack * dual / it.slack[b])
    for k in range(it.cones):
        head, end = it.cone_start[k], it.cone_start[k + 1]
        for v, margin in ((it.slack, slack), (it.dual, dual)):
            tail = math.sqrt(cones.tail_product(v, v, head, end))
            v[head] = max(v[head], tail) + margin + share * tail


@kernel
def _longest(it: Iterate, v: Floats, step: Floats) -> float:
    crowding = 1e-30
    for b in range(it.bounds):
        own = -step[b] / v[b]
        crowding = own if own > crowding else crowding
    for k in range(it.cones):
        crowding = max(crowding, cones.crowding(v, step, it.cone_start[k], it.cone_start[k + 1]))
    return 1.0 / crowding


@kernel
def _lengths(it: Iterate, share: float) -> tuple[float, float]:
    """The primal and the dual one. Curvature ties them together, and many cones do better so."""
    primal = min(share * _longest(it, it.slack, it.slack_step), 1.0)
    dual = min(share * _longest(it, it.dual, it.dual_step), 1.0)
    return (
        (primal, dual) if it.is_linear and it.cones <= 1 else (min(primal, dual), min(primal, dual))
    )


@kernel
def move(it: Iterate, primal: float, dual: float) -> None:
    for k in range(it.terms.count):
        row, price = it.terms.row[k], 1.0
        if row != IN_OBJECTIVE:
            it.terms.price[k] = it.point[row]
            price = it.point[row] + dual * it.factor.solution[row]
        smooth_terms.move(it.terms, k, newton_system.step_of_argument(it, k), primal, price)
    add_multiple(it.point, 0, primal, it.factor.solution, 0, it.n)
    add_multiple(it.point, it.n, dual, it.factor.solution, it.n, it.total - it.n)
    add_multiple(it.slack, 0, primal, it.slack_step, 0, it.constraints)
    add_multiple(it.dual, 0, dual, it.dual_step, 0, it.constraints)


@kernel
def step(it: Iterate) -> float:
    """Returns the step's length."""
    mu = it.gap / max(it.degree, 1.0)
    error = max(min(it.primal_error, it.dual_error), mu)
    for b in range(it.constraints):
        it.target[b] = -(it.dual[b] if b < it.bounds else it.slack[b])
    newton_system.find_step(it, math.inf)
    primal, dual = _lengths(it, 1.0)
    gap = 0.0
    for b in range(it.constraints):
        gap += (it.slack[b] + primal * it.slack_step[b]) * (it.dual[b] + dual * it.dual_step[b])
    mu *= min(max(gap, 0.0) / (it.gap + 1e-300), 1.0) ** 3
    for b in range(it.bounds):
        it.target[b] += (mu - it.slack_step[b] * it.dual_step[b]) / it.slack[b]
    for k in range(it.cones):
        cones.aim_at_centre(it, k, mu * it.cone_weight[k])
    newton_system.find_step(it, _SOLVE_ERROR * error)
    primal, dual = _lengths(it, _TO_BOUNDARY)
    move(it, primal, dual)
    return min(primal, dual)


@kernel
def restore_feasibility(it: Iterate) -> None:
    """Remove what is left of the linear residuals. The last scaling serves as well as a new one."""
    clear(it.target, it.constraints)
    newton_system.find_step(it, 0.0)
    primal, dual = _lengths(it, _TO_BOUNDARY)
    move(it, primal, dual)
