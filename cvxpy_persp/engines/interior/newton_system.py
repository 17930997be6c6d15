"""The residuals of an iterate, and the Newton step that removes them.

With the slacks and the bounds' duals eliminated, the system is quasi-definite:

    [ curvature + D    G'  ] [dx]        D = sum of dual / slack over a node's bounds
    [      G          -R   ] [dy]        R = 0, 1 / curvature, 1 / D or W^2, by the kind of row

A bound has  d(dual) = target - weight d(slack),  and a cone  d(slack) = target - W^2 d(dual).
"""

import math

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.engines.interior import cones
from cvxpy_persp.engines.interior.iterate import (
    BOUNDED,
    COLUMN,
    CURVED,
    EQUALITY,
    IDLE,
    Iterate,
)
from cvxpy_persp.linalg.ldl import solves
from cvxpy_persp.linalg.vectors import clear, dot, largest

_ZERO = 1e-300  # a diagonal entry of zero, with a sign


@kernel
def _dual_error(it: Iterate, j: int) -> float:
    """A cost a x^1.5 makes up for a wrong slope r within about x + (r / a)^2 of zero.

    That is all the error can lose, and near zero r itself falls only as the gap's cube root.
    """
    r, a = abs(it.residual[j]), it.column_power[j]
    return r * min(abs(it.point[j]) + (r / a) ** 2, 1.0) if a > r else r


@entry
def measure(it: Iterate) -> None:
    multiplier, products = it.shift, it.residual
    clear(multiplier, it.total)
    for b in range(it.constraints):
        multiplier[it.node[b]] -= it.sign[b] * it.dual[b]
    objective = terms = primal_error = dual_error = 0.0
    for b in range(0 if it.is_linear else it.bounds):
        slope = 1.5 * it.power_cost[b] * math.sqrt(it.slack[b])
        multiplier[it.node[b]] += slope
        objective += slope * it.slack[b] / 1.5
    for i in range(it.n, it.total):
        if it.kind[i] >= BOUNDED:
            it.point[i] = multiplier[i]
    solves.multiply_edges(it.factor, it.point, products)
    for j in range(it.n):
        x = it.value[j] = it.point[j]
        gradient = it.constant[j] + it.curvature[j] * x + products[j] + multiplier[j]
        it.residual[j] = gradient if it.kind[j] == COLUMN else 0.0
        cost = (it.constant[j] + it.curvature[j] * x / 2) * x
        objective, terms = objective + cost, terms + abs(cost)
        dual_error = max(dual_error, _dual_error(it, j))
    for i in range(it.n, it.total):
        v = it.value[i] = products[i] + it.constant[i]
        it.residual[i] = 0.0
        if it.kind[i] == EQUALITY:
            it.residual[i] = v - it.equal_to[i]
        elif it.kind[i] == CURVED:
            it.residual[i] = v - it.point[i] / it.curvature[i]
            objective += it.curvature[i] * v * v / 2
        primal_error = max(primal_error, abs(it.residual[i]))
    for b in range(it.constraints):
        missing = it.slack_residual[b] = (
            it.sign[b] * (it.value[it.node[b]] - it.side[b]) - it.slack[b]
        )
        primal_error = max(primal_error, abs(missing) / (1.0 + abs(it.side[b])))
    it.gap = dot(it.slack, 0, it.dual, 0, it.constraints)
    it.objective, it.objective_terms = objective, terms
    it.primal_error, it.dual_error = primal_error, dual_error
    if not largest(it.point, it.total) + objective < math.inf:
        it.gap = math.nan


@entry
def fill(it: Iterate) -> None:
    """Write the current scaling into the matrix."""
    diagonal = it.factor.diagonal
    for i in range(it.total):
        diagonal[i] = it.curvature[i] + _ZERO
    for b in range(it.bounds):
        it.weight[b] = it.dual[b] / it.slack[b]
        if it.power_cost[b] > 0.0:
            it.bend[b] = 0.75 * it.power_cost[b] / math.sqrt(it.slack[b])
        diagonal[it.node[b]] += it.weight[b] + it.bend[b]
    for i in range(it.total):
        if it.kind[i] == IDLE:
            diagonal[i] = math.inf
        elif it.kind[i] != COLUMN:
            diagonal[i] = -_ZERO if it.kind[i] == EQUALITY else -1.0 / diagonal[i]
    for k in range(it.cones):
        cones.update_scaling(it, k)


@kernel
def find_step(it: Iterate, tolerance: float) -> None:
    """For the current target. The step of the point is the factor's solution."""
    f, shift = it.factor, it.shift
    # A bounded node's multiplier changes by  D dv + shift.
    clear(shift, it.total)
    for b in range(it.bounds):
        pull = it.target[b] - (it.weight[b] + it.bend[b]) * it.slack_residual[b]
        shift[it.node[b]] -= it.sign[b] * pull
    for j in range(it.n):
        f.right[j] = -it.residual[j] - shift[j]
    for i in range(it.n, it.total):
        f.right[i] = shift[i] * f.diagonal[i] if it.kind[i] == BOUNDED else -it.residual[i]
    for b in range(it.bounds, it.constraints):
        f.right[it.node[b]] = it.target[b] - it.slack_residual[b]
    it.solve_error = solves.solve(f, tolerance)
    for b in range(it.bounds):
        i = it.node[b]
        change = f.solution[i] if i < it.n else (shift[i] - f.solution[i]) * f.diagonal[i]
        it.slack_step[b] = it.sign[b] * change + it.slack_residual[b]
        it.dual_step[b] = it.target[b] - it.weight[b] * it.slack_step[b]
    for k in range(it.cones):
        cones.read_step(it, k)
