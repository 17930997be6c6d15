"""Splits a squared risk into a diagonal part, which the perspective strengthens, and the rest."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.risk_map import RiskMap

# Orders at which an eigenvalue, and the barrier method, take about a second.
_LARGEST_ORDER, _LARGEST_OPTIMISED = 2000, 600
# Shares of each variance: too little to take, and so much that no optimising is needed.
_LEAST_SHARE, _NEARLY_ALL = 1e-6, 0.9
_FEW = 0.5  # share of the columns, below which a written diagonal is chosen afresh
_MARGIN = 0.999  # of a possible diagonal is taken, so that the rest stays definite
_BARRIER_STEPS, _BARRIER_SHRINK = 40, 0.3
_BARRIER_GAP = 0.01  # relative, in the diagonal's worth


@dataclass(frozen=True, eq=False)
class Split:
    """risk^2 = |factor x + offset|^2 + sum diagonal (x - centre)^2 + constant"""

    factor: Floats
    offset: Floats
    diagonal: Floats
    centre: Floats
    constant: float

    @classmethod
    def as_written(cls, risk: RiskMap) -> "Split":
        diagonal, rows = risk.diagonal_squares, risk.coupling_rows
        centre = -risk.diagonal_pull / np.where(diagonal > 0, diagonal, 1.0)
        rest = risk.offset[rows:] + risk.diagonal_value * centre[risk.diagonal_column]
        factor = risk.coupling_matrix().toarray()
        return cls(factor, risk.offset[:rows], diagonal, centre, float(rest @ rest))

    def without_products(self, pairs: Ints) -> "Split":
        """Where x y = 0, as for a long and a short position, (a x + b y)^2 is diagonal."""
        if not len(pairs):
            return self
        n, short = len(self.diagonal), np.count_nonzero(self.factor, axis=1) == 2
        rows = np.flatnonzero(short & (self.offset == 0))
        columns = np.nonzero(self.factor[rows])[1].reshape(-1, 2)
        rows = rows[np.isin(columns @ [n, 1], np.sort(pairs) @ [n, 1])]
        rest = np.setdiff1d(np.arange(len(short)), rows)
        taken = np.square(self.factor[rows]).sum(axis=0)
        return self.trading(self.factor[rest], self.offset[rest], taken, np.zeros(n), 0.0)

    def with_diagonal_as_rows(self, columns: Ints) -> "Split":
        columns, diagonal = columns[self.diagonal[columns] > 0], self.diagonal.copy()
        rows = np.zeros((len(columns), len(diagonal)))
        rows[np.arange(len(columns)), columns], diagonal[columns] = np.sqrt(diagonal[columns]), 0.0
        offset = np.append(self.offset, -rows @ self.centre)
        return Split(np.vstack([self.factor, rows]), offset, diagonal, self.centre, self.constant)

    def trading(
        self, factor: Floats, offset: Floats, taken: Floats, centre: Floats, constant: float
    ) -> "Split":
        """With another factor, and  sum taken (x - centre)^2 + constant  to make up for it."""
        diagonal, apart = self.diagonal + taken, centre - self.centre
        share = taken / np.where(diagonal > 0, diagonal, 1.0)
        constant += self.constant + float((self.diagonal * share) @ apart**2)
        return Split(factor, offset, diagonal, self.centre + share * apart, constant)


@dataclass(frozen=True, eq=False)
class Spare:
    """The diagonal that the square of a factor of full rank can give up, and stay convex."""

    written: Split
    used: Ints  # the columns of the factor
    scale: Floats  # their norms
    correlation: Floats
    lowest: float  # eigenvalue

    @classmethod
    def of(cls, written: Split) -> "Spare | None":
        used = np.flatnonzero(written.factor.any(axis=0))
        if 0 < np.count_nonzero(written.diagonal[used]) < _FEW * len(used):
            written = written.with_diagonal_as_rows(used)  # such as the tip of a triangle
        if not 0 < len(used) <= min(len(written.factor), _LARGEST_ORDER):
            return None
        scale = np.linalg.norm(written.factor[:, used], axis=0)
        unit = written.factor[:, used] / scale
        correlation = unit.T @ unit
        lowest = float(la.eigvalsh(correlation, subset_by_index=(0, 0))[0])
        return cls(written, used, scale, correlation, lowest) if lowest > _LEAST_SHARE else None

    @property
    def is_worth_optimising(self) -> bool:
        return self.lowest < _NEARLY_ALL and len(self.used) <= _LARGEST_OPTIMISED

    def uniform(self) -> Split:
        """The same share of each variance."""
        return self._taking(np.full(len(self.used), self.lowest))

    def weighted(self, worth: Floats, monitor: Monitor) -> Split:
        """Nearly the shares d >= 0 of most worth, with correlation - diag(d) semidefinite.

        Newton's method on  weights'd + mu (log det (correlation - diag d) + sum log d).
        """
        weights, n = worth[self.used] * self.scale**2, len(self.used)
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
        return self._taking(d)

    def _taking(self, shares: Floats) -> Split:
        old, used, scale, shares = self.written, self.used, self.scale, _MARGIN * shares
        rest, failure = la.lapack.dpotrf(self.correlation - np.diag(shares))  # proves convexity
        if failure:
            return old
        # |Fx + f|^2 = |F (x - fit)|^2 + |F fit + f|^2 at the least-squares fit.
        fit, taken = np.zeros((2, len(old.diagonal)))
        if old.offset.any():
            unit = old.factor[:, used] / scale
            fit[used] = la.lstsq(unit, -old.offset, lapack_driver="gelsy")[0] / scale
        factor = np.zeros((len(used), len(fit)))
        factor[:, used], taken[used] = rest * scale, shares * scale**2
        misfit = old.factor @ fit + old.offset
        return old.trading(factor, -factor @ fit, taken, fit, float(misfit @ misfit))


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
