"""The optimality check: how far a point x and multipliers y are from solving a program.

    minimise c'x  subject to  R(x) <= 0 or = 0,  lo <= x <= hi,  and  t = f(r(x)) for each term

The terms are evaluated here. With multipliers y of the rows and u of the bodies r, the Lagrangian
has the gradient  g = c + R'y + r'u.  No feasible point is below the value at x by more than

    gap  =  sum |y_i R_i(x)|                      rows
          + sum p f(r) + (p f)*(u) - u'r          terms, each at its price p = g_t (Fenchel)
          + sum |g_j| |x_j - the bound downhill|  variables

Each error is set beside what is at the point, entry by entry, as in Oettli and Prager's backward
error. So no change of units, and no term that is idle at the point, can alter it.

    primal   a row's violation      beside the magnitudes of the row's terms
    dual     a column's g_j         beside the magnitudes of its terms
    gap      the gap                beside the magnitudes of the objective's terms

Nothing else is forgiven but rounding, and each sum's rounding excuses that sum alone.
"""

import math

from cvxpy_persp.check.bounds import absorb_in_own_lines, imply_bounds
from cvxpy_persp.check.lines import add_to_gradient, evaluate_line, evaluate_term, slope_on_side
from cvxpy_persp.check.record import NONE, Check
from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.core import smooth
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.program import KINK, PERSPECTIVE, SQUARE
from cvxpy_persp.core.tolerances import CANCELLING, EPSILON, OPTIMAL, ROUNDING, TINY

_BESIDE_A_SIDE = 1e-3  # of a row's terms: large variables that cancel may not hide a small side
_LEAST_PRICE = 1e-100  # of a smooth term. With none at all, it still confines its argument
_AT_THE_END = 1e-30  # of a domain, where a slope is infinite, no multiplier leaves a gap of zero


@entry
def passes(c: Check) -> bool:
    """Sets the three errors. With no multipliers, it is a test of feasibility alone."""
    c.gap, c.dual_error, c.gap_error, c.is_conclusive = 0.0, 0.0, 0.0, True
    _measure_point(c)
    if c.has_multipliers:
        _measure_multipliers(c)
    return c.is_conclusive and worst_error(c) <= c.tolerance


@kernel
def worst_error(c: Check) -> float:
    total = c.primal_error + c.dual_error + c.gap_error
    return max(c.primal_error, c.dual_error, c.gap_error) if total == total else math.inf


@kernel
def negligible(c: Check) -> float:
    """A part of the gap so small that one from every line and column would not matter."""
    return c.tolerance * c.objective_scale / (2 * (c.n + c.lines))


@kernel
def _measure_point(c: Check) -> None:
    for j in range(c.n):
        c.x[j] = min(max(c.x[j], c.lo[j]), c.hi[j]) if c.x[j] == c.x[j] else c.x[j]
        c.size[j], c.x_noise[j] = abs(c.x[j]), 0.0
    for t in range(c.terms):
        evaluate_term(c, t)
    c.primal_error = 0.0
    for j in range(c.n):  # an argument outside its domain has no finite value
        if not (abs(c.x[j]) < math.inf and c.lo[j] <= c.hi[j]):
            c.primal_error = math.inf
    evaluate_line(c, 0)
    for row in range(1, 1 + c.rows):
        evaluate_line(c, row)
        c.line_error[row] = _row_error(c, row)
        c.primal_error = max(c.primal_error, c.line_error[row])


@kernel
def _row_error(c: Check, row: int) -> float:
    violation = abs(c.value[row]) if c.is_equality[row] else c.value[row]
    scale, excess = c.magnitude[row], violation - c.noise[row]
    if c.offset[row] != 0.0:
        scale = min(scale, c.offset_size[row] + _BESIDE_A_SIDE * scale)
    share = _smaller_side(c, c.partner[row], c.value) if c.partner[row] != NONE else 0.0
    if share > 0.0:  # here rounding is no excuse: it may be all that there is of that side
        scale, excess = scale * share, violation + c.noise[row]
    elif violation <= 0.0:
        return 0.0
    if excess <= 0.0 and (c.noise[row] < math.inf or violation == -math.inf):
        return 0.0
    return excess / (scale + TINY) if excess > 0.0 else math.inf


@kernel
def _smaller_side(c: Check, partner: int, lines: Floats) -> float:
    """|(p, r)| <= q is |r|^2 <= (q + p) (q - p). The smaller side's share is 1 - |p| / |(p, r)|."""
    t, p, square = c.term_of_line[partner], abs(lines[partner]), 0.0
    for at in range(c.body_start[t], c.body_start[t + 1]):
        square += lines[c.body[at]] ** 2 if c.body[at] != partner else 0.0
    norm = math.sqrt(square + p * p)
    return square / (norm * (norm + p) + TINY)


