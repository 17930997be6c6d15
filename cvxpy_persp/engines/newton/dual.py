"""The dual function at a fixed t, in the rows' multipliers y and the coupling residuals p.

A coupling row's multiplier is w p. A limit sigma is one more row, in the square of its risk.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.engines.newton import columns
from cvxpy_persp.engines.newton.columns import Columns
from cvxpy_persp.linalg.vectors import dot

_TINY = 1e-300


class Point(NamedTuple):
    p: Floats
    y: Floats
    t: Floats
    w: Floats
    squares: Floats  # of the risks, as the dual sees them
    mismatch: Floats  # r - p, on the coupling rows
    excess: Floats  # of each row over the side that its multiplier points at, or that it violates
    errors: Floats  # both, relative to their terms
    value: float
    error: float  # the largest


class _Evaluation(Record):
    """What a Dual is made of, and a Point that is filled in place."""

    columns: Columns
    couplings: int
    rows: int
    risks: int
    owner: Ints
    offset: Floats
    lo: Floats
    hi: Floats
    omega: Floats
    gamma: Floats
    limit_count: int
    limits: Ints
    norm_multiples: Floats  # limit after limit
    square_multiples: Floats
    sizes: Floats  # scratch, by risk
    p: Floats
    y: Floats
    t: Floats
    w: Floats
    squares: Floats
    mismatch: Floats
    excess: Floats
    errors: Floats
    value: float
    error: float


class Dual:
    def __init__(self, model: Model, dense: Floats) -> None:
        risks, p, m = model.risks, model.polyhedron, len(model.polyhedron.row_lo)
        limited = np.flatnonzero(risks.sigma < np.inf)
        self.model, self.columns = model, Columns(model, m + len(limited), dense)
        self.lo = np.append(p.row_lo, np.full(len(limited), -np.inf))
        self.hi = np.append(p.row_hi, risks.sigma[limited] ** 2)
        self.couplings = k = model.risk.coupling_rows
        self.owner, self.offset = risks.owner[:k], model.risk.offset[:k]
        self.traces = np.bincount(risks.owner[k:], model.risk.diagonal_value**2, risks.count)

        # The objective and each row, as multiples of the risks and of their squares.
        multiples = np.zeros((2, 1 + len(self.lo), risks.count))
        multiples[:, 0] = risks.omega, risks.gamma
        multiples[1, 1 + m + np.arange(len(limited)), limited] = 1.0
        by_column = p.matrix.transposed
        for risk in np.flatnonzero(risks.epigraph >= 0):
            epigraph, own = risks.epigraph[risk], multiples[risks.power[risk] - 1, :, risk]
            entries = slice(by_column.indptr[epigraph], by_column.indptr[epigraph + 1])
            own[0] += model.c[epigraph]
            own[1 + by_column.indices[entries]] = by_column.data[entries]
        self.omega, self.gamma = multiples[:, 0]
        self.limits = np.flatnonzero(multiples[:, 1:].any(axis=(0, 2)))  # the rows with risks
        self.norms, self.squares = multiples[:, 1 + self.limits]
        self._prepare_evaluation()

    def _prepare_evaluation(self) -> None:
        e = self._evaluation = _Evaluation()
        e.couplings, e.rows, e.risks = k, m, count = self.couplings, len(self.lo), len(self.omega)
        e.columns, e.owner, e.offset = self.columns, self.owner, self.offset
        e.lo, e.hi, e.omega, e.gamma = self.lo, self.hi, self.omega, self.gamma
        e.limit_count, e.limits, e.sizes = len(self.limits), self.limits, np.empty(count)
        e.norm_multiples, e.square_multiples = self.norms, self.squares
        # A Point's vectors share one array, so that one copy keeps them all.
        ends = list(itertools.accumulate((0, k, m, count, count, count, k, m, k + m)))
        self._vectors, self._parts = np.empty(ends[-1]), list(map(slice, ends, ends[1:]))
        for name, part in zip(Point._fields, self._parts, strict=False):
            setattr(e, name, self._vectors[part])

    def norm_weights(self, y: Floats) -> Floats:
        return np.asarray(self.omega + y[self.limits] @ self.norms)

    def weight_rates(self, t: Floats) -> Floats:
        """dw/dy, for the rows with risks."""
        return np.asarray(self.norms / t + 2 * self.squares)

    def at(self, p: Floats, y: Floats, t: Floats) -> Point:
        """Leaves the Lagrangian's minimum in the columns."""
        e = self._evaluation
        e.p[:], e.y[:], e.t[:] = p, y, t
        _evaluate(e)
        vectors = self._vectors.copy()
        return Point._make([*(vectors[part] for part in self._parts), e.value, e.error])

    def moved(self, point: Point, dp: Floats, dy: Floats, t: Floats) -> Point:
        """No multiplier of an inequality passes zero."""
        y, sign = point.y + dy, np.where(point.y == 0, point.excess, point.y)
        y[(y * sign <= 0) & (self.lo < self.hi)] = 0.0
        return self.at(point.p + dp, y, t)

    def rise(self, point: Point, dp: Floats, dy: Floats) -> float:
        """The derivative along a step."""
        return float((point.w[self.owner] * point.mismatch) @ dp + point.excess @ dy)


