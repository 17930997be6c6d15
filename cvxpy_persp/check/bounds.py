"""Two ways to account for a reduced cost whose variable has no bound nearby. Both are exact."""

import math

from cvxpy_persp.check.lines import lone_entry, slope_on_side
from cvxpy_persp.check.record import NONE, Check
from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import smooth
from cvxpy_persp.core.program import KINK
from cvxpy_persp.core.tolerances import EPSILON, TINY


@kernel
def imply_bounds(c: Check) -> None:
    """Tighten `least` and `most` to what each row leaves for each of its columns."""
    for j in range(c.n):
        c.least[j], c.most[j] = c.lo[j], c.hi[j]
        if c.term_of_column[j] != NONE and c.function[c.term_of_column[j]] == smooth.POWER:
            c.least[j] = 0.0
    for is_bound in (True, False):
        for row in range(1, 1 + c.rows):
            if (lone_entry(c, row) >= 0) == is_bound and abs(c.offset[row]) < math.inf:
                _tighten(c, row, 1.0)
                if c.is_equality[row]:
                    _tighten(c, row, -1.0)


@kernel
def _tighten(c: Check, row: int, sign: float) -> None:
    """a x_j <= -(the least of the row's other terms),  if at most one of all has no least."""
    total, magnitude, endless = sign * c.offset[row], 0.0, 0
    for is_tightening in (False, True):
        for run in range(c.first_run[row], c.first_run[row + 1]):
            for k in range(c.run_length[run]):
                a, j = sign * c.coefficient[c.run_start[run] + k], c.column[c.run_columns[run] + k]
                least = 0.0 if a == 0.0 else a * (c.least[j] if a > 0.0 else c.most[j])
                is_endless = least == -math.inf
                least = 0.0 if is_endless else least
                if not is_tightening:
                    total, magnitude = total + least, magnitude + abs(least)
                    endless += is_endless
                    if endless > 1:
                        return
                elif a != 0.0 and endless == is_endless:
                    rounding = c.solve_rounding * magnitude * (lone_entry(c, row) < 0)
                    limit = ((least - total) + rounding if rounding else -sign * c.offset[row]) / a
                    if a > 0.0:
                        c.most[j] = min(c.most[j], limit)
                    else:
                        c.least[j] = max(c.least[j], limit)


@kernel
def absorb_in_own_lines(c: Check, negligible: float) -> None:
    """A line a x_j + b of a body takes g_j, if its multiplier falls by g_j / a.

    The term's Fenchel gap then says what that costs. The line that pulls the most is chosen.
    """
    for j in range(c.n):
        c.own_line[j], c.column_error[j] = NONE, 0.0
    for line in range(1 + c.rows, c.lines):
        at, t = lone_entry(c, line), c.term_of_line[line]
        if at >= 0 and c.coefficient[at] != 0.0:
            j, a, price = c.column[at], c.coefficient[at], c.gradient[c.term_column[t]]
            pull = abs(a) * (abs(c.y[line]) + EPSILON * max(price, 0.0)) + TINY
            u = c.y[line] - c.gradient[j] / a
            if price > 0.0 and _is_a_slope(c, t, u) and pull > c.column_error[j]:
                c.own_line[j], c.own_coefficient[j], c.column_error[j] = line, a, pull
    for j in range(c.n):
        g, line = c.gradient[j], c.own_line[j]
        loss = abs(g) * (c.x[j] - c.least[j] if g > 0.0 else c.most[j] - c.x[j])
        is_real = abs(g) > c.solve_rounding * c.gradient_magnitude[j]
        if line != NONE and c.term_of_column[j] == NONE and is_real and loss > negligible:
            if _is_cheaper(c, line, g / c.own_coefficient[j], loss):
                c.y[line] -= g / c.own_coefficient[j]
                c.gradient[j] = 0.0


@kernel
def _is_a_slope(c: Check, t: int, u: float) -> bool:
    """Whether the term has slopes of this sign."""
    least, most = smooth.slopes(c.function[t])
    has_side = c.kind[t] < KINK or slope_on_side(c, t, u) > 0.0
    return has_side and least <= u and (u <= 0.0 or most > 0.0)


@kernel
def _is_cheaper(c: Check, line: int, change: float, loss: float) -> bool:
    """A change that is small beside the multiplier, or the term's price, costs next to nothing."""
    price = c.gradient[c.term_column[c.term_of_line[line]]]
    return loss == math.inf or (
        abs(change) <= c.tolerance**0.5 * max(abs(c.y[line]), price)
        and abs(change * c.value[line]) < loss
    )
