"""The residuals of an iterate, and the Newton step that removes them.

With the slacks and the bounds' duals eliminated, the system is quasi-definite:

    [ curvature + D    G'  ] [dx]        D = sum of dual / slack over a node's bounds, + f''
    [      G          -R   ] [dy]        R = 0, 1 / curvature, 1 / D or W^2, by the kind of row

A bound has  d(dual) = target - weight d(slack),  and a cone  d(slack) = target - W^2 d(dual).
"""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.engines.cone_form import IN_OBJECTIVE
from cvxpy_persp.engines.interior import cones, smooth_terms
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
        slope, d = t.weight[k] * t.scale[k] * t.slope[k], t.divisor_of[k]
        of_divisor = t.weight[k] * t.intercept[k] * t.divisor_scale[d] if d >= 0 else 0.0
        if t.row[k] == IN_OBJECTIVE:
            multiplier[t.node[k]] += slope
            size = t.weight[k]
            if d >= 0:
                multiplier[t.divisor[d]] += of_divisor
                size *= abs(t.divisor_shift[d] + t.divisor_scale[d] * it.point[t.divisor[d]])
            objective += size * t.value[k]
            terms += size * (abs(t.value[k]) + abs(t.slope[k] * t.anchor[k]))
        else:  # the row holds the tangent at the anchor
            it.factor.matrix[t.place[k]], constant = slope, 1.0
            if d >= 0:
                it.factor.matrix[t.divisor_place[d]], constant = of_divisor, t.divisor_shift[d]
            tangent = t.slope[k] * t.shift[k] + t.intercept[k] * constant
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
    of_slacks = 0.0
    for b in range(it.constraints):
        it.slack_residual[b] = it.sign[b] * (it.value[it.node[b]] - it.side[b]) - it.slack[b]
        of_slacks = max(of_slacks, abs(it.slack_residual[b]) / (1.0 + abs(it.side[b])))
    primal_error = max(primal_error, of_slacks)
    for k in range(t.count):
        smooth_terms.measure_lag(t, k, it.value, of_slacks)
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
        t.curvature[k], d = price * t.weight[k] * t.stretch[k] * t.chord[k], t.divisor_of[k]
        if d < 0:
            diagonal[t.node[k]] += t.curvature[k]
        else:
            diagonal[t.first_node + d] = -1.0 / max(t.curvature[k], _ZERO)
            it.factor.matrix[t.own_place[2 * d]] = t.scale[k] / t.length[d]
            it.factor.matrix[t.own_place[2 * d + 1]] = (
                -t.anchor[k] * t.divisor_scale[d] / t.length[d]
            )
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
        if it.terms.divisor_of[k] < 0:
            shift[it.terms.node[k]] += it.terms.curvature[k] * it.terms.lag[k]
        else:
            f.right[it.terms.first_node + it.terms.divisor_of[k]] = -it.terms.lag[k]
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


@kernel
def step_of_argument(it: Iterate, k: int) -> float:
    """From the anchor of a smooth term. Under a vast curvature only the multiplier knows it."""
    t, f, d = it.terms, it.factor, it.terms.divisor_of[k]
    if d < 0:
        return t.scale[k] * (change(it, t.node[k]) + t.lag[k])
    lag = t.lag[k] + f.matrix[t.own_place[2 * d]] * f.solution[t.node[k]]
    lag += f.matrix[t.own_place[2 * d + 1]] * f.solution[t.divisor[d]]
    if t.curvature[k] > 1.0:
        lag = f.solution[t.first_node + d] / t.curvature[k]
    return lag * t.stretch[k] / t.length[d]
