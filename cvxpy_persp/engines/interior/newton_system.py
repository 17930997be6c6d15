"""The residuals of an iterate, and the Newton step that removes them.

With the slacks and the bounds' duals eliminated, the system is quasi-definite:

    [ curvature + D    G'  ] [dx]        D = sum of dual / slack over a node's bounds, + f''
    [      G          -R   ] [dy]        R = 0, 1 / curvature, 1 / D or W^2, by the kind of row

A bound has  d(dual) = target - weight d(slack),  and a cone  d(slack) = target - W^2 d(dual).
"""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.engines.cone_form import IN_OBJECTIVE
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
def measure(it: Iterate) -> None:
    multiplier, products, t = it.shift, it.residual, it.terms
    clear(multiplier, it.total)
    clear(it.value, it.total)
    for b in range(it.constraints):
        multiplier[it.node[b]] -= it.sign[b] * it.dual[b]
    objective = terms = primal_error = dual_error = 0.0
    for k in range(t.count):
        slope = t.weight[k] * t.scale[k] * t.slope[k]
        if t.row[k] == IN_OBJECTIVE:
            multiplier[t.node[k]] += slope
            objective += t.weight[k] * t.value[k]
            terms += t.weight[k] * (abs(t.value[k]) + abs(t.slope[k] * t.anchor[k]))
        else:  # the row holds the tangent at the anchor
            it.factor.matrix[t.place[k]] = slope
            tangent = t.value[k] + t.slope[k] * (t.shift[k] - t.anchor[k])
            it.value[t.row[k]] += t.weight[k] * tangent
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
        dual_error = max(dual_error, abs(it.residual[j]))
    for i in range(it.n, it.total):
        v = it.value[i] = it.value[i] + products[i] + it.constant[i]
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
    for k in range(t.count):
        t.lag[k] = it.value[t.node[k]] + (t.shift[k] - t.anchor[k]) / t.scale[k]
        primal_error = max(primal_error, abs(t.lag[k]))
    it.gap = dot(it.slack, 0, it.dual, 0, it.constraints)
    it.objective, it.objective_terms = objective, terms
    it.primal_error, it.dual_error = primal_error, dual_error
    if not largest(it.point, it.total) + objective < math.inf:
        it.gap = math.nan


@kernel
def update_scaling(it: Iterate) -> None:
    """That of an interior point."""
    for b in range(it.bounds):
        it.weight[b] = it.dual[b] / it.slack[b]
    for k in range(it.cones):
        cones.update_scaling(it, k)


@kernel
def fill(it: Iterate) -> None:
    """Write the current scaling into the matrix."""
    diagonal, t = it.factor.diagonal, it.terms
    for i in range(it.total):
        diagonal[i] = it.curvature[i] + _ZERO
    for b in range(it.bounds):
        diagonal[it.node[b]] += it.weight[b]
    for k in range(t.count):
        price = 1.0 if t.row[k] == IN_OBJECTIVE else it.point[t.row[k]]
        t.curvature[k] = price * t.weight[k] * t.scale[k] * t.scale[k] * t.chord[k]
        diagonal[t.node[k]] += t.curvature[k]
    for i in range(it.total):
        if it.kind[i] == IDLE:
            diagonal[i] = math.inf
        elif it.kind[i] != COLUMN:
            diagonal[i] = -_ZERO if it.kind[i] == EQUALITY else -1.0 / diagonal[i]
    for k in range(it.cones):
        cones.write_scaling(it, k)


@kernel
def find_step(it: Iterate, tolerance: float) -> None:
    """For the current target. The step of the point is the factor's solution."""
    f, shift = it.factor, it.shift
    # A bounded node's multiplier changes by  D dv + shift.
    clear(shift, it.total)
    for b in range(it.bounds):
        pull = it.target[b] - it.weight[b] * it.slack_residual[b]
        shift[it.node[b]] -= it.sign[b] * pull
    for k in range(it.terms.count):
        shift[it.terms.node[k]] += it.terms.curvature[k] * it.terms.lag[k]
    for j in range(it.n):
        f.right[j] = -it.residual[j] - shift[j]
    for i in range(it.n, it.total):
        f.right[i] = shift[i] * f.diagonal[i] if it.kind[i] == BOUNDED else -it.residual[i]
    for b in range(it.bounds, it.constraints):
        f.right[it.node[b]] = it.target[b] - it.slack_residual[b]
    it.solve_error = solves.solve(f, tolerance)
    for b in range(it.bounds):
        it.slack_step[b] = it.sign[b] * change(it, it.node[b]) + it.slack_residual[b]
        it.dual_step[b] = it.target[b] - it.weight[b] * it.slack_step[b]
    for k in range(it.cones):
        cones.read_step(it, k)


@kernel
def change(it: Iterate, i: int) -> float:
    """Of the value of a column or a bounded row, along the step."""
    f = it.factor
    return f.solution[i] if i < it.n else (it.shift[i] - f.solution[i]) * f.diagonal[i]
