"""Searches the multipliers and tau of one node, and raises its cells' bounds at each step."""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import penalty, tolerances
from cvxpy_persp.integer.perspective import (
    active_set,
    envelope,
    lagrangian,
    multipliers,
    quadratic,
    risk_cells,
)
from cvxpy_persp.integer.perspective.form import PENALTY
from cvxpy_persp.integer.perspective.relaxed import (
    CUT_OFF,
    SOLVED,
    UNFINISHED,
    Relaxed,
)
from cvxpy_persp.linalg.vectors import dot

_MAX_STEPS = 40
_ACCURACY = 0.03  # of a bound, as a share of its distance to the cutoff
_WIDEST_GAP = 0.01  # of the objective's size: a cutoff that is further off counts as this near
_TAU_RANGE = 1e4  # around the root's
_TAU_NUDGE = 1e-3
_LONGEST_STRIDE = 1e4  # of a row's multiplier, in steps; more would bring rounding to the bound
_STUCK = 0.81  # a row's squared violation falls by less than this share if it cannot be met

_face_tau = kernel(penalty.face_tau)


@kernel
def tau_for(p: Relaxed, risk: float) -> float:
    """The tau at which the penalty's slope balances this risk, limits aside."""
    r = p.cells
    if r.gamma > 0.0 and (r.omega == 0.0 or risk == math.inf):
        return 0.5 / r.gamma
    slope = r.omega + 2 * r.gamma * risk if r.gamma > 0.0 else r.omega
    tau = risk / slope if slope > 0.0 else math.inf
    return min(max(tau, p.root_tau / _TAU_RANGE), p.root_tau * _TAU_RANGE)


@kernel
def solve(p: Relaxed, low: float, high: float) -> int:
    """Raise the bound until it is accurate, with tau suited to some risk from low to high."""
    s, w, r, b = p.state, p.newton, p.cells, p.state.prices
    multipliers.restart(w, s)
    last_violation, stride = math.inf, 1.0
    for step in range(_MAX_STEPS):
        is_minimal, square, violation = _minimise(p)
        p.risk = math.sqrt(square)
        p.anchor = min(max(p.risk, low), high)
        if r.omega == 0.0 and high < math.inf:
            p.anchor = high if r.gamma < 0.5 / s.tau else low
        p.value = risk_cells.cover(r, p.lagrangian, s.tau, p.anchor)
        s.work += 12 * p.lagrangian.choices + 20 * r.count
        if r.bound[risk_cells.weakest(r)] >= r.cutoff:
            return CUT_OFF
        if not is_minimal:
            return UNFINISHED
        if low == high and p.value >= r.cutoff + _WIDEST_GAP * p.size:
            return SOLVED

        multipliers.measure(w, s)
        wanted = _wanted_tau(p, square, low, high)
        if s.tau < p.root_tau / _TAU_RANGE**2:
            return UNFINISHED  # the limit seems out of reach, but no ceiling proves it
        tau = multipliers.trusted_tau(w, s, wanted)
        multipliers.plan(w, s, tau)
        distance = min(abs(r.cutoff - p.value), _WIDEST_GAP * p.size)
        enough = s.tau * max(_ACCURACY * distance, tolerances.NODE_GAP * p.size)
        if violation + _gain_left(p, square, wanted, low < high) <= enough:
            return SOLVED
        if step == _MAX_STEPS - 1 and violation <= enough and p.value > -math.inf:
            return SOLVED  # the dual has kinks here. Its bound holds all the same
        multipliers.take(w, s, tau)
        # Where the rows cannot be met, the bound grows without end along their multipliers.
        is_stuck = _STUCK * last_violation < violation < last_violation / _STUCK
        stride = min(4 * stride, _LONGEST_STRIDE) if is_stuck else 1.0
        last_violation = violation
        for i in range(b.rows if stride > 1.0 else 0):
            b.multiplier[i] += (stride - 1.0) * p.moved[i]
    return UNFINISHED


@kernel
def _gain_left(p: Relaxed, square: float, wanted: float, is_for_interval: bool) -> float:
    """A guess at what the bound on QP(tau) loses to the errors in the prices and in tau.

    That is of second order at the anchor, but a scaled bound loses in proportion to the interval.
    """
    s, w, r, b = p.state, p.newton, p.cells, p.state.prices
    is_scaled = r.count > 1 and is_for_interval and p.anchor > 0.0
    width = min((r.edge[r.last + 1] - r.edge[r.first]) / p.anchor, 1.0) if is_scaled else 0.0
    change = multipliers.tau_change_left(w, s, wanted)
    gain = change * (change + width) * max(square, p.anchor**2)
    if change > 0.0 and r.sigma < math.inf and (square > r.sigma**2 or r.omega == r.gamma == 0.0):
        gain = max(gain, 0.5 * change * abs(square - r.sigma**2))
    for i in range(b.priced):
        lever = multipliers.distance_left(w, s, i) + width * abs(b.multiplier[b.rows + i])
        gain += abs(multipliers.violation(s, i)) * lever
    return gain


@kernel
def _minimise(p: Relaxed) -> tuple[bool, float, float]:
    """One step of the method of multipliers: its success, s^2, and the rows' squared violation."""
    s, b, q = p.state, p.state.prices, p.state.quadratic
    envelope.set_prices(s)
    # Binaries in the rows keep their last values during the step.
    for i in range(b.rows):
        q.added[q.risk_rows + i] = b.multiplier[i] + b.activity[i]
    is_minimal = active_set.minimise(s)
    quadratic.update_residual(s)
    square = envelope.read_levels(s) + dot(q.residual, 0, q.residual, 0, q.risk_rows)
    violation = 0.0
    for i in range(b.rows):
        residual, before = q.residual[q.risk_rows + i], b.multiplier[i]
        drift = b.activity[i] - (q.added[q.risk_rows + i] - before) if b.are_in_rows else 0.0
        p.moved[i], b.multiplier[i] = residual - before, residual
        violation += p.moved[i] ** 2 + drift * drift / PENALTY
    if b.are_in_rows:
        envelope.set_prices(s)
    lagrangian.linearise(p.lagrangian, s)
    return is_minimal, square + q.fixed_square, violation


@kernel
def _wanted_tau(p: Relaxed, square: float, low: float, high: float) -> float:
    """By the face formula, with the counts held at their limits."""
    s, w, r = p.state, p.newton, p.cells
    least, most = tau_for(p, low), tau_for(p, high)
    if least == most and r.sigma == math.inf:
        return least
    change = multipliers.plan(w, s, s.tau)
    nudged = multipliers.plan(w, s, s.tau * (1 + _TAU_NUDGE))
    slope = max(nudged - change, 0.0) / (2 * _TAU_NUDGE * s.tau**2)
    rest = max(square + change - slope * s.tau**2, 0.0)
    wanted = min(max(_face_tau(rest, slope, r.omega, r.gamma, math.inf), least), most)
    if r.sigma < math.inf:
        wanted = min(wanted, _face_tau(rest, slope, 0.0, 0.0, r.sigma))
    return max(wanted, s.tau / _TAU_RANGE)
