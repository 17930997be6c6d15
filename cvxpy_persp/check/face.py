"""Moves an answer onto its face, with exact zeros, until it passes the check.

Where all of a row's terms should be zero, an engine leaves 1e-9 or 1e-17, which beside those same
terms is no small error. Likewise for a column's multipliers. Each move here is a guess that costs
one pass over the program, and the check has the last word.
"""

import math

from cvxpy_persp.check.bounds import imply_bounds
from cvxpy_persp.check.lines import evaluate_line, lone_entry, slope_on_side
from cvxpy_persp.check.optimality import negligible, passes, worst_error
from cvxpy_persp.check.record import NONE, Check
from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.core import smooth
from cvxpy_persp.core.program import KINK, PERSPECTIVE, SQUARE
from cvxpy_persp.core.tolerances import CANCELLING, INACCURATE, ON_FACE
from cvxpy_persp.linalg.vectors import clear, copy

_SWEEPS = 5
WHOLE_GAP = 0.5 / CANCELLING  # a gap as large as the value, however much its terms cancel


@entry
def passes_on_face(c: Check) -> bool:
    """If it does not, the record is left with the answer that came nearest."""
    if passes(c):
        return True
    for j in range(c.n):
        if c.term_of_column[j] == NONE and not abs(c.x[j]) < math.inf:
            return False
    least = _keep(c, math.inf, True)
    for sweep in range(2 * _SWEEPS):
        imply_bounds(c)
        if sweep == _SWEEPS and not (c.has_multipliers and c.gap_error > WHOLE_GAP):
            break
        if sweep == _SWEEPS:  # the objective may be what is left of zero, which needs no proof
            clear(c.y, c.lines)
        elif c.has_multipliers and c.primal_error < math.inf:
            _clear_multipliers(c)
            _move_to_bounds(c)
        _mark_terms_at_apex(c)
        if sweep >= _SWEEPS or (
            c.has_multipliers and c.objective_magnitude <= c.solve_rounding * c.force
        ):
            _clear_line(c, 0, math.inf)
        _settle_rows(c, sweep > 0)
        _settle_terms(c)
        if passes(c):
            return True
        least = _keep(c, least, False)
    copy(c.x, 0, c.saved_x, 0, c.n)
    copy(c.y, 0, c.saved_y, 0, c.lines)
    return passes(c)


@kernel
def _keep(c: Check, least: float, is_first: bool) -> float:
    """Save the answer if it is nearer than the best so far. Feasibility comes first."""
    error = min(worst_error(c), 1e100) + 1e200 * min(c.primal_error, 1e100) * (
        c.primal_error > c.tolerance
    )
    if is_first or error < least / 2:
        copy(c.saved_x, 0, c.x, 0, c.n)
        copy(c.saved_y, 0, c.y, 0, c.lines)
        return error
    return least


@kernel
def is_slack(c: Check, line: int) -> bool:
    return abs(c.value[line]) > ON_FACE * c.magnitude[line]


@kernel
def _clear_multipliers(c: Check) -> None:
    """Those of slack rows, and all in a column that has no cost and whose terms do not cancel."""
    for k in range(c.run_length[0]):
        c.column_error[c.column[k]] = 0.0
    for row in range(1, 1 + c.rows):
        if c.partner[row] != NONE:
            _clear_dual_side(c, c.partner[row])
    for line in range(1, c.lines):
        is_idle = line <= c.rows and not c.is_equality[line] and c.value[line] < 0.0
        is_idle = is_idle and is_slack(c, line) and _has_slack_multiplier(c, line)
        if c.y[line] != 0.0 and (is_idle or _has_stray_column(c, line)):
            c.y[line] = 0.0
    for t in range(c.terms):
        _fit_slopes(c, t)


@kernel
def _clear_dual_side(c: Check, partner: int) -> None:
    """Those of a rotated cone's r that are rounding beside that of p, and what balances them."""
    t, noise = c.term_of_line[partner], c.solve_rounding * abs(c.y[partner])
    for at in range(c.body_start[t], c.body_start[t + 1]):
        line = c.body[at]
        if 0.0 < abs(c.y[line]) <= noise:
            c.y[line] = 0.0
            for run in range(c.first_run[line], c.first_run[line + 1]):
                for k in range(c.run_length[run]):
                    a, j = c.coefficient[c.run_start[run] + k], c.column[c.run_columns[run] + k]
                    if c.gradient_magnitude[j] <= 2 * noise * abs(a):
                        c.column_error[j] = 1.0


