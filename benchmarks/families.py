"""Seeded models: the two families of Atamtürk and Gómez's section 4.1, and an active fund."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Floats


@dataclass(frozen=True)
class Instance:
    """Minimise c'x + omega sqrt(x'Qx) over Ax = b and 0 <= x <= 1, with Q = G'G + diag(d)."""

    c: Floats
    factors: Floats  # G
    variances: Floats  # d
    matrix: sp.csr_array
    rhs: Floats

    def cholesky(self) -> Floats:
        covariance = self.factors.T @ self.factors + np.diag(self.variances)
        return np.asarray(np.linalg.cholesky(covariance).T, dtype=float)

    def problem(
        self,
        omega: float,
        integer: bool = False,
        dense: Floats | None = None,
        limit: float | None = None,
    ) -> cp.Problem:
        """L is `dense` if given, and else factors plus a diagonal. `limit` bounds the risk."""
        x = cp.Variable(len(self.c), boolean=integer)
        if dense is None:
            risk = cp.norm(cp.hstack([self.factors @ x, cp.multiply(np.sqrt(self.variances), x)]))
        else:
            risk = cp.norm(dense @ x)
        constraints = [self.matrix @ x == self.rhs, x >= 0, x <= 1]
        if limit is not None:
            return cp.Problem(cp.Minimize(self.c @ x), [*constraints, risk <= limit])
        return cp.Problem(cp.Minimize(self.c @ x + omega * risk), constraints)


def _with_objective(
    matrix: sp.csr_array, rhs: Floats, rank: int, density: float, seed: int
) -> Instance:
    """Q = F H H' F' + D and c_i uniform on (-2 sqrt(Q_ii), 0)."""
    rng, n = np.random.default_rng(seed), matrix.shape[1]
    variances = rng.uniform(0, 1, n)
    root = rng.uniform(-1, 1, (rank, rank))
    exposures = rng.uniform(-1, 1, (n, rank)) * (rng.random((n, rank)) < density)
    factors = root.T @ exposures.T
    c = -2 * np.sqrt((factors**2).sum(axis=0) + variances) * rng.random(n)
    return Instance(c, factors, variances, matrix, rhs)


def cardinality(n: int, rank: int = 100, density: float = 0.1, seed: int = 0) -> Instance:
    """Choose a fifth of n items."""
    return _with_objective(sp.csr_array(np.ones((1, n))), np.array([n // 5]), rank, density, seed)


def path(side: int, rank: int = 100, density: float = 0.1, seed: int = 0) -> Instance:
    """Cross a grid of side x side nodes from corner to corner, moving right or down."""
    nodes = np.arange(side * side).reshape(side, side)
    tails = np.concatenate([nodes[:, :-1].ravel(), nodes[:-1].ravel()])
    heads = np.concatenate([nodes[:, 1:].ravel(), nodes[1:].ravel()])
    identity = sp.eye_array(side * side, format="csc")
    supply = np.zeros(side * side)
    supply[0], supply[-1] = 1, -1
    incidence = sp.csr_array(identity[:, tails] - identity[:, heads])
    return _with_objective(incidence, supply, rank, density, seed)


@dataclass(frozen=True)
class Fund:
    """Beat the equal-weighted index, with no holding above five times its weight there."""

    alpha: Floats
    factors: Floats
    deviations: Floats

    def problem(self) -> cp.Problem:
        n = len(self.alpha)
        x = cp.Variable(n)
        active = x - 1 / n
        risk = cp.norm(cp.hstack([self.factors @ active, cp.multiply(self.deviations, active)]))
        constraints = [cp.sum(x) == 1, x >= 0, x <= 5 / n]
        return cp.Problem(cp.Maximize(self.alpha @ x - 0.9 * risk), constraints)


def fund(n: int, rank: int = 50, seed: int = 0) -> Fund:
    """The forecasts are scaled so that about 80% of the holdings end up off their bounds."""
    rng = np.random.default_rng(seed)
    deviations = rng.uniform(0.15, 0.35, n)
    alpha = 1.07 * rng.standard_normal(n) * deviations / np.sqrt(n)
    return Fund(alpha, 0.03 * rng.standard_normal((rank, n)), deviations)


def lasso(observations: int, features: int, seed: int = 0) -> cp.Problem:
    """A square-root lasso with ten true coefficients, at its usual weight."""
    rng = np.random.default_rng(seed)
    design, beta = rng.standard_normal((observations, features)), cp.Variable(features)
    observed = design[:, :10].sum(axis=1) + rng.standard_normal(observations)
    weight = 1.1 * np.sqrt(2 * np.log(features))
    return cp.Problem(cp.Minimize(cp.norm(design @ beta - observed) + weight * cp.norm1(beta)))


def smoothing(n: int, seed: int = 0) -> cp.Problem:
    """A sparse L with nearly every variable off its bounds: the worst case for our engines."""
    rng, x = np.random.default_rng(seed), cp.Variable(n)
    signal = 1 + np.sin(np.arange(n) / 100) + 0.3 * rng.standard_normal(n)
    return cp.Problem(cp.Minimize(cp.norm(cp.hstack([x - signal, 5 * cp.diff(x)]))), [x >= 0])
