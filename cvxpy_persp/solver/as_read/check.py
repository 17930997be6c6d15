"""The last check's test of an optimum, as a kernel. `solver/last_check.py` has the mathematics.

It reads the program's own lines, and nothing of the engine's but a point, its multipliers and the
units of the variables. It is ten times as strict. What it doubts is solved again the long way.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import smooth, tolerances
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.presolve.program import KINK, NORM, SQUARE
from cvxpy_persp.solver.as_read.flat import Flat
from cvxpy_persp.solver.as_read.symbolic import ONE
from cvxpy_persp.solver.last_check import LEAST_PRICE, MOST_WORTH, UNEXPLAINED

_RELATIVE, _ROUNDING = tolerances.OPTIMAL, tolerances.ROUNDING
_LEAST_SIZE = 1e-3  # in the variables' units, for a point at which everything is zero
_USUAL, DIVERGED = 10.0, 1e7  # likewise. Beside the second, any error would pass for rounding
_AT_ZERO = 1e-3  # of the objective at the variables' sizes, for one that is zero at the point
_UNEVEN = 10.0  # times the largest variable: no size is more, whatever the units say
_ON_KINK = 1e-12  # of a variable's size
_LAST_PLACES = 4


class Check(Record):
    """Arrays by column have one more entry, for the number 1."""

    n: int
    rows: int
    lines: int
    start: Ints
    column: Ints
    monomial: Ints
    coefficient: Floats
    is_equality: Ints
    lo: Floats
    hi: Floats
    unit: Floats  # zero for a term's column
    terms: int
    term_column: Ints
    kind: Ints
    function: Ints
    exponent: Floats
    up: Floats
    down: Floats
    body_start: Ints
    body: Ints
    is_derived: Ints  # by line: its multiplier is not given, and is the slope of its square
    # In: x of the variables, and y by line. Out: the rest.
    x: Floats
    y: Floats
    size: Floats
    leeway: Floats  # the size, or less for a power that is flat where it stands
    at_x: Floats  # the value of each line
    magnitude: Floats  # the sum of the magnitudes of its terms
    reach: Floats  # the same, at the sizes
    gradient: Floats
    gradient_terms: Floats
    value: float
    gap: float

    def __init__(self, flat: Flat, unit: Floats, is_derived: Flags) -> None:
        super().__init__()
        lines, n, order = flat.lines, flat.n, flat.owner.argsort(kind="stable")
        self.n, self.rows, self.lines, self.start = n, flat.rows, lines.size, lines.starts
        self.column = np.where(lines.column == ONE, n, lines.column)
        self.monomial, self.coefficient = lines.monomial, lines.value
        self.is_equality = flat.is_equality.astype(np.int64)
        self.lo, self.hi, self.unit = flat.lo, flat.hi, unit
        self.terms, self.term_column, self.kind = len(flat.column), flat.column, flat.kind
        self.function, self.exponent = flat.function, flat.exponent
        self.up, self.down, self.body = flat.up, flat.down, flat.body[order]
        self.body_start = flat.owner[order].searchsorted(np.arange(self.terms + 1))
        self.is_derived = np.append(np.zeros(1 + flat.rows, np.int64), is_derived)
        self.x, self.size, self.leeway, self.gradient, self.gradient_terms = np.zeros((5, n + 1))
        self.y, self.at_x, self.magnitude, self.reach = np.zeros((4, lines.size))
        self.x[n] = self.y[0] = 1.0


@kernel
def proves_optimal(c: Check, monomials: Floats) -> bool:
    """It first moves x into its bounds, and onto a kink or a domain that it misses by rounding."""
    largest = _set_sizes(c, monomials)
    if not largest < DIVERGED:
        return False
    for t in range(c.terms):
        _evaluate_term(c, t, monomials)
        if not abs(c.x[c.term_column[t]]) < math.inf:
            return False
    for line in range(1 + c.rows):
        _evaluate_line(c, line, monomials)
    c.value, c.gap = c.at_x[0], 0.0
    for line in range(1, 1 + c.rows):
        violation = abs(c.at_x[line]) if c.is_equality[line - 1] else c.at_x[line]
        excess = violation - _RELATIVE * c.magnitude[line]
        if not (excess <= 0.0 or excess <= _ROUNDING * _leeway(c, line, monomials)):
            return False
        if violation == math.inf or not (c.is_equality[line - 1] or c.y[line] >= 0.0):
            return False
        c.gap += abs(c.y[line] * violation) if c.y[line] != 0.0 else 0.0
    _set_gradient(c, monomials)
    worth = of_objective = c.magnitude[0] - abs(_constant(c, 0, monomials))
    for t in range(c.terms):
        worth += _add_smooth_gap(c, t, monomials) if c.kind[t] > KINK else _add_fenchel_gap(c, t)
    noise = 0.0
    for j in range(c.n):
        g = c.gradient[j]
        distance = min(c.x[j] - c.lo[j] if g > 0.0 else c.hi[j] - c.x[j], c.size[j])
        if not abs(g) <= _RELATIVE * c.gradient_terms[j]:
            c.gap += abs(g) * distance
        noise += _ROUNDING * c.gradient_terms[j] * min(distance, c.leeway[j])
    c.gap += _unexplained_costs(c, monomials)
    # Neither vast multipliers nor a point that runs away may earn their own allowance.
    typical = c.reach[0] * min(_USUAL / largest, 1.0) ** 2
    most = _RELATIVE * (MOST_WORTH * of_objective + _AT_ZERO * typical)
    allowed = min(_RELATIVE * worth + noise, most)
    return c.gap <= allowed and abs(c.value) < math.inf


@kernel
def _unexplained_costs(c: Check, monomials: Floats) -> float:
    """A variable's own cost is no rounding. If nothing offsets it, it counts up to the bound."""
    gap = 0.0
    for at in range(c.start[0], c.start[1]):
        j = c.column[at]
        if j < c.n and c.unit[j] > 0.0 and c.coefficient[at] * monomials[c.monomial[at]] != 0.0:
            g = c.gradient[j]
            distance = c.x[j] - c.lo[j] if g > 0.0 else c.hi[j] - c.x[j]
            if abs(g) > UNEXPLAINED * c.gradient_terms[j] and distance > c.size[j]:
                gap += abs(g) * distance
    return gap


