"""K and its right sides, scaled, and a solve whose residual is checked."""

import math

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.program import NORM, PERSPECTIVE
from cvxpy_persp.core.tolerances import ROUNDING
from cvxpy_persp.linalg.compressed import gather
from cvxpy_persp.linalg.ldl import solves
from cvxpy_persp.linalg.vectors import add_multiple, clear, copy, largest
from cvxpy_persp.sensitivity import expansion, units
from cvxpy_persp.sensitivity.conditions import DENOMINATOR, RIDGE, ZERO, Conditions

_REFINEMENTS = 12


@entry
def linearise(s: Conditions) -> bool:
    """Write K, and the right side of a Newton step. Whether the point needs none."""
    expansion.expand_terms(s)
    expansion.set_gradient(s, True)
    units.set_multipliers(s)
    _fill(s)
    clear(s.right, s.size)
    for j in range(s.n):
        s.right[j] = -s.gradient[j] if abs(s.gradient[j]) > ROUNDING * s.force[j] else 0.0
    for line in range(s.lines):
        missing = s.value[line] if line < s.first_body else s.lag[line]
        s.right[s.n + 1 + line] = -missing if abs(missing) > ROUNDING * s.peak[line] else 0.0
    _scale_right(s)
    total = 0.0
    for i in range(s.size):
        total += s.right[i]
    return largest(s.right, s.size) <= ZERO and abs(total) < math.inf


@kernel
def _fill(s: Conditions) -> None:
    """A node with an infinite diagonal is left out."""
    first_line, f, matrix = s.n + 1, s.factor, s.matrix
    clear(s.edge, s.edges + 1)
    clear(s.diagonal, s.size)
    for line in range(s.first_body):
        s.diagonal[first_line + line] = 0.0 if s.is_active[line] else -math.inf
        for at in range(matrix.start[line], matrix.start[line + s.is_active[line]]):
            s.edge[s.edge_of_entry[at]] += matrix.value[at]
    for t in range(s.terms):
        s.edge[s.edge_of_term[t]] = -1.0
        for line in range(s.body_start[t], s.body_start[t + 1]):
            unit, curvature = s.unit[first_line + line], s.price[t] * s.bend[line]
            softness = unit * unit / (s.worth * curvature) if curvature > 0.0 else math.inf
            softness = 0.0 if s.is_at_apex[t] else softness
            s.diagonal[first_line + line] = -softness if unit else -math.inf
            s.edge[s.head_edge[line]] = -s.slope[line] if s.kind[t] == NORM else 0.0
            is_divisor = s.kind[t] == PERSPECTIVE and line > s.body_start[t]
            for at in range(matrix.start[line], matrix.start[line + 1]):
                s.edge[s.edge_of_entry[at]] += matrix.value[at] * (
                    s.mix[line] if is_divisor else 1.0
                )
                s.edge[s.slope_edge_of_entry[at]] += s.slope[line] * matrix.value[at]
    s.diagonal[s.n], graph = math.inf, f.structure.graph
    for e in range(s.edges):
        s.edge[e] *= s.unit[graph.first[e]] * (s.unit[graph.second[e]] / s.worth)
        f.matrix[f.structure.place[e]] = s.edge[e]
    for i in range(s.size):
        f.diagonal[i] = s.diagonal[i] + (RIDGE if i < first_line else -RIDGE)


@kernel
def _scale_right(s: Conditions) -> None:
    for i in range(s.size):
        s.right[i] = s.right[i] * (s.unit[i] / s.worth) if abs(s.diagonal[i]) < math.inf else 0.0


@entry
def size_of(s: Conditions, w: Floats) -> float:
    """Of the right side and of a solution. A term's own change may be large and affect nothing."""
    size = largest(s.right, s.size - s.terms)
    for i in range(s.size):
        size = max(size, abs(w[i]) / 10 * (i > s.n or not s.is_term[i]))
    return size


@entry
def solve(s: Conditions, floor: float) -> bool:
    """solution = inv(K) right. Whether the residual is rounding, or else below the floor."""
    f, error, first_term = s.factor, math.inf, s.size - s.terms
    clear(s.solution, s.size)
    copy(f.right, 0, s.right, 0, s.size)
    for _ in range(_REFINEMENTS):
        solves.solve(f, math.inf)
        add_multiple(s.solution, 0, 1.0, f.solution, 0, s.size)
        solves.multiply_edges(f, s.solution, f.right)
        before, error = error, 0.0
        for i in range(s.size):
            rest = s.right[i] - f.right[i] - s.diagonal[i] * s.solution[i]
            f.right[i] = rest if abs(s.diagonal[i]) < math.inf else 0.0
            own = ROUNDING * abs(s.right[i]) if i >= first_term else 0.0
            error = max(error, abs(f.right[i]) - own) if f.right[i] == f.right[i] else math.inf
        if error <= ROUNDING * size_of(s, s.solution) + floor < math.inf:
            return True
        if not error < before / 2:
            break
    return False


