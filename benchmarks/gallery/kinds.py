"""Textbook convex models. Each has about n variables, for any n from 10."""

import math

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks.gallery.common import Group, among, market
from cvxpy_persp.core.arrays import Floats

KINDS: Group = {}


def _regression(rng: np.random.Generator, rows: int, n: int) -> tuple[Floats, Floats]:
    """A dense design, and noisy observations of a signal with a fifth of its entries set."""
    X = rng.normal(size=(rows, n))
    return X, X @ (rng.normal(size=n) * (np.arange(n) % 5 == 0)) + 0.5 * rng.normal(size=rows)


def _sparse(rng: np.random.Generator, rows: int, n: int, each: int = 4) -> sp.csr_array:
    """Positive entries, a few in each column and near the diagonal."""
    columns = np.repeat(np.arange(n), each)
    places = (columns * rows // n + rng.integers(0, 12, len(columns))) % rows
    return sp.csr_array((rng.uniform(0.2, 1, len(columns)), (places, columns)), shape=(rows, n))


@among(KINDS)
def nonnegative_fit(seed: int, n: int) -> cp.Problem:
    X, y = _regression(np.random.default_rng(seed), 2 * n, n)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(X @ x - y)), [x >= 0])


@among(KINDS)
def elastic_net(seed: int, n: int) -> cp.Problem:
    X, y = _regression(np.random.default_rng(seed), n // 2, n)
    x = cp.Variable(n)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(X @ x - y) + 0.1 * n * cp.norm1(x) + cp.sum_squares(x))
    )


@among(KINDS)
def basis_pursuit(seed: int, n: int) -> cp.Problem:
    """The sparsest signal that explains the measurements to within their noise."""
    X, y = _regression(np.random.default_rng(seed), n // 2, n)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm1(x)), [cp.norm(X @ x - y) <= 0.5 * math.sqrt(len(y))])


@among(KINDS)
def quantile_fit(seed: int, n: int) -> cp.Problem:
    X, y = _regression(np.random.default_rng(seed), 3 * n, n)
    error = y - X @ cp.Variable(n) - cp.Variable()
    return cp.Problem(cp.Minimize(cp.sum(0.9 * cp.pos(error) + 0.1 * cp.neg(error))))


@among(KINDS)
def kernel_machine(seed: int, n: int) -> cp.Problem:
    """The dual of a support vector machine with a Gaussian kernel."""
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(n, 5))
    score = np.sin(2 * points[:, 0]) + points[:, 1] + 0.3 * rng.normal(size=n)
    label = np.where(score > np.median(score), 1, -1)
    kernel = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 4) * np.outer(label, label)
    a = cp.Variable(n)
    margin = cp.sum(a) - cp.quad_form(a, cp.psd_wrap(kernel)) / 2
    return cp.Problem(cp.Maximize(margin), [a >= 0, a <= 2, label @ a == 0])


@among(KINDS)
def filter_design(seed: int, n: int) -> cp.Problem:
    """The filter whose complex response has the least worst error: a cone for each frequency."""
    frequency = np.linspace(0, np.pi, 4 * n)
    cutoff = np.random.default_rng(seed).uniform(1, 2)
    wanted = np.exp(-1j * frequency * n / 3) / (1 + (frequency / cutoff) ** (n // 2))
    response, taps = np.exp(-1j * np.outer(frequency, np.arange(n))), cp.Variable(n)
    error = cp.vstack([response.real @ taps - wanted.real, response.imag @ taps - wanted.imag])
    return cp.Problem(cp.Minimize(cp.max(cp.norm(error, 2, axis=0))))


@among(KINDS)
def inpainting(seed: int, n: int) -> cp.Problem:
    """The image of least total variation that has the known pixels."""
    rng, side = np.random.default_rng(seed), math.isqrt(n) + 1
    u, v = np.mgrid[:side, :side] / side
    image = (np.hypot(u - 0.5, v - 0.4) < 0.3) + 0.5 * u + 0.05 * rng.normal(size=u.shape)
    known, x = np.nonzero(rng.random(u.shape) < 0.5), cp.Variable(u.shape)
    return cp.Problem(cp.Minimize(cp.tv(x)), [x[known] == image[known]])


@among(KINDS)
def step_signal(seed: int, n: int) -> cp.Problem:
    """Total-variation denoising."""
    rng, x = np.random.default_rng(seed), cp.Variable(n)
    signal = np.cumsum(rng.normal(size=n) * (rng.random(n) < 0.05)) + 0.3 * rng.normal(size=n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - signal) + 2 * cp.tv(x)))


@among(KINDS)
def vehicle_tracking(seed: int, n: int) -> cp.Problem:
    """A Kalman smoother for a vehicle in the plane, whose sensor now and then fails."""
    rng, steps = np.random.default_rng(seed), n // 6 + 2
    track = np.cumsum(np.cumsum(0.01 * rng.normal(size=(steps, 2)), axis=0), axis=0)
    seen = track + rng.normal(size=track.shape) * np.where(rng.random((steps, 1)) < 0.1, 20, 1)
    place, speed, force = (cp.Variable((rows, 2)) for rows in (steps, steps, steps - 1))
    motion = [cp.diff(place) == 0.1 * speed[:-1], speed[1:] == 0.99 * speed[:-1] + 0.1 * force]
    return cp.Problem(
        cp.Minimize(cp.sum_squares(force) + cp.sum(cp.huber(place - seen, 2))), motion
    )