@entry
def _evaluate(e: _Evaluation) -> None:
    c, k, diagonals = e.columns, e.couplings, e.couplings + e.rows
    e.value = _set_multipliers(e)
    columns.minimise(c)
    e.value += c.objective
    for risk in range(e.risks):
        e.squares[risk] = e.sizes[risk] = 2 * c.value[diagonals + risk]
    for i in range(k):
        r, risk = c.value[i] + e.offset[i], e.owner[i]
        p = e.p[i] = e.p[i] if e.w[risk] > 0.0 else r  # it has no say without a weight
        e.squares[risk] += p * (2 * r - p)
        e.sizes[risk] += r * r + p * p
        e.mismatch[i] = r - p
        e.value += e.w[risk] * p * (e.offset[i] - p / 2)
    for i in range(k):
        e.errors[i] = abs(e.mismatch[i]) / (math.sqrt(e.sizes[e.owner[i]]) + _TINY)
    _measure_rows(e)
    e.error = 0.0
    for i in range(diagonals):
        e.error = max(e.error, e.errors[i]) if e.errors[i] < math.inf else math.inf


@kernel
def _set_multipliers(e: _Evaluation) -> float:
    """w = weight / t + 2 (the square's weight). Returns the sum of weight t / 2."""
    c, total = e.columns, 0.0
    for risk in range(e.risks):
        norm, square = e.omega[risk], e.gamma[risk]
        for at in range(e.limit_count):
            norm += e.y[e.limits[at]] * e.norm_multiples[at * e.risks + risk]
            square += e.y[e.limits[at]] * e.square_multiples[at * e.risks + risk]
        e.w[risk] = c.multiplier[e.couplings + e.rows + risk] = norm / e.t[risk] + 2 * square
        total += norm * e.t[risk] / 2
    for i in range(e.couplings):
        c.multiplier[i] = e.w[e.owner[i]] * e.p[i]
    for i in range(e.rows):
        c.multiplier[e.couplings + i] = e.y[i]
    return total


@kernel
def _measure_rows(e: _Evaluation) -> None:
    c, k, count, activities, bounds = e.columns, e.couplings, e.risks, e.excess, e.sizes
    # s <= s^2 / 2t + t / 2
    for risk in range(count):
        bounds[risk] = (e.squares[risk] / e.t[risk] + e.t[risk]) / 2
    for i in range(e.rows):
        activities[i] = c.value[k + i]
    for at in range(e.limit_count):
        activities[e.limits[at]] += dot(e.norm_multiples, at * count, bounds, 0, count)
        activities[e.limits[at]] += dot(e.square_multiples, at * count, e.squares, 0, count)
    for i in range(e.rows):
        activity, y = activities[i], e.y[i]
        side = e.hi[i] if y > 0 else e.lo[i] if y < 0 else min(max(activity, e.lo[i]), e.hi[i])
        e.value -= y * side
        e.excess[i] = activity - side
        e.errors[k + i] = abs(e.excess[i]) / (c.terms[k + i] + abs(activity) + abs(side) + _TINY)
