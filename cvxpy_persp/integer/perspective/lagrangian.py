"""A bound on QP(tau) from any x and any multipliers.

With the factor's square replaced by its tangent at x, the Lagrangian separates. Each column takes
the cheapest of three options: below, at or above its off point, or its best whole number.

For a norm the tangents give more. With r the rows of the risk and r0 any vector,

    r0'r <= alpha |r0|^2 / 2 + |r|^2 / (2 alpha)   for every alpha > 0,

so a bound holds for QP(alpha tau) as well, in which each option's cost is linear in alpha. The
multipliers of pure counts are scaled by alpha too, so a plain limit on holdings loses nothing.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.perspective.state import State
from cvxpy_persp.linalg.vectors import dot

BELOW, MIDDLE, ABOVE = range(3)
_LEVEL = 10.0  # times the active set's tolerance: a slope that is only rounding


class Lagrangian(Record):
    """base + (alpha - 1) rate + the sum over the choices of min (cost + (alpha - 1) cost_rate)"""

    base: float
    rate: float
    choices: int  # columns with more than one option
    column: Ints
    middle: Floats  # the value of each one's middle option, as in the model
    cost: Floats  # three for each
    cost_rate: Floats

    def __init__(self, n: int) -> None:
        super().__init__()
        self.column, self.middle = np.zeros(n, np.int64), np.zeros(n)
        self.cost, self.cost_rate = np.zeros((2, 3 * n))


@kernel
def linearise(g: Lagrangian, s: State) -> None:
    """At x. The rows' multipliers must be their residuals, and the prices must include them."""
    q, c, b = s.quadratic, s.columns, s.prices
    square = dot(q.residual, 0, q.residual, 0, q.risk_rows)
    g.base = s.tau * s.constant + 0.5 * (q.fixed_square - square)
    g.rate, g.choices = -0.5 * (q.fixed_square + square), 0
    for i in range(q.depth):
        term = q.residual[i] * q.offset[i]
        g.base += term - tolerances.ROUNDING * abs(term)
    for i in range(b.priced):
        multiplier = b.multiplier[b.rows + i]
        if multiplier != 0.0:
            term = multiplier * (b.count_hi[i] if multiplier > 0.0 else b.count_lo[i])
            g.base, g.rate = g.base - term, g.rate - term * b.is_pure[b.rows + i]
    for j in range(c.count):
        if c.may_rest[j]:
            _add_on_off(g, s, j)
        elif c.is_grid[j] and c.lo[j] < c.hi[j]:
            _add_whole(g, s, j)
        else:
            x = c.lo[j] if c.lo[j] == c.hi[j] else _best(s, j, c.lo[j], c.hi[j])
            cost, rate = _option(s, j, x, 2 * j + c.is_open[2 * j + 1])
            g.base, g.rate = g.base + cost, g.rate + rate
    s.work += 6 * c.count + 20 * g.choices


@kernel
def _best(s: State, j: int, lo: float, hi: float) -> float:
    """The minimiser of the column's convex cost on an interval."""
    c, slope, passed = s.columns, s.gradient[j], -math.inf
    for k in range(c.first_hinge[j], c.first_hinge[j + 1]):
        if c.kink[k] > -math.inf and _vertex(s, j, slope) <= c.kink[k]:
            break
        slope, passed = slope + s.prices.price[k], c.kink[k]
    return min(max(_vertex(s, j, slope), passed, lo), hi)


@kernel
def _vertex(s: State, j: int, slope: float) -> float:
    c = s.columns
    if c.diagonal[j] > 0.0:
        return c.centre[j] - slope / c.diagonal[j]
    if not c.is_on_off[j] and abs(slope) <= _LEVEL * s.tolerance * c.unit[j]:
        return s.x[j]
    return -math.inf if slope > 0.0 else math.inf


@kernel
def _option(s: State, j: int, x: float, side: int) -> tuple[float, float]:
    """The cost of this value and its rate, with the binary of this side if that is open."""
    c = s.columns
    if abs(x) == math.inf:
        return -math.inf, 0.0
    square = 0.5 * c.diagonal[j] * (x - c.centre[j]) ** 2
    cost = s.gradient[j] * x + square
    for k in range(c.first_hinge[j], c.first_hinge[j + 1]):
        cost += s.prices.price[k] * max(x, c.kink[k])
    if side < 0 or not c.is_open[side]:
        return cost, -square
    k = c.opener[side]
    return cost + s.prices.price[k], s.prices.pure_price[k] - square


@kernel
def _add_on_off(g: Lagrangian, s: State, j: int) -> None:
    c, at = s.columns, 3 * g.choices
    g.column[g.choices], g.choices = j, g.choices + 1
    g.cost[at + MIDDLE], g.cost_rate[at + MIDDLE] = _option(s, j, 0.0, -1)
    for side in range(2):
        near, far, option = c.near[2 * j + side], c.far[2 * j + side], at + 2 * side
        g.cost[option], g.cost_rate[option] = math.inf, 0.0
        if c.is_open[2 * j + side]:
            x = _best(s, j, near if side else -far, far if side else -near)
            g.cost[option], g.cost_rate[option] = _option(s, j, x, 2 * j + side)


@kernel
def _add_whole(g: Lagrangian, s: State, j: int) -> None:
    """The tangent at each neighbour of the best whole number bounds all that lie beyond it."""
    c, at, side = s.columns, 3 * g.choices, 2 * j + s.columns.is_open[2 * j + 1]
    middle = np.floor(_best(s, j, c.lo[j], c.hi[j]) + 0.5)
    g.column[g.choices], g.middle[g.choices], g.choices = j, middle + c.shift[j], g.choices + 1
    for option in range(3):
        x = middle + (option - MIDDLE)
        g.cost[at + option], g.cost_rate[at + option] = math.inf, 0.0
        if c.lo[j] <= x <= c.hi[j]:
            g.cost[at + option], g.cost_rate[at + option] = _option(s, j, x, side)


@kernel
def option_cost(g: Lagrangian, choice: int, option: int, alpha: float) -> float:
    return g.cost[3 * choice + option] + (alpha - 1.0) * g.cost_rate[3 * choice + option]


@kernel
def cheapest(g: Lagrangian, choice: int, alpha: float) -> float:
    return min(
        option_cost(g, choice, BELOW, alpha),
        option_cost(g, choice, MIDDLE, alpha),
        option_cost(g, choice, ABOVE, alpha),
    )


@kernel
def total(g: Lagrangian, alpha: float) -> float:
    """A bound on tau (cost'x + fee'z) + s^2 / (2 alpha), which is concave in alpha."""
    value = g.base + (alpha - 1.0) * g.rate
    for choice in range(g.choices):
        value += cheapest(g, choice, alpha)
    return value