@among(KINDS)
def landing(seed: int, n: int) -> cp.Problem:
    """A powered descent on the least fuel, with limited thrust and inside a glide cone."""
    rng, steps = np.random.default_rng(seed), n // 9 + 3
    place, speed, thrust = (cp.Variable((rows, 3)) for rows in (steps + 1, steps + 1, steps))
    h, gravity = 20 / steps, np.tile([0, 0, -1.0], (steps, 1))
    rows = [place[0] == [*rng.uniform(-20, 20, 2), 60], speed[0] == [2, -1, -3]]
    rows += [place[-1] == 0, speed[-1] == 0, cp.diff(speed) == h * (thrust + gravity)]
    rows += [cp.diff(place) == h * (speed[1:] + speed[:-1]) / 2, cp.norm(thrust, 2, axis=1) <= 3]
    rows += [0.5 * cp.norm(place[:-1, :2], 2, axis=1) <= place[:-1, 2]]
    return cp.Problem(cp.Minimize(h * cp.sum(cp.norm(thrust, 2, axis=1))), rows)


@among(KINDS)
def placement(seed: int, n: int) -> cp.Problem:
    """Points in the plane with the least length of wire, each to a neighbour and to a fixed pin."""
    rng, count = np.random.default_rng(seed), n // 2
    x, pins = cp.Variable((count, 2)), rng.normal(size=(count, 2))
    neighbour = np.maximum(np.arange(count - 1) - rng.integers(0, 5, count - 1), 0)
    wires = cp.vstack([0.8 * (x[1:] - x[neighbour]), x - pins])
    return cp.Problem(cp.Minimize(cp.sum(cp.norm(wires, 2, axis=1))))


@among(KINDS)
def enclosing_ball(seed: int, n: int) -> cp.Problem:
    """Of twelve points in n dimensions: a few long cones."""
    centre, radius = cp.Variable(n), cp.Variable()
    points = np.random.default_rng(seed).normal(size=(12, n))
    return cp.Problem(cp.Minimize(radius), [cp.SOC(radius, centre - point) for point in points])


@among(KINDS)
def dispatch(seed: int, n: int) -> cp.Problem:
    """Four generators with quadratic costs and limits on ramping, and a battery."""
    rng, hours = np.random.default_rng(seed), n // 5
    demand = 6 + 2 * np.sin(np.arange(hours) * np.pi / 12) + 0.1 * rng.normal(size=hours)
    power, charge = cp.Variable((hours, 4), nonneg=True), cp.Variable(hours + 1)
    cost = cp.sum(cp.square(power) @ rng.uniform(0.1, 1, 4) + power @ rng.uniform(1, 3, 4))
    rows = [
        cp.sum(power, axis=1) == demand + cp.diff(charge),
        power <= 3,
        cp.abs(cp.diff(power)) <= 0.3,
    ]
    return cp.Problem(cp.Minimize(cost), [*rows, charge >= 0, charge <= 4, charge[0] == charge[-1]])


@among(KINDS)
def production(seed: int, n: int) -> cp.Problem:
    """A sparse linear program: products with a discount on volume share scarce resources."""
    rng, x = np.random.default_rng(seed), cp.Variable(n, nonneg=True)
    price = rng.uniform(1, 2, n)
    revenue = cp.minimum(cp.multiply(price, x), cp.multiply(price, 0.5 + 0.5 * x))
    return cp.Problem(cp.Maximize(cp.sum(revenue)), [_sparse(rng, n // 2, n) @ x <= 4])


@among(KINDS)
def projection(seed: int, n: int) -> cp.Problem:
    """The nearest point of the unit simplex."""
    point, x = np.random.default_rng(seed).normal(0, 3 / n, n), cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm(x - point)), [cp.sum(x) == 1, x >= 0])


@among(KINDS)
def congestion(seed: int, n: int) -> cp.Problem:
    """Meet demands at the least total queueing delay, which grows as 1 / (capacity - flow)."""
    rng, flow = np.random.default_rng(seed), cp.Variable(n, nonneg=True)
    A, capacity = _sparse(rng, n // 3, n), rng.uniform(1, 2, n)
    return cp.Problem(
        cp.Minimize(cp.sum(cp.inv_pos(capacity - flow))), [A @ flow >= A @ capacity / 2]
    )


# Those whose data grow as the square of n.
DENSE = {
    "nonnegative_fit",
    "elastic_net",
    "basis_pursuit",
    "quantile_fit",
    "kernel_machine",
    "filter_design",
    "dense_mandate",
}


@among(KINDS)
def dense_mandate(seed: int, n: int) -> cp.Problem:
    """Limits on total risk and on tracking error, from one dense covariance."""
    mean, G, specific = market(np.random.default_rng(seed), n)
    L, x = np.linalg.cholesky(G.T @ G + np.diag(specific**2)).T, cp.Variable(n, nonneg=True)
    index = L.sum(axis=1) / n
    limits = [cp.norm(L @ x) <= np.linalg.norm(index), cp.norm(L @ x - index) <= 0.04]
    return cp.Problem(cp.Maximize(mean @ x), [cp.sum(x) == 1, *limits])
