"""The values of a program's lines and terms at a point, each with a bound on its rounding."""

import math

from cvxpy_persp.check.record import Check
from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import smooth
from cvxpy_persp.core.program import KINK, NORM, PERSPECTIVE, SQUARE
from cvxpy_persp.core.tolerances import EPSILON, OPTIMAL


@kernel
def evaluate_line(c: Check, line: int) -> None:
    """A sum of k products is off by at most about k epsilon times their magnitudes."""
    value, magnitude, inherited, count = 0.0, 0.0, 0.0, 4
    for run in range(c.first_run[line], c.first_run[line + 1]):
        start, columns, count = c.run_start[run], c.run_columns[run], count + c.run_length[run]
        for k in range(c.run_length[run]):
            a, j = c.coefficient[start + k], c.column[columns + k]
            value += a * c.x[j]
            magnitude += abs(a) * c.size[j]
            inherited += abs(a) * c.x_noise[j]
    c.value[line], c.magnitude[line] = value + c.offset[line], magnitude + c.offset_size[line]
    c.noise[line] = count * EPSILON * c.magnitude[line] + inherited


@kernel
def evaluate_term(c: Check, t: int) -> None:
    """An argument that is nothing but rounding is zero, so that no penalty magnifies it."""
    if c.kind[t] == PERSPECTIVE:
        _evaluate_perspective(c, t)
        return
    square = noise = offset = r = 0.0
    for at in range(c.body_start[t], c.body_start[t + 1]):
        line = c.body[at]
        evaluate_line(c, line)
        r = c.value[line]
        square, noise, offset = (
            square + r * r,
            noise + c.noise[line] ** 2,
            offset + c.offset[line] ** 2,
        )
    function, q, j = c.function[t], c.exponent[t], c.term_column[t]
    # Rounding that is as large as the data comes from a point that has run away.
    is_zero = square <= noise < math.inf and (offset == 0.0 or square <= OPTIMAL**2 * offset)
    if is_zero and (function == smooth.POWER or (r < 0.0 and smooth.needs_positive(function))):
        square = noise = r = 0.0
        for at in range(c.body_start[t], c.body_start[t + 1]):
            c.value[c.body[at]] = 0.0
    norm, noise, side = math.sqrt(square), math.sqrt(noise), slope_on_side(c, t, r)
    if c.kind[t] == NORM or c.kind[t] == KINK:
        c.x[j], slope = side * norm, side
    elif c.kind[t] == SQUARE:
        c.x[j], slope = square, 2 * norm
    else:
        c.x[j] = side * smooth.value(function, q, r)
        slope = side * abs(smooth.slope(function, q, r)) if r != 0.0 else 0.0
    c.size[j], c.x_noise[j] = abs(c.x[j]), slope * noise
    if function == smooth.LOG or function == smooth.ENTROPY:  # these are zero at r = 1, but steep
        c.size[j] += slope * abs(r)


@kernel
def _evaluate_perspective(c: Check, t: int) -> None:
    """It is  v r - f*(v) s  at its slope v, and as large and as noisy as those two terms."""
    function, q, j, first = c.function[t], c.exponent[t], c.term_column[t], c.body_start[t]
    for line in (c.body[first], c.body[first + 1]):
        evaluate_line(c, line)
        c.value[line] = 0.0 if -c.noise[line] <= c.value[line] < 0.0 else c.value[line]
    above, below = c.body[first], c.body[first + 1]
    r, s = c.value[above], c.value[below]
    if s == 0.0 and abs(r) <= c.noise[above] < math.inf:
        r = c.value[above] = 0.0
    c.x[j] = smooth.perspective(function, q, r, s)
    c.size[j], c.x_noise[j] = abs(c.x[j]), 0.0
    if r != 0.0 and s > 0.0:
        v = smooth.slope(function, q, r / s)
        intercept = abs(c.x[j] - v * r) / s
        c.size[j] = max(c.size[j], abs(v * r), intercept * s)
        c.x_noise[j] = abs(v) * c.noise[above] + intercept * c.noise[below]


@kernel
def slope_on_side(c: Check, t: int, r: float) -> float:
    """The factor on the term, where its argument has the sign of r."""
    return c.up[t] if r > 0.0 else c.down[t]


@kernel
def add_to_gradient(c: Check, line: int) -> None:
    y = c.y[line]
    for run in range(c.first_run[line], c.first_run[line + 1]):
        start, columns = c.run_start[run], c.run_columns[run]
        for k in range(c.run_length[run]):
            term, j = y * c.coefficient[start + k], c.column[columns + k]
            c.gradient[j] += term
            c.gradient_magnitude[j] += abs(term)


@kernel
def lone_entry(c: Check, line: int) -> int:
    """The place of the line's coefficient and column, if it has just one. Otherwise -1."""
    run = c.first_run[line]
    is_lone = c.first_run[line + 1] == run + 1 and c.run_length[run] == 1
    return c.run_start[run] if is_lone else -1
