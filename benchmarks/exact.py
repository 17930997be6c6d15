"""Least squares in 300 digits, on the very doubles that the solver is given."""

import decimal
import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from cvxpy_persp.core.arrays import Floats

DIGITS = 300
# On unit columns. It picks the shortest of equal fits, and is far below any double's rounding.
RIDGE = Decimal("1e-80")
NEGLIGIBLE = Decimal("1e-70")
RUNAWAY = 1e30  # times the data: only the ridge holds such a point back
ROUNDING = 8 * np.finfo(float).eps
CLEAR = 100  # a status is decided if its margin is so many roundings

Decimals = Any  # an array of Decimal


@dataclass(frozen=True)
class Fit:
    """Minimise c'x + omega s^power, s = |Lx + l|, with rows @ x <= sides and d'x + s <= limit.

    A cost comes without rows, with power 1, and with either omega or a limit. So does d.
    """

    factor: Floats
    shift: Floats
    rows: Floats
    sides: Floats
    c: Floats
    d: Floats
    omega: float = 0.0
    power: int = 1
    limit: float = math.inf

    def noise(self, x: Floats) -> float:
        """What rounding x, and evaluating d'x + s in doubles, can lose."""
        terms = np.abs(self.factor) @ np.abs(x) + np.abs(self.shift)
        return float(ROUNDING * (np.linalg.norm(terms) + np.abs(self.d) @ np.abs(x)))

    def risk(self, x: Floats) -> float:
        """The norm s, without cancellation."""
        with decimal.localcontext(prec=DIGITS):
            return float(_norm(_exact(self.factor) @ _exact(x) + _exact(self.shift)))


@dataclass(frozen=True)
class Answer:
    value: float  # inf if infeasible, -inf if unbounded, and NaN if rounding could change which
    x: Floats | None = None
    loss: float = 0.0  # what rounding x can do to the value


def answer(fit: Fit) -> Answer:
    with decimal.localcontext(prec=DIGITS):
        squares = _Squares(fit)
        if not fit.c.any():
            return _least_residual(fit, squares)
        return _cost_and_norm(fit, squares) if fit.omega else _cost_under_limit(fit, squares)


class _Squares:
    """The unconstrained fit, in variables y = x / units that give the columns length one."""

    def __init__(self, fit: Fit) -> None:
        lengths = np.linalg.norm(fit.factor, axis=0)
        self.units = _exact(1 / np.where(lengths > 0, lengths, 1.0))
        self.factor, self.shift = _exact(fit.factor) * self.units, _exact(fit.shift)
        identity = _exact(np.eye(len(lengths)))
        self.inverse = _solve(self.factor.T @ self.factor + RIDGE * identity, identity)
        self.centre = -self.inverse @ (self.factor.T @ self.shift)

    def risk(self, y: Decimals) -> Decimal:
        return _norm(self.factor @ y + self.shift)

    def point(self, y: Decimals) -> Floats:
        return np.asarray(y * self.units, dtype=float)


def _least_residual(fit: Fit, squares: _Squares) -> Answer:
    y = _project(squares, _exact(fit.rows) * squares.units, _exact(fit.sides))
    if y is None:  # with no measure of how nearly the rows meet
        return Answer(math.nan)
    x, s = squares.point(y), float(squares.risk(y))
    noise = fit.noise(x)
    if abs(s - fit.limit) <= CLEAR * noise:
        return Answer(math.nan)
    if s > fit.limit:
        return Answer(math.inf)
    loss = noise if fit.power == 1 else noise * (2 * s + noise)
    return Answer(fit.omega * s**fit.power, x, fit.omega * loss)


