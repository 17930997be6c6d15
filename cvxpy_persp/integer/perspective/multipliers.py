"""Newton steps in the counts' multipliers and in tau, each within a trust radius.

On a face, the counts' activities and the linear cost fall with the multipliers and tau at the rates
V' inv(H) V + the direct effect of a price on z, where V holds their slopes in x. A radius halves
when its step turns back, so the search bisects where the face is a poor guide.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.perspective.state import Prices, State
from cvxpy_persp.linalg import cholesky
from cvxpy_persp.linalg.vectors import add_multiple, clear, dot

_FIRST_TAU_RADIUS = math.log(4.0)
_GROWTH, _GROWTH_ONCE_TURNED = 3.0, 1.2
# A price falls gradually, because a low one fills the face. Near zero it may fall at once.
_DEEPEST_FALL, _NEAR_ZERO = 0.25, 0.001
_FIRST_RADIUS = 0.01  # of the usual size, for a multiplier that is zero
_LARGEST = 1e6  # times the usual size; beyond it rounding would show in the bound
_SWEEPS = 12  # of Gauss-Seidel, for several counts


class Newton(Record):
    """Arrays have an entry for each priced count, and then one for tau."""

    order: int
    usual: Floats  # the size of a multiplier
    rates: Floats  # a square matrix
    slopes: Floats  # inv(R') V, by rows of the state's capacity
    entries: Floats  # of one column
    step: Floats
    last_step: Floats  # for tau, in its logarithm
    radius: Floats
    has_turned: Ints

    def __init__(self, usual: Floats, capacity: int) -> None:
        super().__init__()
        self.order, self.usual = len(usual) + 1, usual
        self.rates, self.slopes = np.zeros(self.order**2), np.zeros(self.order * capacity)
        self.entries, self.step, self.last_step, self.radius = np.zeros((4, self.order))
        self.has_turned = np.zeros(self.order, np.int64)


@kernel
def restart(w: Newton, s: State) -> None:
    b = s.prices
    for i in range(w.order):
        w.last_step[i], w.has_turned[i], w.radius[i] = 0.0, 0, _FIRST_TAU_RADIUS
        if i < b.priced:
            w.radius[i] = max(abs(b.multiplier[b.rows + i]), _FIRST_RADIUS * w.usual[i])


@kernel
def violation(s: State, i: int) -> float:
    """The slope of the dual function in a count's multiplier."""
    b = s.prices
    activity, multiplier = b.activity[b.rows + i], b.multiplier[b.rows + i]
    if multiplier > 0.0 or (multiplier == 0.0 and activity > b.count_hi[i]):
        return activity - b.count_hi[i]
    return activity - b.count_lo[i] if multiplier < 0.0 or activity < b.count_lo[i] else 0.0


@kernel
def measure(w: Newton, s: State) -> None:
    """Set the rates from the face, and the radii from the violations."""
    b, order, size = s.prices, w.order, s.factor.size
    clear(w.rates, order * order)
    for at in range(size):
        j = s.member[at]
        _add_knee_effect(w, s, j)
        _set_slopes(w, s, j)
        for i in range(order):
            w.slopes[i * size + at] = w.entries[i]
    for i in range(order):
        for at in range(size):
            s.step[at] = w.slopes[i * size + at]
        cholesky.solve_lower(s.factor, s.step, 0)
        for at in range(size):
            w.slopes[i * size + at] = s.step[at]
    for i in range(order):
        for other in range(order):
            w.rates[i * order + other] += dot(w.slopes, i * size, w.slopes, other * size, size)
    for i in range(b.priced):
        excess = violation(s, i)
        _adapt_radius(w, i, excess)
        least = max(abs(excess) / w.radius[i], _rounding(b, i) / w.usual[i])
        w.rates[i * order + i] = max(w.rates[i * order + i], least)
    s.work += 100 + order * size * (size + order + 30) // 4


@kernel
def _rounding(b: Prices, i: int) -> float:
    """Far above that of a count's activity, so that rounding alone moves no multiplier."""
    return tolerances.INTEGRALITY * (abs(b.activity[b.rows + i]) or 1.0)


@kernel
def _add_entries(w: Newton, b: Prices, k: int, factor: float) -> None:
    w.entries[w.order - 1] += factor * b.fee[k]
    for entry in range(b.usage.start[k], b.usage.start[k + 1]):
        if 0 <= b.usage.index[entry] - b.rows < b.priced:
            w.entries[b.usage.index[entry] - b.rows] += factor * b.usage.value[entry]


