"""The dual's Hessian on the current face, and the steps that come from it.

With J the gradients of the lines and G = diag(give), a change of the multipliers moves the lines by
-J G J' times it. A row with risks also moves their weights, and so has their gradients too.
"""

import numpy as np
from scipy.linalg import lapack

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.engines.newton import columns
from cvxpy_persp.engines.newton.dual import Dual, Point

_RIDGE = 1e-12  # of the diagonal, so that rows may be dependent
_SAME_GIVE = 1e-7  # the relative change for which a column stays in the Gram matrix as it is
_MAX_ROUNDS = 4  # of holding multipliers at zero, each of which factorises


class DenseGram:
    """F diag(give) F' for the dense block F, from the columns that changed if they are few."""

    def __init__(self, dense: Floats) -> None:
        self.block = dense
        self.transposed = np.ascontiguousarray(dense.T)
        self._give, self._gram = np.zeros(dense.shape[1]), np.zeros((len(dense), len(dense)))

    def at(self, give: Floats) -> Floats:
        # A change of t scales every column alike.
        both = np.flatnonzero(give * self._give)
        ratio = give[both[len(both) // 2]] / self._give[both[len(both) // 2]] if len(both) else 0.0
        self._give *= ratio
        changed = np.flatnonzero(np.abs(give - self._give) > _SAME_GIVE * give)
        if 3 * len(changed) < len(both):
            rows, change = self.transposed[changed], (give - self._give)[changed, None]
            self._gram = ratio * self._gram + rows.T @ (change * rows)
            self._give[changed] = give[changed]
        else:
            free = np.flatnonzero(give)
            rows = self.transposed[free]
            rows *= np.sqrt(give[free, None])
            self._gram, self._give = rows.T @ rows, give.copy()
        return self._gram


class System:
    """The unknowns are w dp, and then dy of the rows that are active or violated."""

    def __init__(self, dual: Dual, point: Point, dense: DenseGram, damping: Floats) -> None:
        c, k, count = dual.columns, dual.couplings, len(point.t)
        self.dual, self.point = dual, point
        is_active = (point.y != 0) | (point.excess != 0) | (dual.lo == dual.hi)
        self.rows = rows = np.flatnonzero(is_active)
        self._size = size = k + len(rows)
        c.slot[:k], c.slot[-count:] = np.arange(k), size + np.arange(count)
        c.slot[k:-count] = np.where(is_active, k - 1 + np.cumsum(is_active), -1)
        c.slots, gram = size + count, np.zeros((size + count, size + count))
        c.gram = gram
        columns.accumulate_gram(c)
        gram[: c.depth, : c.depth] = dense.at(c.give[c.first : c.first + c.width])
        gram[: c.depth, c.depth :] = gram[c.depth :, : c.depth].T

        # The gradient of s^2 / 2 is  p'(the coupling rows) + the diagonal line.
        spread = np.zeros((count, k))
        spread[dual.owner, np.arange(k)] = point.p
        products = gram[size:] + spread @ gram[:k]
        self._between = products[:, size:] + products[:, :k] @ spread.T
        self._across, matrix = products[:, :size], gram[:size, :size]
        self._limited = is_active[dual.limits]
        self._at = at = c.slot[k + dual.limits[self._limited]]
        rates = dual.weight_rates(point.t)[self._limited]
        if len(at):
            matrix[at] += rates @ self._across
            self._across[:, at] += self._between @ rates.T
            matrix[:, at] += self._across.T @ rates.T
        own = point.w[dual.owner]
        self._weights = np.where(own > 0, own, 1e-100)
        diagonal = np.einsum("ii->i", matrix)
        diagonal += np.append(1 / self._weights, damping[rows]) + _RIDGE * diagonal
        self._matrix = matrix

    def step(self, least: Floats) -> tuple[Floats, Floats]:
        """(dp, dy). A multiplier of an inequality stops at its `least`, and the rest adapt."""
        point, dual, k = self.point, self.dual, self.dual.couplings
        y, excess, least = point.y[self.rows], point.excess[self.rows], least[self.rows]
        sign = np.sign(np.where(y == 0, excess, y)) * (dual.lo < dual.hi)[self.rows]
        gradient, step = np.append(point.mismatch, excess), np.zeros(self._size)
        self._kept, right = np.ones(self._size, bool), gradient
        for rounds in range(1, _MAX_ROUNDS + 1):
            kept = self._kept
            matrix = self._matrix if kept.all() else self._matrix[kept][:, kept]
            self._factor, failed = lapack.dpotrf(matrix.T, clean=False)
            if failed:
                raise NumericalError("the newton engine's matrix is singular")
            step[kept] = self._solve(right[kept])
            crosses = k + np.flatnonzero(sign * (y + step[k:] - least) < 0)
            if not len(crosses) or rounds == _MAX_ROUNDS:
                break
            self._kept[crosses], step[crosses] = False, (least - y)[crosses - k]
            right = right - step[crosses] @ self._matrix[crosses]
        return self._unpacked(step)

    def responses(self, risks: np.ndarray) -> tuple[Floats, Floats, Floats]:
        """How p, y and the squares of the risks change with log t, for each of these risks."""
        point, dual, t = self.point, self.dual, self.point.t[risks]
        dw = -dual.norm_weights(point.y)[risks] / t
        right = -(self._across[risks].T * dw)
        bound_rises = (t - point.squares[risks] / t) / 2
        right[self._at] += dual.norms[self._limited][:, risks] * bound_rises
        steps = np.zeros_like(right)
        steps[self._kept] = self._solve(right[self._kept])
        squares = -2 * (self._across @ steps + self._between[:, risks] * dw)
        return *self._unpacked(steps), squares

    def _solve(self, right: Floats) -> Floats:
        return np.asarray(lapack.dpotrs(self._factor, right)[0]) if len(right) else right

    def _unpacked(self, steps: Floats) -> tuple[Floats, Floats]:
        k = self.dual.couplings
        dy = np.zeros((len(self.point.y), *steps.shape[1:]))
        dy[self.rows] = steps[k:]
        return (steps[:k].T / self._weights).T, dy
