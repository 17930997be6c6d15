"""Keeping x, the gradient and the reduced costs in step with the basis."""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.engines.simplex import hessian, nullspace
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.linalg import lu
from cvxpy_persp.linalg.compressed import scatter
from cvxpy_persp.linalg.vectors import add_multiple, clear, dot, largest

_GRADIENT_NOISE = 2e-15  # about ten roundings, as a share of the gradient's terms
_LEAST_COST_SHARE = 1e-5  # of the largest cost, so that a face of zero costs has a tolerance too


@kernel
def _pack(s: State, values: Floats) -> None:
    count = 0
    for j in range(s.n):
        s.support[count], s.step[count] = j, values[j]
        count += values[j] != 0.0
    s.count = count


@kernel
def recompute(s: State) -> None:
    """Correct the basic variables so that the rows hold, and compute the gradient afresh."""
    for _ in range(2 if s.careful else 1):
        clear(s.column, s.m)
        for j in range(s.total):
            if s.x[j] != 0.0:
                scatter(s.columns, j, s.x[j], s.column)
        lu.solve(s.lu, s.column)
        for i in range(s.m):
            s.x[s.basis[i]] -= s.column[i]
    clear(s.travel, s.total)
    s.gradient_noise = 0.0
    if s.curved:
        h = s.hessian
        _pack(s, s.x)
        hessian.multiply(
            h,
            s.support,
            s.step,
            s.count,
            out=s.gradient,
            wanted=s.everywhere,
            from_residual=s.careful,
        )
        if not s.careful:
            add_multiple(s.gradient, 0, 1.0, h.pull, 0, s.n)
        s.gradient_noise = _GRADIENT_NOISE * uncancelled_risk(s) * largest(h.column_norm, s.n)
    else:
        clear(s.gradient, s.n)
    s.stale_point, s.stale_prices, s.age = False, True, 0
    s.work += 4 * s.total + lu.entries(s.lu)


@kernel
def absorb_travel(s: State) -> None:
    """Bring the gradient up to date with the steps recorded in `travel`."""
    _pack(s, s.travel)
    clear(s.travel, s.total)
    if s.curved and s.count > 0:
        nullspace.multiply_step(s, s.everywhere)
        add_multiple(s.gradient, 0, 1.0, s.product, 0, s.n)
    s.work += s.total


@kernel
def reprice(s: State) -> None:
    """Compute the reduced costs, and the size below which one is rounding."""
    tau = s.tau
    for j in range(s.total):
        s.reduced_cost[j] = tau * s.cost[j] + s.gradient[j] + s.shift[j]
    # A huge penalty on a variable that stays at its bound must not blunt the tolerance.
    scale = _LEAST_COST_SHARE * tau * s.cost_peak
    for at in range(s.m + s.factor.size):
        j = s.basis[at] if at < s.m else s.supers[at - s.m]
        scale = max(scale, abs(tau * s.cost[j]) + abs(s.gradient[j]) + abs(s.shift[j]))
    s.dual_tolerance = s.dual_share * scale + s.gradient_noise
    nullspace.price_out(s, s.reduced_cost)
    s.stale_prices = False


@kernel
def risk_squared(s: State) -> float:
    """|Lx + l|^2, from the gradient."""
    h = s.hessian
    return max(0.0, dot(s.x, 0, s.gradient, 0, s.n) + dot(s.x, 0, h.pull, 0, s.n) + h.constant)


@kernel
def uncancelled_risk(s: State) -> float:
    """The size of the terms that add up to Lx + l."""
    terms = s.hessian.constant
    for j in range(s.n):
        terms += (s.hessian.column_norm[j] * s.x[j]) ** 2
    return math.sqrt(terms)