@kernel
def _set_slopes(w: Newton, s: State, j: int) -> None:
    """The entries become the slopes of the activities and of the cost in this column."""
    c, x = s.columns, s.x[j]
    side = 2 * j + (x > 0.0)
    knee, is_mixture = math.copysign(c.knee[side], x), c.is_open[side] and abs(x) < c.knee[side]
    clear(w.entries, w.order)
    w.entries[w.order - 1] = c.cost[j]
    if is_mixture:
        _add_entries(w, s.prices, c.opener[side], 1.0 / knee)
    for k in range(c.first_hinge[j], c.first_hinge[j + 1]):
        if is_mixture:
            _add_entries(w, s.prices, k, (max(knee, c.kink[k]) - max(0.0, c.kink[k])) / knee)
        elif x > c.kink[k]:
            _add_entries(w, s.prices, k, 1.0)


@kernel
def _add_knee_effect(w: Newton, s: State, j: int) -> None:
    """A price moves the knee, and with it z at the same x."""
    c, x = s.columns, s.x[j]
    side = 2 * j + (x > 0.0)
    if not (c.is_open[side] and abs(x) < c.knee[side] and c.give[side] > 0.0):
        return
    clear(w.entries, w.order)
    _add_entries(w, s.prices, c.opener[side], 1.0)
    for k in range(c.first_hinge[j], c.first_hinge[j + 1]):
        if 0.0 < (c.kink[k] if x > 0.0 else -c.kink[k]) < c.knee[side]:
            _add_entries(w, s.prices, k, -abs(c.kink[k]))
    for i in range(w.order):
        effect = w.entries[i] * c.give[side] * abs(x) / c.knee[side]
        if effect != 0.0:
            add_multiple(w.rates, i * w.order, effect, w.entries, 0, w.order)


@kernel
def _adapt_radius(w: Newton, i: int, direction: float) -> None:
    last = w.last_step[i]
    if direction * last < 0.0:
        w.radius[i], w.has_turned[i] = 0.5 * w.radius[i], 1
        if abs(last) > 0.1 * w.radius[i]:  # a short step may have been turned by another's
            w.radius[i] = 0.5 * abs(last)
    elif abs(last) >= 0.5 * w.radius[i]:
        w.radius[i] *= _GROWTH_ONCE_TURNED if w.has_turned[i] else _GROWTH


@kernel
def plan(w: Newton, s: State, tau: float) -> float:
    """Set the steps that meet the counts at this tau. Returns the change in s^2 that they bring."""
    b, order = s.prices, w.order
    clear(w.step, order)
    w.step[order - 1] = tau - s.tau
    for _ in range(_SWEEPS if b.priced > 1 else 1):
        for i in range(b.priced):
            now, rate = b.multiplier[b.rows + i], w.rates[i * order + i]
            w.step[i] = 0.0
            activity = b.activity[b.rows + i] - dot(w.rates, i * order, w.step, 0, order)
            new = max(now + (activity - b.count_hi[i]) / rate, 0.0)
            new += min(now + (activity - b.count_lo[i]) / rate, 0.0)
            if abs(now) > _NEAR_ZERO * w.usual[i] and new / now < _DEEPEST_FALL:
                new = _DEEPEST_FALL * now
            new = min(max(new, -_LARGEST * w.usual[i]), _LARGEST * w.usual[i])
            w.step[i] = min(max(new - now, -w.radius[i]), w.radius[i])
    # Along minimisers, d(s^2 / 2) = -tau d(cost) - multipliers' d(activities).
    change = s.tau * dot(w.rates, (order - 1) * order, w.step, 0, order)
    for i in range(b.priced):
        change += b.multiplier[b.rows + i] * dot(w.rates, i * order, w.step, 0, order)
    return 2 * change


@kernel
def distance_left(w: Newton, s: State, i: int) -> float:
    """A guess at a multiplier's error. Until it has turned back, its radius says nothing."""
    step = abs(w.step[i])
    is_held_back = step >= 0.5 * w.radius[i] and not w.has_turned[i]
    return max(step, w.usual[i]) if is_held_back else step


@kernel
def trusted_tau(w: Newton, s: State, wanted: float) -> float:
    i, step = w.order - 1, math.log(wanted / s.tau)
    _adapt_radius(w, i, step)
    w.last_step[i] = min(max(step, -w.radius[i]), w.radius[i])
    return wanted if w.last_step[i] == step else s.tau * math.exp(w.last_step[i])


@kernel
def tau_change_left(w: Newton, s: State, wanted: float) -> float:
    """A guess at the relative error in tau, after `trusted_tau`."""
    i = w.order - 1
    return abs(w.last_step[i]) if w.has_turned[i] else min(abs(wanted / s.tau - 1.0), 1.0)


@kernel
def take(w: Newton, s: State, tau: float) -> None:
    b = s.prices
    for i in range(b.priced):
        b.multiplier[b.rows + i] += w.step[i]
        w.last_step[i] = w.step[i]
    s.tau = tau
