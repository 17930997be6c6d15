"""The dual function at a fixed t, in the rows' multipliers y and the coupling residuals p.

A coupling row's multiplier is w p. A limit sigma is one more row, in the square of its risk.
"""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.engines.newton import columns

_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Point:
    p: Floats
    y: Floats
    t: Floats
    w: Floats
    value: float
    squares: Floats  # of the risks, as the dual sees them
    mismatch: Floats  # r - p, on the coupling rows
    excess: Floats  # of each row over the side that its multiplier points at, or that it violates
    errors: Floats  # both, relative to their terms

    @property
    def error(self) -> float:
        return float(self.errors.max(initial=0.0))


class Dual:
    def __init__(self, model: Model, dense: Floats) -> None:
        risks, p, m = model.risks, model.polyhedron, len(model.polyhedron.row_lo)
        limited = np.flatnonzero(risks.sigma < np.inf)
        self.model, self.columns = model, columns.Columns(model, m + len(limited), dense)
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
        for risk in np.flatnonzero(risks.head >= 0):
            head, own = risks.head[risk], multiples[risks.power[risk] - 1, :, risk]
            entries = slice(by_column.indptr[head], by_column.indptr[head + 1])
            own[0] += model.c[head]
            own[1 + by_column.indices[entries]] = by_column.data[entries]
        self.omega, self.gamma = multiples[:, 0]
        self.limits = np.flatnonzero(multiples[:, 1:].any(axis=(0, 2)))  # the rows with risks
        self.norms, self.squares = multiples[:, 1 + self.limits]

    def norm_weights(self, y: Floats) -> Floats:
        return np.asarray(self.omega + y[self.limits] @ self.norms)

    def weight_rates(self, t: Floats) -> Floats:
        """dw/dy, for the rows with risks."""
        return np.asarray(self.norms / t + 2 * self.squares)

    def at(self, p: Floats, y: Floats, t: Floats) -> Point:
        """Leaves the Lagrangian's minimum in the columns."""
        c, k, count = self.columns, self.couplings, len(t)
        norm_weights = self.norm_weights(y)
        w = norm_weights / t + 2 * (self.gamma + y[self.limits] @ self.squares)
        own = w[self.owner]
        c.multiplier[:k], c.multiplier[k:-count], c.multiplier[-count:] = own * p, y, w
        columns.minimise(c)
        r = c.value[:k] + self.offset
        p = np.where(own > 0, p, r)  # it has no say without a weight
        squares = 2 * c.value[-count:] + np.bincount(self.owner, p * (2 * r - p), count)
        activity, terms = c.value[k:-count].copy(), c.terms[k:-count]
        # s <= s^2 / 2t + t / 2
        activity[self.limits] += self.norms @ ((squares / t + t) / 2) + self.squares @ squares
        side = np.where(y > 0, self.hi, np.where(y < 0, self.lo, activity.clip(self.lo, self.hi)))
        excess, mismatch = activity - side, r - p
        value = c.objective + (own * p) @ (self.offset - p / 2) + norm_weights @ t / 2 - y @ side
        sizes = np.sqrt(2 * c.value[-count:] + np.bincount(self.owner, r * r + p * p, count))
        scale = np.append(sizes[self.owner], terms + np.abs(activity) + np.abs(side))
        errors = np.abs(np.append(mismatch, excess)) / (scale + _TINY)
        return Point(p, y, t, w, float(value), squares, mismatch, excess, errors)

    def moved(self, point: Point, dp: Floats, dy: Floats, t: Floats) -> Point:
        """No multiplier of an inequality passes zero."""
        y, sign = point.y + dy, np.where(point.y == 0, point.excess, point.y)
        y[(y * sign <= 0) & (self.lo < self.hi)] = 0.0
        return self.at(point.p + dp, y, t)

    def rise(self, point: Point, dp: Floats, dy: Floats) -> float:
        """The derivative along a step."""
        return float((point.w[self.owner] * point.mismatch) @ dp + point.excess @ dy)
