"""A Newton step for the weights and the heads' prices, on the face of the last QP.

With nu_k = dlambda_k - rho_k h_k dw_k and d = (dw, nu), the face gives a matrix M with

    ds_k = -(Md)_k / s_k,    dh_k = (Md)_(K+k),    dmu_k = nu_k - w_k rho_k dh_k

and each risk has two equations:

    w s = omega + 2 gamma s + mu p s^(p-1),   or  s = sigma  where that limit binds
    h = s^p

A weight that would leave its trust region stops at the edge, and its head takes a step of the
method of multipliers. The region shrinks when steps turn back, so that faces do not cycle.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.engines.simplex import sensitivity
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.integer.relaxations.lagrangian import terms
from cvxpy_persp.integer.relaxations.lagrangian.terms import SMALL_WEIGHT, Terms, raised, rate
from cvxpy_persp.linalg import dense
from cvxpy_persp.linalg.vectors import add_multiple, clear, dot

_FIRST_REACH, _LONGEST_REACH = math.log(4.0), math.log(256.0)  # of a step in log w
_TURNING = 0.7  # a step that turns back may go this share of the way
_REGULARISATION = 1e-7  # keeps M off both ends of its range, where the system is singular
_SHARE_OF_TOLERANCE = 0.25  # that the risks may spend on aiming low, and on standing still


class Newton(Record):
    forces: Floats
    compliance: Floats  # M
    system: Floats
    step: Floats  # d
    # By risk.
    is_limited: Ints
    is_held: Ints  # its step is given, and not solved for
    reach: Floats
    last_step: Floats  # in log w

    def __init__(self, risks: int, total: int) -> None:
        super().__init__()
        order = 2 * risks
        self.forces, self.step = np.zeros(order * total), np.zeros(order)
        self.compliance, self.system = np.zeros((2, order * (order + 1)))
        self.is_limited, self.is_held = np.zeros((2, risks), np.int64)
        self.reach, self.last_step = np.zeros((2, risks))


@kernel
def restart(n: Newton, r: Terms) -> None:
    for k in range(r.count):
        n.reach[k], n.last_step[k] = _FIRST_REACH, 0.0


@kernel
def improve(n: Newton, r: Terms, s: State, words: Floats, tolerance: float) -> None:
    """Move the words towards errors that add up to less than the tolerance."""
    order, allowance = 2 * r.count, _SHARE_OF_TOLERANCE * tolerance / r.count
    _measure_face(n, r, s, words)
    for k in range(r.count):
        surplus = words[k] * r.risk[k] - _slope(r, k) - r.mu[k] * rate(r, k)
        is_over = r.risk[k] > r.sigma[k]
        n.is_limited[k] = is_over or surplus > words[k] * (r.sigma[k] - r.risk[k])
        n.is_held[k] = 0
    while True:
        clear(n.system, order * (order + 1))
        for k in range(r.count):
            _write_equations(n, r, k, words[k], allowance)
        dense.solve(n.system, order, n.step)
        s.work += order * order * (order + 20) // 3
        if not _hold_furthest(n, r, words, allowance):
            break
    for k in range(r.count):
        _take_step(n, r, k, words)


@kernel
def _slope(r: Terms, k: int) -> float:
    return r.omega[k] + 2 * r.gamma[k] * r.risk[k]


@kernel
def _measure_face(n: Newton, r: Terms, s: State, words: Floats) -> None:
    order = 2 * r.count
    terms.gradients(r, s, n.forces)
    sensitivity.compliances(s, n.forces, order, n.compliance)
    for at in range(order * order):
        n.compliance[at] *= s.tau * (1 - 2 * _REGULARISATION)
    for k in range(r.count):
        n.compliance[k * (order + 1)] += _REGULARISATION * r.risk[k] ** 2 / words[k]
        n.compliance[(r.count + k) * (order + 1)] += _REGULARISATION / (words[k] * r.rho[k])


@kernel
def _write_equations(n: Newton, r: Terms, k: int, w: float, allowance: float) -> None:
    """Rows k and K + k of the system, each in the objective's units."""
    order, own = 2 * r.count, r.count + k
    first, second, system = k * (order + 1), own * (order + 1), n.system
    risk, growth, has_head = r.risk[k], rate(r, k), r.head[k] >= 0
    if n.is_held[k]:
        system[first + k], system[first + order] = risk * risk, risk * risk * n.step[k]
    elif n.is_limited[k]:
        add_multiple(system, first, w, n.compliance, k * order, order)
        system[first + order] = w * risk * (risk - r.sigma[k])
    else:
        bend = w - 2 * r.gamma[k] - (2 * r.mu[k] if has_head and r.power[k] == 2 else 0.0)
        add_multiple(system, first, -bend, n.compliance, k * order, order)
        add_multiple(system, first, risk * growth * w * r.rho[k], n.compliance, own * order, order)
        system[first + k] += risk * risk
        system[first + own] -= risk * growth
        # Aim a little low: a weight that is too high costs the bound far more.
        wanted = risk * (_slope(r, k) + r.mu[k] * growth)
        system[first + order] = wanted - min(allowance, 0.5 * abs(wanted)) - w * risk * risk
    if n.is_held[k] or not has_head:
        system[second + own] = risk
        system[second + order] = risk * n.step[own] if has_head else 0.0
    else:
        add_multiple(system, second, w, n.compliance, k * order, order)
        add_multiple(system, second, w * risk / growth, n.compliance, own * order, order)
        system[second + order] = w * risk / growth * (raised(r, k, risk) - r.height[k])


