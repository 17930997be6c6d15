"""Bounds on the objective, for each cell of an interval of risks.

Under a norm the perspective is not convex, and no one QP(tau) bounds every point well. But a bound
F on QP(tau) shows that a point of risk s costs at least (F - s^2 / 2) / tau + penalty(s), which is
tight near one s. A few values of tau cover the interval, and it shrinks as its ends are cut off.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.penalty import Penalty
from cvxpy_persp.integer.perspective import lagrangian
from cvxpy_persp.integer.perspective.lagrangian import Lagrangian

_CELLS = 32
_NARROWEST = 1e-9  # a cell's width, relative to its risk


class RiskCells(Record):
    omega: float
    gamma: float
    sigma: float
    count: int  # 1 unless the penalty has a norm and the interval is finite
    edge: Floats
    bound: Floats
    first: int  # the cells from `first` to `last` hold all that are below the cutoff
    last: int
    cutoff: float
    discarded: float  # the least bound of all that was cut off

    def __init__(self, penalty: Penalty) -> None:
        super().__init__()
        self.omega, self.gamma, self.sigma = penalty
        self.edge, self.bound = np.zeros((2, _CELLS + 1))


@kernel
def reset(r: RiskCells, low: float, high: float) -> None:
    r.count = _CELLS if r.omega > 0.0 and high < math.inf else 1
    for k in range(r.count):
        r.edge[k], r.bound[k] = low + (high - low) * k / r.count if k else low, -math.inf
    r.edge[r.count], r.first, r.last = high, 0, r.count - 1


@kernel
def beyond_qp(r: RiskCells, tau: float, risk: float) -> float:
    """penalty(s) - s^2 / (2 tau), whose least value on an interval is at an end."""
    excess = r.gamma - 0.5 / tau
    if risk == math.inf:
        return math.inf if excess >= 0.0 else -math.inf
    return (r.omega + excess * risk) * risk


@kernel
def scaled_bound(r: RiskCells, g: Lagrangian, tau: float, anchor: float, risk: float) -> float:
    """The bound at this risk from QP(tau risk / anchor), which is concave in the risk."""
    tangent = r.omega * risk + r.gamma * anchor * (2 * risk - anchor)
    return (lagrangian.total(g, risk / anchor) - 0.5 * anchor * risk) / tau + tangent


@kernel
def cover(r: RiskCells, g: Lagrangian, tau: float, anchor: float) -> float:
    """Raise the cells' bounds by this Lagrangian. Returns its bound at the anchor, a risk."""
    qp = lagrangian.total(g, 1.0) / tau
    if not qp > -math.inf:
        return -math.inf
    value = qp + beyond_qp(r, tau, anchor)
    low, high = r.edge[r.first], r.edge[r.last + 1]
    is_scaled = r.count > 1 and anchor > 0.0
    at_low = scaled_bound(r, g, tau, anchor, low) if is_scaled else 0.0
    at_high = scaled_bound(r, g, tau, anchor, high) if is_scaled else 0.0
    for k in range(r.first, r.last + 1):
        plain, scaled = math.inf, math.inf if is_scaled else -math.inf
        for risk in (r.edge[k], r.edge[k + 1]):
            plain = min(plain, qp + beyond_qp(r, tau, risk))
            if is_scaled:
                end, at_end = (low, at_low) if risk < anchor else (high, at_high)
                share = (risk - anchor) / (end - anchor) if risk != anchor else 0.0
                scaled = min(scaled, value + share * (at_end - value))
        r.bound[k] = max(r.bound[k], plain, scaled)
    _trim(r)
    return value


@kernel
def _trim(r: RiskCells) -> None:
    """Drop the ends that are cut off, and halve the cells while half of them are enough."""
    while r.first < r.last and r.bound[r.first] >= r.cutoff:
        r.discarded, r.first = min(r.discarded, r.bound[r.first]), r.first + 1
    while r.first < r.last and r.bound[r.last] >= r.cutoff:
        r.discarded, r.last = min(r.discarded, r.bound[r.last]), r.last - 1
    while 2 * (r.last + 1 - r.first) <= r.count:
        cells, low, high = r.last + 1 - r.first, r.edge[r.first], r.edge[r.last + 1]
        if high - low <= cells * _NARROWEST * high:
            return
        for k in range(cells + 1):
            r.edge[k], r.bound[k] = r.edge[r.first + k], r.bound[r.first + k]
        r.edge[2 * cells] = high
        for k in range(cells - 1, -1, -1):
            r.edge[2 * k + 1], r.bound[2 * k + 1] = 0.5 * (r.edge[k] + high), r.bound[k]
            high = r.edge[k]
            r.edge[2 * k], r.bound[2 * k] = high, r.bound[k]
        r.first, r.last = 0, 2 * cells - 1


@kernel
def weakest(r: RiskCells) -> int:
    choice = r.first
    for k in range(r.first + 1, r.last + 1):
        if r.bound[k] < r.bound[choice]:
            choice = k
    return choice