@kernel
def _set_sizes(c: Check, monomials: Floats) -> float:
    """Returns the largest variable, in its unit."""
    largest, peak, least_unit = _LEAST_SIZE, 0.0, 1.0  # a big M can make every unit vast
    for j in range(c.n):
        if c.unit[j] > 0.0:
            largest, peak = max(largest, abs(c.x[j]) / c.unit[j]), max(peak, abs(c.x[j]))
            least_unit = min(least_unit, c.unit[j])
    most = max(_UNEVEN * peak, _LEAST_SIZE * least_unit)
    for t in range(c.terms):
        has_end = c.function[t] == smooth.ROOT or c.function[t] == smooth.ENTROPY
        line = c.body[c.body_start[t]] if c.kind[t] == KINK or has_end else 0
        at, end = c.start[line], c.start[line + 1]
        if line > 0 and at < end and (at + 1 == end or c.column[at + 1] == c.n):
            j, slope = c.column[at], c.coefficient[at] * monomials[c.monomial[at]]
            point = 0.0 - _constant(c, line, monomials) / slope
            is_near = j < c.n and abs(c.x[j] - point) < _ON_KINK * min(largest * c.unit[j], most)
            point = _innermost(point, slope, _constant(c, line, monomials)) if has_end else point
            if is_near and not (has_end and slope * (c.x[j] - point) > 0.0):
                c.x[j] = point
    for j in range(c.n):
        c.x[j], c.size[j] = min(max(c.x[j], c.lo[j]), c.hi[j]), min(largest * c.unit[j], most)
        c.leeway[j] = c.size[j]
    return largest


@kernel
def _innermost(x: float, slope: float, constant: float) -> float:
    """Of the doubles at which an argument is zero, as `smooth/domain.py` explains."""
    for _ in range(_LAST_PLACES if constant != 0.0 else 0):
        further = np.nextafter(x, slope * math.inf)
        if slope * x + constant < 0.0 or slope * further + constant == 0.0:
            x = further
    return x


@kernel
def _constant(c: Check, line: int, monomials: Floats) -> float:
    total = 0.0
    for at in range(c.start[line], c.start[line + 1]):
        if c.column[at] == c.n:
            total += c.coefficient[at] * monomials[c.monomial[at]]
    return total


@kernel
def _evaluate_line(c: Check, line: int, monomials: Floats) -> None:
    total = magnitude = reach = 0.0
    for at in range(c.start[line], c.start[line + 1]):
        a, j = c.coefficient[at] * monomials[c.monomial[at]], c.column[at]
        total, magnitude = total + a * c.x[j], magnitude + abs(a * c.x[j])
        reach += abs(a) * c.size[j] if j < c.n else 0.0
    c.at_x[line], c.magnitude[line], c.reach[line] = total, magnitude, reach