@kernel
def _hold_furthest(n: Newton, r: Terms, words: Floats, allowance: float) -> bool:
    """Hold the weight that leaves its trust region by most. False if none does."""
    choice, furthest, edge = -1, 1.0, 1.0
    for k in range(r.count):
        change, reach = n.step[k] / words[k], n.reach[k]
        if change * n.last_step[k] < 0.0 and abs(n.last_step[k]) >= _TURNING * reach:
            reach *= _TURNING
        allowed = math.expm1(reach if change > 0.0 else -reach)
        if not n.is_held[k] and change / allowed > furthest:
            choice, furthest, edge = k, change / allowed, 1 + allowed
    if choice < 0:
        return False
    k, w, risk = choice, words[choice], r.risk[choice]
    n.is_held[k], n.step[k], n.step[r.count + k] = 1, 0.0, 0.0
    if r.error[k] > allowance:
        weight = w * edge
        if edge > 1.0 and n.last_step[k] == 0.0:  # a limit that has just begun to bind
            weight = max(weight, SMALL_WEIGHT * r.usual_weight[k])
        n.step[k] = weight - w
        if r.head[k] >= 0:
            mu = r.mu[k] * edge if n.is_limited[k] else (weight * risk - _slope(r, k)) / rate(r, k)
            pull = weight * r.rho[k] * (raised(r, k, risk) - r.height[k])
            n.step[r.count + k] = max(mu, 0.0) - r.mu[k] + pull
    return True


@kernel
def _take_step(n: Newton, r: Terms, k: int, words: Floats) -> None:
    order, own, w = 2 * r.count, r.count + k, words[k]
    weight = w + n.step[k]
    risk = r.risk[k] - dot(n.compliance, k * order, n.step, 0, order) / r.risk[k]
    risk = max(risk, 0.25 * r.risk[k])
    if n.is_limited[k]:  # a limit can only add to the penalty's slope
        weight = max(weight, r.omega[k] / r.sigma[k] + 2 * r.gamma[k])
    if r.head[k] >= 0 and n.is_held[k]:
        words[own] += n.step[own] + r.rho[k] * r.height[k] * n.step[k]
    elif r.head[k] >= 0:
        rise = dot(n.compliance, own * order, n.step, 0, order)
        mu, height = r.mu[k] + n.step[own] - w * r.rho[k] * rise, r.height[k] + rise
        if mu < 0.0:  # the head is about to come free
            weight = min(weight - mu * rate(r, k) / risk, max(w, weight))
            mu, height = 0.0, raised(r, k, risk)
        words[own] = mu + weight * r.rho[k] * height
    words[k], step = weight, math.log(weight / w)
    if step * n.last_step[k] < 0.0:
        n.reach[k] = min(n.reach[k], max(abs(step), _TURNING * abs(n.last_step[k])))
    elif n.is_held[k] and step != 0.0:
        n.reach[k] = min(max(1.5 * n.reach[k], abs(step)), _LONGEST_REACH)
    n.last_step[k] = step