@kernel
def _measure_multipliers(c: Check) -> None:
    _set_objective_scale(c)
    _set_gradient(c)
    c.force, c.ignored = 0.0, EPSILON
    for row in range(1, 1 + c.rows):
        if c.y[row] != 0.0:
            c.gap += abs(c.y[row]) * max(abs(c.value[row]) - c.noise[row], 0.0)
            c.force += abs(c.y[row]) * c.magnitude[row]
    if _has_costly_column(c):
        imply_bounds(c)
        absorb_in_own_lines(c, negligible(c))
    for t in range(c.terms):
        _measure_term(c, t)
    for j in range(c.n):
        if c.term_of_column[j] == NONE:
            _measure_column(c, j, c.gradient[j], c.solve_rounding)
    for row in range(1, 1 + c.rows):
        if c.partner[row] != NONE:
            _measure_dual_cone(c, c.partner[row])
    c.gap_error = c.gap / (c.objective_scale + TINY)
    # Multipliers that cancel each other hide errors in their rounding, however vast they are.
    if c.objective_magnitude > 0.0:
        c.gap_error = max(c.gap_error, c.ignored * c.force / (CANCELLING * c.objective_magnitude))
    if not _is_zero(c):  # nor is a value known any better than its terms are
        c.gap_error = max(c.gap_error, EPSILON * c.objective_magnitude / (c.objective_scale + TINY))
    if not c.gap < math.inf:
        c.gap_error = math.inf


@kernel
def _set_objective_scale(c: Check) -> None:
    """Terms that cancel count for little, and a constant for nothing. Zero has their rounding."""
    terms = sizes = 0.0
    for run in range(c.first_run[0], c.first_run[1]):
        for k in range(c.run_length[run]):
            cost, j = abs(c.coefficient[c.run_start[run] + k]), c.column[c.run_columns[run] + k]
            terms, sizes = terms + cost * abs(c.x[j]), sizes + cost * c.size[j]
    c.objective_magnitude = sizes
    c.objective_scale = min(terms, CANCELLING * abs(c.value[0]))
    c.objective_scale += (_rounding(c) if _is_zero(c) else ROUNDING * (sizes - terms)) / OPTIMAL


@kernel
def _is_zero(c: Check) -> bool:
    return abs(c.value[0]) <= _rounding(c)


@kernel
def _rounding(c: Check) -> float:
    """Of the objective. A constant that cancels its terms, as in K (1 - sum x), excuses no more."""
    most = ROUNDING * c.objective_magnitude
    return min(most, c.noise[0]) if c.offset[0] != 0.0 else most


@kernel
def _set_gradient(c: Check) -> None:
    """Any multipliers of the right signs give a bound, so those of a wrong sign become zero."""
    for j in range(c.n):
        c.gradient[j] = c.gradient_magnitude[j] = 0.0
        c.least[j], c.most[j] = c.lo[j], c.hi[j]
    c.y[0] = 1.0
    for line in range(c.lines):
        t = c.term_of_line[line]
        if t != NONE:
            is_wrong = c.kind[t] >= KINK and slope_on_side(c, t, c.y[line]) == 0.0
        else:
            is_wrong = (c.y[line] < 0.0 and not c.is_equality[line]) or c.value[line] == -math.inf
        if is_wrong and line > 0:
            c.y[line] = 0.0
        if c.y[line] != 0.0:
            add_to_gradient(c, line)


@kernel
def _has_costly_column(c: Check) -> bool:
    for j in range(c.n):
        g = c.gradient[j]
        is_real = abs(g) > c.solve_rounding * c.gradient_magnitude[j]
        if is_real and c.term_of_column[j] == NONE and _loss(c, j, g) > negligible(c):
            return True
    return False


@kernel
def _loss(c: Check, j: int, g: float) -> float:
    distance = max(c.x[j] - c.least[j] if g > 0.0 else c.most[j] - c.x[j], 0.0)
    return abs(g) * distance if g != 0.0 else 0.0


@kernel
def _measure_column(c: Check, j: int, g: float, allowed: float) -> None:
    """g counts in the gap up to the bound downhill, or else must be below the allowed share.

    For a variable that share is rounding. However small a larger g is, the optimum may be
    arbitrarily far away along columns that are nearly dependent.
    """
    c.column_error[j] = 0.0
    share, loss = abs(g) / (c.gradient_magnitude[j] + TINY), _loss(c, j, g)
    if g == 0.0 or c.x[j] == (c.lo[j] if g > 0.0 else c.hi[j]):
        return
    # A bound that the rows imply limits the gap, but has no multiplier to give to the user.
    is_implied = c.least[j] > c.lo[j] if g > 0.0 else c.most[j] < c.hi[j]
    if is_implied and abs(g) * (c.most[j] - c.least[j]) > negligible(c):
        c.dual_error, c.column_error[j] = max(c.dual_error, share), share
    if share <= c.solve_rounding and loss > negligible(c):
        c.ignored = max(c.ignored, share)
        return
    error = share * OPTIMAL / allowed
    if loss > negligible(c):
        c.column_error[j] = share
    if loss <= (max(error, c.tolerance) if share > allowed else error) * c.objective_scale:
        c.gap += loss
    else:
        c.gap += abs(g * c.x[j])
        c.dual_error = max(c.dual_error, error) if error == error else math.inf
        c.is_conclusive = c.is_conclusive and (share <= allowed or c.term_of_column[j] != NONE)


