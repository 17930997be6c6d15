"""A factor L of a covariance Q = L'L, which may be singular or a rounding error short of PSD."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, eigh, lapack

from cvxpy_persp.core import deadline, tolerances
from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.errors import BadDataError, TooLargeError

MAX_DENSE_ORDER = 16_000
# LAPACK takes a fraction of a second for this order, or for a panel this wide of the largest.
_QUICK_ORDER, _PANEL = 3000, 256
# A Cholesky pivot this far below its variance may be pure rounding, so the rank needs revealing.
_DOUBTFUL_PIVOT = 1e-9
# Beside the largest variance, an eigenvalue this small is left by arithmetic in double precision.
_NEGLIGIBLE = 1e-8
# Beside the highest eigenvalue, no rounding and no declaration excuses a negative one this large.
_PLAINLY_INDEFINITE = 1e-2
# The last place of a covariance that was saved to 8 decimals.
_LAST_DECIMAL = 1e-8
# Saved data may have been multiplied by up to the days in a year. Entries with a larger common
# divisor are round numbers, and not rounded ones.
_MOST_PERIODS = 366
# How far from a multiple of the last place an entry may be, after a pass through single precision.
_OFF_GRID = 0.05


def factor(q: Any, trusted: bool = False) -> Any:
    """L, dense or sparse, for the symmetric part of Q. `trusted` if the user declared Q PSD."""
    if not np.isfinite(q.data if sp.issparse(q) else q).all():
        raise BadDataError("a covariance matrix holds NaN or infinity")
    if not sp.issparse(q) and np.count_nonzero(q) > max(len(q), q.size // 10):
        return _factor_dense(np.asarray(q, dtype=float), peak(q.diagonal()), trusted)
    q = sp.csr_array(q, dtype=float)
    q = (q + q.T) / 2
    q.eliminate_zeros()
    largest, diagonal = peak(q.data), q.diagonal()
    alone = (np.diff(q.indptr) == (diagonal != 0)) & (diagonal >= 0)
    identity = sp.eye_array(len(diagonal), format="csr")
    kept = alone & (diagonal > 0)
    parts = [identity[kept].multiply(np.sqrt(diagonal[kept])[:, None])]
    if not alone.all():
        parts.append(_factor_coupled(q[~alone][:, ~alone], largest, trusted) @ identity[~alone])
    return sp.vstack(parts, format="csr")


def _factor_coupled(q: Any, largest: float, trusted: bool) -> Any:
    from scipy.sparse.csgraph import connected_components

    if (whole := _factor_definite(q)) is not None:
        return whole
    _, labels = connected_components(q, directed=False)
    order = np.argsort(labels, kind="stable")
    blocks = []
    for members in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if len(members) > MAX_DENSE_ORDER:
            raise TooLargeError(
                f"a singular sparse covariance couples {len(members):,} variables, too many to "
                "factorise; pass its factor L and write norm(L @ x)"
            )
        block = q[members][:, members].toarray()
        blocks.append(sp.csr_array(_factor_dense(block, largest, trusted)))
    return sp.block_diag(blocks, format="csr")[:, np.argsort(order)]


def _factor_definite(q: Any) -> Any:
    """A sparse Cholesky factor, by way of an LU that pivots on the diagonal, or None."""
    from scipy.sparse.linalg import splu

    try:
        lu = splu(q.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots = lu.U.diagonal()
    doubtful = pivots[lu.perm_c] <= _DOUBTFUL_PIVOT * np.abs(q.diagonal())
    if (lu.perm_r != lu.perm_c).any() or doubtful.any():
        return None
    return sp.csr_array(sp.diags_array(pivots**-0.5) @ lu.U)[:, lu.perm_c]


def _factor_dense(q: Floats, largest: float, trusted: bool) -> Floats:
    q = (q + q.T) / 2
    variances = q.diagonal()
    upper = _cholesky(q)
    if upper is not None and (upper.diagonal() ** 2 > _DOUBTFUL_PIVOT * variances).all():
        return upper
    deadline.check()

    # As correlations, so that a small variance is not mistaken for rounding.
    deviations = np.sqrt(np.where(variances > 0, variances, largest or 1.0))
    correlations = q / deviations / deviations[:, None]
    upper, order, rank, _ = lapack.dpstrf(correlations.T, tol=1e-14 * len(q) ** 0.5)
    result = np.zeros((rank, len(q)))
    result[:, order - 1] = np.triu(upper[:rank])
    result *= deviations
    left = order[rank:] - 1
    remainder = q[np.ix_(left, left)] - result[:, left].T @ result[:, left]
    if peak(remainder) <= 1e-12 * largest:
        return result

    # Floating point rounds each entry by a share of itself: |E|_2 <= |E|_F <= eps |Q|_F.
    deadline.check()
    values, vectors = eigh(correlations)
    if values[0] >= -tolerances.SEMIDEFINITE * np.linalg.norm(values):
        # Rounding has raised some zero eigenvalues by as much as it has lowered others.
        return _root(values, vectors, -2 * values[0]) * deviations

    # Decimals round each entry by up to half a step: |E|_2 <= n step / 2.
    deadline.check()
    values, vectors = eigh(q)
    highest = max(values[-1], largest)
    rounding = max(len(q) * _decimal_step(q) / 2, _NEGLIGIBLE * highest)
    if -values[0] > min(np.inf if trusted else rounding, _PLAINLY_INDEFINITE * highest):
        raise BadDataError(
            f"a covariance matrix is not positive semidefinite: its lowest eigenvalue is "
            f"{values[0]:.3g}, beside a highest of {values[-1]:.3g}"
        )
    return _root(values, vectors, 0.0)


def _cholesky(q: Floats) -> Floats | None:
    """The upper factor, if Q is definite. Panels are slower, but can be stopped at a limit."""
    if len(q) <= _QUICK_ORDER or not deadline.is_enforced():
        upper, failed = lapack.dpotrf(q.T)
        return None if failed else np.asarray(upper)
    lower = np.zeros(q.shape)
    for first in range(0, len(q), _PANEL):
        deadline.check()
        end = min(first + _PANEL, len(q))
        panel = q[first:, first:end] - lower[first:, :first] @ lower[first:end, :first].T
        corner, failed = lapack.dpotrf(panel[: end - first], lower=True)
        if failed:
            return None
        lower[first:end, first:end] = corner
        lower[end:, first:end] = blas.dtrsm(1.0, corner, panel[end - first :].T, lower=True).T
    return lower.T


def _root(values: Floats, vectors: Floats, noise: float) -> Floats:
    """The factor of the part of a matrix whose eigenvalues are above the noise."""
    kept = values > max(noise, np.finfo(float).eps * len(values) * values[-1])
    return np.asarray((vectors[:, kept] * np.sqrt(values[kept])).T)


def _decimal_step(q: Floats) -> float:
    """The step to which the entries were rounded in decimal, or 0 if they were not."""
    halves = q * (2 / _LAST_DECIMAL)  # the symmetric part of rounded data has half steps
    whole = np.rint(halves)
    if peak(whole) > 1 / np.finfo(float).eps or peak(halves - whole) > _OFF_GRID:
        return 0.0
    multiple = float(np.gcd.reduce(whole.astype(np.int64), axis=None)) / 2
    return _LAST_DECIMAL * (multiple if 1 <= multiple <= _MOST_PERIODS else 1.0)