@kernel
def _has_slack_multiplier(c: Check, row: int) -> bool:
    """Whether y counts in the gap, and yet in no column. If it does there, x must move instead."""
    if abs(c.y[row] * c.value[row]) <= negligible(c):
        return False
    for run in range(c.first_run[row], c.first_run[row + 1]):
        for k in range(c.run_length[run]):
            a, j = c.coefficient[c.run_start[run] + k], c.column[c.run_columns[run] + k]
            if abs(a * c.y[row]) < INACCURATE * c.gradient_magnitude[j]:
                return True
    return c.offset[row] != 0.0


@kernel
def _has_stray_column(c: Check, line: int) -> bool:
    for run in range(c.first_run[line], c.first_run[line + 1]):
        for k in range(c.run_length[run]):
            j = c.column[c.run_columns[run] + k]
            is_stray = c.column_error[j] > INACCURATE and c.term_of_column[j] == NONE
            if is_stray and c.coefficient[c.run_start[run] + k] != 0.0:
                return True
    return False


@kernel
def _fit_slopes(c: Check, t: int) -> None:
    """Shrink a u that is too steep for its price. Away from a kink, u is the priced slope."""
    j, first, end = c.term_column[t], c.body_start[t], c.body_start[t + 1]
    price, line = max(c.gradient[j], 0.0), c.body[first] if first < end else 0
    r, is_costly = c.value[line], not c.term_gap[t] <= negligible(c)
    is_lost = c.kind[t] > KINK and not c.term_gap[t] <= c.objective_scale
    if c.kind[t] == PERSPECTIVE:
        _fit_perspective(c, t, price, is_lost)
    elif is_lost or (
        c.kind[t] >= KINK and is_costly and is_slack(c, line) and not _is_at_apex(c, t)
    ):
        slope = smooth.slope(c.function[t], c.exponent[t], r)
        c.y[line] = price * slope_on_side(c, t, r) * slope if price > 0.0 else 0.0
    elif c.kind[t] == SQUARE and c.term_gap[t] > c.objective_scale:
        for at in range(first, end):
            c.y[c.body[at]] = 2 * price * c.value[c.body[at]]
    elif c.column_error[j] > c.tolerance:
        for at in range(first, end):
            c.y[c.body[at]] *= max(1.0 - c.column_error[j], 0.0) * (price > 0.0)


@kernel
def _fit_perspective(c: Check, t: int, price: float, is_lost: bool) -> None:
    """The multiplier of s follows that of r."""
    above, below = c.body[c.body_start[t]], c.body[c.body_start[t] + 1]
    function, q = c.function[t], c.exponent[t]
    if price == 0.0:
        c.y[above], c.y[below] = min(c.y[above], 0.0), min(c.y[below], 0.0)
        return
    if is_lost and c.value[below] > 0.0:
        c.y[above] = price * smooth.slope(function, q, c.value[above] / c.value[below])
    most = -price * smooth.conjugate(function, q, c.y[above] / price)
    c.y[below] = most if is_lost else min(c.y[below], most)


@kernel
def _is_at_apex(c: Check, t: int) -> bool:
    """Whether u is well inside the subgradients of a norm or kink at zero, and the term is not."""
    j, square, u = c.term_column[t], 0.0, 0.0
    if c.kind[t] == SQUARE or c.kind[t] > KINK or not c.x[j] > 0.0:
        return False
    for at in range(c.body_start[t], c.body_start[t + 1]):
        u = c.y[c.body[at]]
        square += u * u
    r = c.value[c.body[c.body_start[t]]]
    slope = math.sqrt(square) * (1.0 if c.kind[t] < KINK or u * r > 0.0 else -1.0)
    return slope < (1.0 - INACCURATE) * c.gradient[j] * slope_on_side(c, t, r)


@kernel
def _move_to_bounds(c: Check) -> None:
    """Each variable whose reduced cost is real."""
    for j in range(c.n):
        g = c.gradient[j]
        bound = c.least[j] if g > 0.0 else c.most[j]
        is_real = abs(g) > INACCURATE * c.gradient_magnitude[j] and c.term_of_column[j] == NONE
        is_near = bound == 0.0 or abs(c.x[j] - bound) < INACCURATE * abs(bound) < math.inf
        if is_real and is_near and abs(g * (c.x[j] - bound)) > negligible(c):
            c.x[j] = bound