@kernel
def _measure_term(c: Check, t: int) -> None:
    """Its price is g_t, or more if u is steeper than that allows. The shortfall is a dual error."""
    j, square, product = c.term_column[t], 0.0, 0.0
    price = max(c.gradient[j], 0.0)
    if c.kind[t] == SQUARE:
        gap = _gap_of_square(c, t, price)
    elif c.kind[t] > KINK:
        gap, price = _gap_of_smooth(c, t, price)
    else:  # (p f)* is zero while |u| is at most p times the slope
        for at in range(c.body_start[t], c.body_start[t + 1]):
            u, line = c.y[c.body[at]], c.body[at]
            square, product = square + u * u, product + u * c.value[line]
            c.force += abs(u) * c.magnitude[line] * (c.x[j] == 0.0)
        if square > 0.0:
            price = max(price, math.sqrt(square) / slope_on_side(c, t, u))
        gap = max(price * c.x[j] * (1.0 - c.solve_rounding) - product, 0.0)
    c.term_gap[t], c.gap = gap, c.gap + gap
    c.gradient_magnitude[j] = max(c.gradient_magnitude[j], price)
    _measure_column(c, j, c.gradient[j] - price, OPTIMAL)


@kernel
def _measure_dual_cone(c: Check, partner: int) -> None:
    """The multipliers of a rotated cone are in one too, and are judged beside its smaller side."""
    t, share, square = c.term_of_line[partner], _smaller_side(c, partner, c.y), 0.0
    for at in range(c.body_start[t], c.body_start[t + 1]):
        square += c.y[c.body[at]] ** 2
    if share > 0.0:
        shortfall = 1.0 - c.gradient[c.term_column[t]] / math.sqrt(square) + 4 * EPSILON
        c.dual_error = max(c.dual_error, min(shortfall / share, 1.0))


@kernel
def _gap_of_square(c: Check, t: int, price: float) -> float:
    """p |r|^2 + |u|^2 / 4p - u'r  =  |2 p r - u|^2 / 4p"""
    square = 0.0
    for at in range(c.body_start[t], c.body_start[t + 1]):
        square += (2 * price * c.value[c.body[at]] - c.y[c.body[at]]) ** 2
    return square / (4 * price) if square != 0.0 else 0.0


@kernel
def _gap_of_smooth(c: Check, t: int, price: float) -> tuple[float, float]:
    """(p f)*(u) = p f*(u / p).  Also the price, which rises if u / p is past the slopes of f."""
    j, line, function = c.term_column[t], c.body[c.body_start[t]], c.function[t]
    r, u, (least, most) = c.value[line], c.y[line], smooth.slopes(function)
    if u == 0.0 and price == 0.0 and c.y[c.body[c.body_start[t + 1] - 1]] == 0.0:
        return 0.0, 0.0
    if u > 0.0 and function == smooth.LOGISTIC:
        price = max(price, u)
    weight = max(price, _LEAST_PRICE) * (slope_on_side(c, t, u) if u != 0.0 else 1.0)
    if not least <= u / weight <= most:
        return math.inf, price
    conjugate = weight * smooth.conjugate(function, c.exponent[t], u / weight)
    if price == 0.0 and u < 0.0 and smooth.needs_positive(function):  # only its domain is left
        conjugate = 0.0
    elif r == 0.0 and c.kind[t] != PERSPECTIVE and conjugate < _AT_THE_END * weight:
        conjugate = min(conjugate, 0.0)
    if c.kind[t] == PERSPECTIVE:
        conjugate = _share_of_divisor(c, c.body[c.body_start[t] + 1], conjugate)
    parts = price * c.size[j] + abs(conjugate) + abs(u * r)
    # log(1 + e^r) rounds beside 1. Without that, separated data would have no optimum at all.
    parts += price * (function == smooth.LOGISTIC)
    gap = price * c.x[j] + conjugate - u * r - 8 * EPSILON * parts
    return (max(gap, 0.0) if gap == gap else math.inf), price


@kernel
def _share_of_divisor(c: Check, line: int, conjugate: float) -> float:
    """The multiplier of a perspective's s must be at most -(p f)*(u). An excess is dual error."""
    excess = c.y[line] + conjugate
    if excess > _LEAST_PRICE:
        c.dual_error = max(c.dual_error, min(1.0, excess / (abs(c.y[line]) + abs(conjugate))))
    return max(-c.y[line], conjugate) * c.value[line] if excess == excess else math.inf
