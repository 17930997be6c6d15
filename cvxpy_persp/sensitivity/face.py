"""Which rows are active, and which norms are at their apex: a first guess, and its corrections."""

import math

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.program import NORM
from cvxpy_persp.core.symbolic import multiply_out
from cvxpy_persp.core.tolerances import ON_FACE, OPTIMAL, TINY
from cvxpy_persp.linalg.compressed import gather
from cvxpy_persp.linalg.vectors import clear, copy, dot, largest
from cvxpy_persp.sensitivity import expansion, units
from cvxpy_persp.sensitivity.conditions import DENOMINATOR, FIRST_ROW, VAST, ZERO, Conditions


@entry
def load(s: Conditions, k: int, inputs: Floats, x: Floats, y: Floats, lines: int) -> None:
    """Row k of each array: a checked answer, whose y is by line of the flat program."""
    for i in range(s.inputs):
        s.monomials[1 + i] = min(max(inputs[k * s.inputs + i], -VAST), VAST)
    multiply_out(s.monomials, s.factors, 1 + s.inputs, s.products)
    for at in range(s.moving.start[s.lines]):
        own = s.moving.index[at]
        s.matrix.value[own] = s.base[own] * s.monomials[s.monomial[own]]
    copy(s.x, 0, x, k * s.n, s.n)
    for line in range(FIRST_ROW):
        s.value[line] = gather(s.matrix, line, s.x)
    scale = s.value[DENOMINATOR] if s.is_ratio else 1.0
    for line in range(FIRST_ROW, s.lines):
        is_given = s.source[line] > 0 and s.source_weight[line] != 0.0
        u = scale * y[k * lines + s.source[line]] / s.source_weight[line] if is_given else 0.0
        s.y[line] = u if s.is_equality[line] or line >= s.first_body else max(u, 0.0)
    for t in range(s.terms):
        s.is_at_apex[t], s.unit[s.term_column[t]] = 0, 1.0
    clear(s.peak, s.lines)
    s.objective_size = 0.0
    expansion.set_gradient(s, False)
    _share_out_reduced_costs(s)
    expansion.expand_terms(s)
    units.set_columns(s)
    _guess(s)


@kernel
def _share_out_reduced_costs(s: Conditions) -> None:
    """They are the multipliers of the bounds, and what the two rows of a kink have in common."""
    for k in range(s.kinks):
        upper, lower = s.first_kink + k, s.first_kink + s.kinks + k
        up, down = s.source_weight[upper], -s.source_weight[lower]
        rest = max(s.gradient[s.kink_column[k]], 0.0) / (up + down + TINY)
        s.y[upper], s.y[lower] = s.y[upper] + rest * down, s.y[lower] + rest * up
    for line in range(s.first_kink + 2 * s.kinks, s.first_body):
        at = s.matrix.start[line]
        if s.matrix.start[line + 1] > at and abs(s.matrix.value[at]) == 1.0:
            y = -s.gradient[s.matrix.index[at]] * s.matrix.value[at]
            s.y[line] = y if s.is_equality[line] else max(y, 0.0)


@kernel
def _guess(s: Conditions) -> None:
    """Of a slack and its multiplier, the one that is smaller in its unit is taken to be zero."""
    for line in range(FIRST_ROW, s.first_body):
        slack, peak = max(-s.value[line], 0.0), s.peak[line]
        is_held = s.is_equality[line] or s.y[line] * peak * peak > slack * s.worth
        _set_row(s, line, peak > 0.0 and is_held)
    for k in range(s.kinks):  # with no price, its column must still not float
        upper, lower = s.first_kink + k, s.first_kink + s.kinks + k
        if not (s.is_active[upper] or s.is_active[lower]):
            _set_row(s, upper if s.value[upper] >= s.value[lower] else lower, True)
    for t in range(s.terms):
        unit, margin = s.unit[s.term_column[t]], s.price[t] - _pull(s, t)
        is_apex = s.x[s.term_column[t]] * s.worth <= max(margin, 0.0) * unit * unit
        s.is_at_apex[t] = s.kind[t] == NORM and s.price[t] > 0.0 and is_apex


@kernel
def _set_row(s: Conditions, line: int, is_active: bool) -> None:
    s.is_active[line], s.y[line] = is_active, s.y[line] if is_active else 0.0


@kernel
def _pull(s: Conditions, t: int) -> float:
    first = s.body_start[t]
    return math.sqrt(dot(s.y, first, s.y, first, s.body_start[t + 1] - first))


@kernel
def _has_multiplier(s: Conditions, line: int) -> bool:
    """Whether it counts in the objective's unit, or else in one of its columns."""
    if abs(s.y[line]) * s.peak[line] > ON_FACE * min(s.worth, s.objective_size) > 0.0:
        return True
    for at in range(s.matrix.start[line], s.matrix.start[line + 1]):
        j = s.matrix.index[at]
        if j < s.n and abs(s.y[line] * s.matrix.value[at]) > ZERO * s.force[j]:
            return True
    return False


@entry
def correct(s: Conditions, most: int) -> bool:
    """Change up to this many places where the point has left its face. Whether there are any."""
    count = 0
    expansion.expand_terms(s)
    for line in range(FIRST_ROW, s.first_body):
        if s.is_active[line]:
            is_wrong = s.y[line] < 0.0 and not s.is_equality[line] and _has_multiplier(s, line)
        else:
            is_wrong = s.value[line] > ZERO * s.peak[line] > 0.0
        if is_wrong and count < most:
            _set_row(s, line, not s.is_active[line])
            count += 1
    for t in range(s.terms):
        j = s.term_column[t]
        if s.is_at_apex[t]:
            is_wrong = _pull(s, t) > (1.0 + OPTIMAL) * s.price[t]
        else:
            is_wrong = s.kind[t] == NORM and s.x[j] < -ZERO * s.unit[j]
        if is_wrong and count < most:
            s.is_at_apex[t], count = 1 - s.is_at_apex[t], count + 1
    return count > 0


@entry
def take_sides(s: Conditions, most: int) -> bool:
    """Likewise for the rates in `solution`, where a slack and its multiplier are both zero."""
    count, least = 0, ZERO * max(largest(s.solution, s.size), largest(s.right, s.size))
    for line in range(FIRST_ROW, s.first_body):
        if s.is_active[line]:
            is_wrong = s.solution[s.n + 1 + line] < -least and not s.is_equality[line]
            is_wrong = is_wrong and not _has_multiplier(s, line)
        else:
            is_wrong = s.value[line] > -ZERO * s.peak[line] and _rate(s, line) > least
        if is_wrong and count < most:
            _set_row(s, line, not s.is_active[line])
            count += 1
    return count > 0


@kernel
def _rate(s: Conditions, line: int) -> float:
    """Of its value, scaled."""
    rate = s.drift[line]
    for at in range(s.matrix.start[line], s.matrix.start[line + 1]):
        j = s.matrix.index[at]
        rate += s.matrix.value[at] * s.unit[j] * s.solution[j]
    return rate / s.peak[line] if s.peak[line] > 0.0 else 0.0