@entry
def step(s: Conditions) -> float:
    """Add the solution to the point. Returns its largest scaled change of a variable."""
    for j in range(s.n):
        s.x[j] += s.unit[j] * s.solution[j]
    for line in range(s.lines):
        s.y[line] += s.unit[s.n + 1 + line] * s.solution[s.n + 1 + line]
    for t in range(s.terms):
        change = s.unit[s.size - s.terms + t] * s.solution[s.size - s.terms + t]
        s.price[t] += change
        for line in range(s.body_start[t], s.body_start[t + 1]):
            s.y[line] += s.slope[line] * change
            s.y[line] += s.mix[line] * s.unit[s.n + line] * s.solution[s.n + line]
    return largest(s.solution, s.n)


@entry
def write_change(s: Conditions) -> None:
    """right = -dF, for the `changes` of the inputs.

    A ratio N / D has the multiplier -N / D on its denominator. By the envelope theorem that falls
    by the Lagrangian's own drift, over D.
    """
    m, first, first_line, total = s.monomials, 1 + s.inputs, s.n + 1, 0.0
    for k in range(s.products):
        left, right = s.factors[k], s.factors[s.products + k]
        s.changes[first + k] = s.changes[left] * m[right] + m[left] * s.changes[right]
    clear(s.right, s.size)
    for line in range(s.lines):
        s.drift[line] = 0.0
        for at in range(s.moving.start[line], s.moving.start[line + 1]):
            own = s.moving.index[at]
            change, j = s.base[own] * s.changes[s.monomial[own]], s.matrix.index[own]
            s.right[j] -= change * s.y[line]
            s.drift[line] += change * s.x[j]
        s.right[first_line + line], total = -s.drift[line], total + s.y[line] * s.drift[line]
    for t in range(s.terms):
        for line in range(s.body_start[t], s.body_start[t + 1]):
            s.right[s.size - s.terms + t] -= s.slope[line] * s.drift[line]
            s.right[first_line + line - 1] -= s.mix[line] * s.drift[line]
    for at in range(s.matrix.start[DENOMINATOR], s.matrix.start[DENOMINATOR + 1]):
        s.right[s.matrix.index[at]] += s.matrix.value[at] * total / s.value[DENOMINATOR]
    _scale_right(s)


@entry
def write_gradient(s: Conditions, k: int, gradients: Floats) -> None:
    """right = row k of the gradients in x."""
    clear(s.right, s.size)
    copy(s.right, 0, gradients, k * s.n, s.n)
    _scale_right(s)


@entry
def pull_back(s: Conditions, k: int, out: Floats) -> None:
    """Row k of out = -dF' solution: the adjoint of `write_change`, whose arrays it uses."""
    m, first, w = s.monomials, 1 + s.inputs, s.right
    for i in range(s.size):
        w[i] = s.unit[i] * s.solution[i]
    total = gather(s.matrix, DENOMINATOR, w) / s.value[DENOMINATOR] if s.is_ratio else 0.0
    for line in range(s.lines):
        s.drift[line] = total * s.y[line] - w[s.n + 1 + line]
    for t in range(s.terms):
        for line in range(s.body_start[t], s.body_start[t + 1]):
            s.drift[line] -= s.slope[line] * w[s.size - s.terms + t] + s.mix[line] * w[s.n + line]
    clear(s.changes, first + s.products)
    for line in range(s.lines):
        for at in range(s.moving.start[line], s.moving.start[line + 1]):
            own = s.moving.index[at]
            j = s.matrix.index[own]
            s.changes[s.monomial[own]] += s.base[own] * (s.drift[line] * s.x[j] - w[j] * s.y[line])
    for at in range(s.products - 1, -1, -1):
        left, right = s.factors[at], s.factors[s.products + at]
        s.changes[left] += s.changes[first + at] * m[right]
        s.changes[right] += s.changes[first + at] * m[left]
    copy(out, k * s.inputs, s.changes, 1, s.inputs)