@kernel
def _mark_terms_at_apex(c: Check) -> None:
    """Until the next measurement, `term_gap` says which terms should be zero."""
    for t in range(c.terms):
        is_costly = c.has_multipliers and c.term_gap[t] > negligible(c)
        c.term_gap[t] = 1.0 * (is_costly and _is_at_apex(c, t))


@kernel
def _settle_rows(c: Check, may_clear: bool) -> None:
    """Those that are violated, and those that should be active."""
    for row in range(1, 1 + c.rows):
        is_costly = c.has_multipliers and abs(c.y[row] * c.value[row]) > negligible(c)
        if c.line_error[row] > c.tolerance / 10 or (is_costly and abs(c.value[row]) > c.noise[row]):
            evaluate_line(c, row)
            if c.line_error[row] > INACCURATE and _clear_smaller_side(c, row):
                continue
            if may_clear and c.offset[row] == 0.0 and c.line_error[row] > INACCURATE:
                _clear_line(c, row, math.inf)
            elif c.is_equality[row] or c.value[row] > 0.0 or is_costly:
                _settle_line(c, row)


@kernel
def _clear_smaller_side(c: Check, row: int) -> bool:
    """In a rotated cone |r|^2 <= e z,  where e and r are what is left of zero beside z."""
    if c.partner[row] == NONE:
        return False
    t, has_moved = c.term_of_line[c.partner[row]], False
    for at in range(c.body_start[t], c.body_start[t + 1]):
        has_moved = _clear_line(c, c.body[at], c.solve_rounding * c.magnitude[row]) or has_moved
    return has_moved


@kernel
def _settle_terms(c: Check) -> None:
    """Those that should be zero, and arguments outside their domain. The outer ones go first."""
    for t in range(c.terms - 1, -1, -1):
        for at in range(c.body_start[t], c.body_start[t + 1]):
            line = c.body[at]
            is_outside = smooth.needs_positive(c.function[t]) and c.value[line] < 0.0
            if c.kind[t] == PERSPECTIVE and at == c.body_start[t]:  # with s = 0, so is r
                is_outside = is_outside or c.x[c.term_column[t]] == math.inf
            if is_outside or (c.term_gap[t] > 0.0 and c.x[c.term_column[t]] != 0.0):
                evaluate_line(c, line)
                if c.offset[line] == 0.0 and is_slack(c, line):
                    _clear_line(c, line, math.inf)
                else:
                    _settle_line(c, line)


@kernel
def _clear_line(c: Check, line: int, largest: float) -> bool:
    """Its terms up to this size. True if some variable has moved."""
    has_moved = False
    for run in range(c.first_run[line], c.first_run[line + 1]):
        for k in range(c.run_length[run]):
            a, j = c.coefficient[c.run_start[run] + k], c.column[c.run_columns[run] + k]
            if a == 0.0 or abs(a * c.x[j]) > largest:
                continue
            if c.term_of_column[j] == NONE:
                zero = min(max(0.0, c.lo[j]), c.hi[j])
                has_moved, c.x[j], c.size[j] = has_moved or c.x[j] != zero, zero, abs(zero)
            elif c.function[c.term_of_column[j]] == smooth.POWER:
                c.term_gap[c.term_of_column[j]] = 1.0
    return has_moved


@kernel
def _settle_line(c: Check, line: int) -> None:
    """Make it zero, by the least common share of each variable that is off its bounds."""
    at, movable = lone_entry(c, line), 0.0
    if at >= 0 and c.term_of_column[c.column[at]] == NONE and c.coefficient[at] != 0.0:
        c.x[c.column[at]] = 0.0 - c.offset[line] / c.coefficient[at]
        return
    for is_moving in (False, True):
        for run in range(c.first_run[line], c.first_run[line + 1]):
            for k in range(c.run_length[run]):
                a, j = c.coefficient[c.run_start[run] + k], c.column[c.run_columns[run] + k]
                if a == 0.0 or c.term_of_column[j] != NONE or not c.least[j] < c.x[j] < c.most[j]:
                    continue
                if not is_moving:
                    movable += abs(a * c.x[j])
                elif movable > 0.0:
                    factor = 1.0 - math.copysign(1.0, a * c.x[j]) * c.value[line] / movable
                    c.x[j] *= factor if abs(factor) > c.solve_rounding else 0.0
                    c.size[j] = abs(c.x[j])