def _cost_and_norm(fit: Fit, squares: _Squares) -> Answer:
    """With H the inverse of L'L, the optimum is centre - t Hc, where t² (ω² - c'Hc) = s₀²."""
    c, omega = _exact(fit.c) * squares.units, Decimal(fit.omega)
    ray = squares.inverse @ c
    size = np.abs(squares.point(ray))
    doubt = ROUNDING * (np.abs(fit.c) @ size + fit.omega * np.linalg.norm(abs(fit.factor) @ size))
    if abs(float(c @ ray - omega * _norm(squares.factor @ ray))) <= CLEAR * doubt:
        return Answer(math.nan)
    if c @ ray > omega**2:
        return Answer(-math.inf)
    y = squares.centre - squares.risk(squares.centre) / (omega**2 - c @ ray).sqrt() * ray
    x = squares.point(y)
    loss = fit.omega * fit.noise(x) + ROUNDING * np.abs(fit.c) @ np.abs(x)
    return Answer(float(c @ y + omega * squares.risk(y)), x, float(loss))


def _cost_under_limit(fit: Fit, squares: _Squares) -> Answer:
    """The optimum is centre - H(tc + sd), where s is its norm and s / t the limit's multiplier."""
    c, d = _exact(fit.c) * squares.units, _exact(fit.d) * squares.units
    along_c, along_d = squares.inverse @ c, squares.inverse @ d
    cc, cd, roundness = c @ along_c, c @ along_d, 1 - d @ along_d
    if roundness <= 0:  # not an ellipsoid, so the closed form does not hold
        return Answer(math.nan)
    room = Decimal(fit.limit) - d @ squares.centre
    least = squares.risk(squares.centre) * roundness.sqrt()
    safest = squares.centre - least / roundness * along_d
    if abs(float(room - least)) <= CLEAR * fit.noise(squares.point(safest)):
        return Answer(math.nan)
    if room < least:
        return Answer(math.inf)
    t = ((room**2 - least**2) / (cd**2 + roundness * cc)).sqrt()
    s = (room + t * cd) / roundness
    y = squares.centre - t * along_c - s * along_d
    x, value = squares.point(y), float(c @ y)
    doubt = float(ROUNDING * np.abs(fit.c) @ np.abs(x))
    if float(_norm(y)) > RUNAWAY * float(s + _norm(squares.shift)):
        return Answer(-math.inf if -value > CLEAR * doubt else math.nan)
    if float(room - least) <= CLEAR * fit.noise(x):
        return Answer(math.nan)
    return Answer(value, x, float(s / t) * fit.noise(x) + doubt)


def _project(squares: _Squares, rows: Decimals, sides: Decimals) -> Decimals | None:
    """The best fit with rows @ y <= sides, by Goldfarb and Idnani's dual active-set method."""
    y = squares.centre
    if not len(rows):
        return y
    lengths = np.abs(rows).max(axis=1)
    rows, sides = rows / lengths[:, None], sides / lengths
    images = rows @ squares.inverse
    active: list[int] = []
    duals = _exact(np.zeros(len(rows)))
    while (excess := rows @ y - sides).max() > NEGLIGIBLE:
        new = int(excess.argmax())
        while new not in active:
            trade = _solve(images[active] @ rows[active].T, images[active] @ rows[new])
            step = images[new] - trade @ images[active]
            slope = rows[new] @ step
            stops = [
                (duals[i] / r, i) for i, r in zip(active, trade, strict=True) if r > NEGLIGIBLE
            ]
            if slope > NEGLIGIBLE:
                stops.append(((rows[new] @ y - sides[new]) / slope, new))
            if not stops:
                return None
            length, stop = min(stops)
            y = y - length * step
            duals[active] -= length * trade
            duals[new] += length
            active = [*active, new] if stop == new else [i for i in active if i != stop]
    return y


def _solve(matrix: Decimals, side: Decimals) -> Decimals:
    """Gauss-Jordan elimination. The matrix is positive definite, so it needs no pivoting."""
    n = len(matrix)
    table = np.column_stack([matrix, side])
    for j in range(n):
        pivot_row = table[j, j:] / table[j, j]
        table[:, j:] -= np.outer(table[:, j], pivot_row)
        table[j, j:] = pivot_row
    return table[:, n:].reshape(side.shape)


def _exact(values: Floats) -> Decimals:
    return np.frompyfunc(Decimal, 1, 1)(values)


def _norm(vector: Decimals) -> Decimal:
    return Decimal(vector @ vector).sqrt()
