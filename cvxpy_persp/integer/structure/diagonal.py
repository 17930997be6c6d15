"""Finds a diagonal in a dense covariance, so that each block gets a square of its own."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.integer.structure.split_risks import SplitRisks

# Orders at which an eigenvalue, and the barrier method, take about a second.
_LARGEST_ORDER, _LARGEST_OPTIMISED = 2000, 600
_LARGEST_ENTRIES = 2e7
# Shares of each variance: too little to take, and so much that no optimising is needed.
_LEAST_SHARE, _NEARLY_ALL = 1e-6, 0.9
_FEW = 0.5  # share of the columns, with a square as written, from which no more is sought
_MARGIN = 0.999  # of a possible diagonal is taken, so that the rest stays definite
_BARRIER_STEPS, _BARRIER_SHRINK = 40, 0.3
_BARRIER_GAP = 0.01  # relative, in the diagonal's worth


@dataclass(frozen=True, eq=False)
class Spare:
    """The diagonal that a risk of full rank can give up, and stay convex."""

    risk: int
    columns: Ints
    scale: Floats  # their norms
    correlation: Floats
    lowest: float  # eigenvalue
    # |Fx + f|^2 = |F (x - fit)|^2 + misfit  at the least-squares fit.
    fit: Floats
    misfit: float

    @classmethod
    def of(cls, risks: SplitRisks, k: int) -> "Spare | None":
        is_own = risks.owner == k
        is_single = is_own[risks.depth :] & (np.diff(risks.sparse.indptr) == 1)
        rows, squares = int(is_own.sum()), int(is_single.sum())
        if squares >= _FEW * rows or rows * len(risks.columns) > _LARGEST_ENTRIES:
            return None
        in_dense = int(risks.dense[:, is_own[: risks.depth]].any(axis=1).sum())
        is_large = rows - is_own[: risks.depth].sum() > _LARGEST_ORDER
        if squares >= _FEW * in_dense > 0 or in_dense > min(rows, _LARGEST_ORDER) or is_large:
            return None
        columns, factor, offset = risks.rows_of(k)
        if not 0 < len(columns) <= min(rows, _LARGEST_ORDER):
            return None
        scale = np.linalg.norm(factor, axis=0)
        unit = factor / scale
        correlation = unit.T @ unit
        lowest = float(la.eigvalsh(correlation, subset_by_index=(0, 0))[0])
        if not lowest > _LEAST_SHARE:
            return None
        fit = np.zeros(len(columns))
        if offset.any():
            fit = la.lstsq(unit, -offset, lapack_driver="gelsy")[0] / scale
        misfit = factor @ fit + offset
        return cls(k, columns, scale, correlation, lowest, fit, float(misfit @ misfit))

    @property
    def is_worth_optimising(self) -> bool:
        return self.lowest < _NEARLY_ALL and len(self.columns) <= _LARGEST_OPTIMISED

    def uniform(self, risks: SplitRisks) -> SplitRisks:
        """With the same share of each variance on the diagonal."""
        return self._taking(risks, np.full(len(self.columns), self.lowest))

    def weighted(self, risks: SplitRisks, worth: Floats, monitor: Monitor) -> SplitRisks:
        """Nearly the shares d >= 0 of most worth, with correlation - diag(d) semidefinite.

        Newton's method on  weights'd + mu (log det (correlation - diag d) + sum log d).
        """
        weights, n = worth[self.columns] * self.scale**2, len(self.columns)
        d, mu = np.full(n, 0.5 * self.lowest), self.lowest * float(weights.mean())
        factor = la.cholesky(self.correlation - np.diag(d))
        for _ in range(_BARRIER_STEPS if mu > 0 else 0):
            monitor.check()
            inverse = la.lapack.dpotri(factor)[0]  # its upper triangle, which is all that is read
            slope = weights / mu - np.diag(inverse) + 1 / d
            hessian, failure = la.lapack.dpotrf(inverse**2 + np.diag(d**-2))
            if failure:
                break
            step = la.cho_solve((hessian, False), slope, check_finite=False)
            d, factor = _line_search(self.correlation, weights / mu, d, factor, step)
            if slope @ step < math.sqrt(n):  # near enough to the central path
                if 2 * n * mu < _BARRIER_GAP * (weights @ d):
                    break
                mu *= _BARRIER_SHRINK
        return self._taking(risks, d)

    def _taking(self, risks: SplitRisks, shares: Floats) -> SplitRisks:
        shares = _MARGIN * shares
        rest, failure = la.lapack.dpotrf(self.correlation - np.diag(shares))  # proves convexity
        if failure:
            return risks
        factor, diagonal = rest * self.scale, shares * self.scale**2
        return risks.with_risk(self.risk, self.columns, factor, diagonal, self.fit, self.misfit)


def _line_search(
    correlation: Floats, weights: Floats, d: Floats, factor: Floats, step: Floats
) -> tuple[Floats, Floats]:
    """The first of the halved steps that raises the barrier function, and its factor."""

    def merit(d: Floats, factor: Floats) -> float:
        return float(weights @ d + 2 * np.log(np.diag(factor)).sum() + np.log(d).sum())

    longest = 0.9 / max(float((-step / d).max()), 0.9)  # d stays positive
    for length in longest * 0.5 ** np.arange(20):
        moved = d + length * step
        trial, failure = la.lapack.dpotrf(correlation - np.diag(moved))
        if not failure and merit(moved, trial) > merit(d, factor):
            return moved, trial
    return d, factor