@kernel
def _evaluate_term(c: Check, t: int, monomials: Floats) -> None:
    square = reach = r = 0.0
    for at in range(c.body_start[t], c.body_start[t + 1]):
        _evaluate_line(c, c.body[at], monomials)
        r = c.at_x[c.body[at]]
        square, reach = square + r * r, reach + c.reach[c.body[at]] ** 2
    j, side, function, q = c.term_column[t], _side(c, t, r), c.function[t], c.exponent[t]
    if c.kind[t] == SQUARE:
        c.x[j], c.size[j] = square, max(square, reach)
    elif c.kind[t] <= KINK:
        c.x[j], c.size[j] = side * math.sqrt(square), math.sqrt(max(square, reach))
    else:
        if (
            smooth.needs_positive(function)
            and r >= -_ROUNDING * c.magnitude[c.body[c.body_start[t]]]
        ):
            r = max(r, 0.0)
        c.x[j] = side * smooth.value(function, q, r)
        c.size[j] = abs(c.x[j]) + (reach ** (q / 2) if function == smooth.POWER else 1.0)
    c.leeway[j] = c.size[j]
    if function == smooth.POWER and q > 1.0 and c.size[j] > 0.0:
        # An error in r moves |r|^q by its slope, which is small where r is.
        share = (c.x[j] / c.size[j]) ** (1.0 / q)
        c.leeway[j] *= min(q * (share + math.sqrt(_ROUNDING)) ** (q - 1.0), 1.0)


@kernel
def _leeway(c: Check, line: int, monomials: Floats) -> float:
    total = 0.0
    for at in range(c.start[line], c.start[line + 1]):
        total += abs(c.coefficient[at] * monomials[c.monomial[at]]) * c.leeway[c.column[at]]
    return total


@kernel
def _side(c: Check, t: int, r: float) -> float:
    return c.up[t] if r > 0.0 else c.down[t]


@kernel
def _set_gradient(c: Check, monomials: Floats) -> None:
    for j in range(c.n + 1):
        c.gradient[j] = c.gradient_terms[j] = 0.0
    _add_line(c, 0, monomials)
    for t in range(c.terms):
        for at in range(c.body_start[t], c.body_start[t + 1] if c.kind[t] == SQUARE else 0):
            if c.is_derived[c.body[at]]:
                c.y[c.body[at]] = 2 * c.gradient[c.term_column[t]] * c.at_x[c.body[at]]
        if c.kind[t] >= KINK and _side(c, t, c.y[c.body[c.body_start[t]]]) == 0.0:
            c.y[c.body[c.body_start[t]]] = 0.0  # no slope of the term has that sign
    for line in range(1, c.lines):
        if c.y[line] != 0.0:
            _add_line(c, line, monomials)


@kernel
def _add_line(c: Check, line: int, monomials: Floats) -> None:
    for at in range(c.start[line], c.start[line + 1]):
        term = c.y[line] * c.coefficient[at] * monomials[c.monomial[at]]
        c.gradient[c.column[at]] += term
        c.gradient_terms[c.column[at]] += abs(term)


@kernel
def _add_fenchel_gap(c: Check, t: int) -> float:
    """p f(r) + (p f)*(u) - u'r,  where p is the term's price. Returns what the term is worth."""
    j, product, square, u = c.term_column[t], 0.0, 0.0, 0.0
    for at in range(c.body_start[t], c.body_start[t + 1]):
        u = c.y[c.body[at]]
        product, square = product + u * c.at_x[c.body[at]], square + u * u
    price, conjugate, side = max(c.gradient[j], 0.0), 0.0, _side(c, t, u)
    if square > 0.0 and (c.kind[t] == NORM or c.kind[t] == KINK):
        price = max(price, math.sqrt(square) / side)
    elif square > 0.0:
        conjugate = square / (4 * price)
    c.gap += abs(price * c.x[j] + conjugate - product)
    c.gradient[j] -= price  # what is left counts as a variable's gradient does
    return max(abs(price * c.x[j]), abs(product))


@kernel
def _add_smooth_gap(c: Check, t: int, monomials: Floats) -> float:
    """Likewise. At the price u / f'(r) there is no gap, and that is taken if it does better."""
    j, line, function, q = c.term_column[t], c.body[c.body_start[t]], c.function[t], c.exponent[t]
    r, u, price = c.at_x[line], c.y[line], max(c.gradient[j], LEAST_PRICE)
    weight = price * _side(c, t, u) if u != 0.0 else price
    gap = abs(price * c.x[j] + weight * smooth.conjugate(function, q, u / weight) - u * r)
    exact = u / (_side(c, t, r) * smooth.slope(function, q, r)) if u != 0.0 else 0.0
    if 0.0 <= exact < math.inf and not abs(c.gradient[j] - exact) * c.size[j] >= gap:
        price, gap = exact, 0.0
    c.gap, c.gradient[j] = c.gap + gap, c.gradient[j] - price
    moving = abs(r - _constant(c, line, monomials)) + _ROUNDING / _RELATIVE * abs(r)
    return max(abs(price * c.x[j]), abs(u) * moving)
