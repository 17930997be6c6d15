"""A Newton step for the weights and the epigraph variables' prices, on the face of the last QP.

With nu_k = dlambda_k - rho_k h_k dw_k and d = (dw, nu), the face gives a matrix M with

    ds_k = -(Md)_k / s_k,    dh_k = (Md)_(K+k),    dmu_k = nu_k - w_k rho_k dh_k

and each risk has two equations:

    w s = omega + 2 gamma s + mu p s^(p-1),   or  s = sigma  where that limit binds
    h = s^p

A weight that would leave its trust region is held at the edge, and its epigraph variable takes a
step of the method of multipliers. That is also how a slack limit loses its weight.
"""

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.engines.simplex import sensitivity
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.integer.qp.simplex import terms
from cvxpy_persp.integer.qp.simplex.terms import SMALL_WEIGHT, Terms, raised, rate
from cvxpy_persp.linalg import dense
from cvxpy_persp.linalg.vectors import add_multiple, clear, dot

_REACH = 8.0  # the factor by which one step may change a weight
_REGULARISATION = 1e-7  # keeps M off both ends of its range, where the system is singular
_SHARE_OF_TOLERANCE = 0.25  # that the risks may spend on aiming low, and on standing still


class Newton(Record):
    allowance: float  # an error that one risk may keep
    forces: Floats
    inverse_curvature: Floats  # M
    system: Floats
    step: Floats  # d
    change: Floats  # of the warm-start data
    # By risk.
    is_limited: Ints
    held: Ints  # 1 or -1 at an edge of the trust region, and 0 if the step is solved for

    def __init__(self, risks: int, total: int) -> None:
        super().__init__()
        order = 2 * risks
        self.forces = np.zeros(order * total)
        self.step, self.change = np.zeros((2, order))
        self.inverse_curvature, self.system = np.zeros((2, order * (order + 1)))
        self.is_limited, self.held = np.zeros((2, risks), np.int64)


@kernel
def find_step(n: Newton, r: Terms, s: State, warm: Floats, tolerance: float) -> None:
    """The change of w and lambda that aims at errors which add up to less than the tolerance."""
    order, n.allowance = 2 * r.count, _SHARE_OF_TOLERANCE * tolerance / r.count
    _measure_face(n, r, s, warm)
    clear(n.step, order)
    for k in range(r.count):
        w, room = warm[k], r.sigma[k] - r.risk[k]
        surplus = w * r.risk[k] - _slope(r, k) - r.mu[k] * rate(r, k)
        n.is_limited[k], n.held[k] = room < 0.0 or surplus > w * room, 0
        if (
            _slope(r, k) == 0.0
            and w < SMALL_WEIGHT * r.typical_weight[k]
            and _need(n, r, k, w) < 0.0
        ):
            _hold(n, r, k, w, -1)
    # An active-set method. It releases nothing in its last rounds, so it ends.
    for turn in range(3 * r.count + 1):
        clear(n.system, order * (order + 1))
        for k in range(r.count):
            _write_equations(n, r, k, warm[k])
        dense.solve(n.system, order, n.step)
        s.work += order * order * (order + 40) // 6
        if not (_hold_furthest(n, r, warm) or (turn < 2 * r.count and _release(n, r, warm))):
            break
    for k in range(r.count):
        _write_change(n, r, k, warm[k])


@kernel
def ascent(n: Newton, r: Terms, warm: Floats) -> float:
    """The slope of the dual function along the step, at the last solution."""
    total = 0.0
    for k in range(r.count):
        w, risk = warm[k], r.risk[k]
        if n.is_limited[k]:
            total += n.change[k] * risk * (risk - r.sigma[k])
        elif r.epigraph[k] >= 0:
            total += n.change[k] * risk * (raised(r, k, risk) - r.epigraph_value[k]) / rate(r, k)
        else:
            total += n.change[k] * _shortfall(n, r, k, w) / w
    return total


@kernel
def _slope(r: Terms, k: int) -> float:
    return r.omega[k] + 2 * r.gamma[k] * r.risk[k]


@kernel
def _shortfall(n: Newton, r: Terms, k: int, w: float) -> float:
    """s (slope - w s), less a little: a weight that is too high costs the bound far more."""
    wanted = r.risk[k] * (_slope(r, k) + r.mu[k] * rate(r, k))
    return wanted - min(n.allowance, 0.5 * abs(wanted)) - w * r.risk[k] ** 2


@kernel
def _risk_after(n: Newton, r: Terms, k: int) -> float:
    order = 2 * r.count
    return max(r.risk[k] - dot(n.inverse_curvature, k * order, n.step, 0, order) / r.risk[k], 0.0)


@kernel
def _rise_of_epigraph(n: Newton, r: Terms, k: int) -> float:
    order = 2 * r.count
    return dot(n.inverse_curvature, (r.count + k) * order, n.step, 0, order)


@kernel
def _need(n: Newton, r: Terms, k: int, w: float) -> float:
    """Positive if the risk would want more weight after the step, and negative if less."""
    risk = _risk_after(n, r, k)
    need = max(r.omega[k] + (2 * r.gamma[k] - w - n.step[k]) * risk, risk - r.sigma[k])
    if r.epigraph[k] < 0:
        return need
    return max(need, raised(r, k, risk) - r.epigraph_value[k] - _rise_of_epigraph(n, r, k))


@kernel
def _measure_face(n: Newton, r: Terms, s: State, warm: Floats) -> None:
    order = 2 * r.count
    terms.gradients(r, s, n.forces)
    sensitivity.inverse_curvatures(s, n.forces, order, n.inverse_curvature)
    for at in range(order * order):
        n.inverse_curvature[at] *= s.tau * (1 - 2 * _REGULARISATION)
    for k in range(r.count):
        n.inverse_curvature[k * (order + 1)] += _REGULARISATION * r.risk[k] ** 2 / warm[k]
        n.inverse_curvature[(r.count + k) * (order + 1)] += _REGULARISATION / (warm[k] * r.rho[k])


@kernel
def _write_equations(n: Newton, r: Terms, k: int, w: float) -> None:
    """Rows k and K + k of the system, each in the objective's units."""
    order, own = 2 * r.count, r.count + k
    first, second, system = k * (order + 1), own * (order + 1), n.system
    risk, growth, has_epigraph = r.risk[k], rate(r, k), r.epigraph[k] >= 0
    if n.held[k]:
        system[first + k], system[first + order] = risk * risk, risk * risk * n.step[k]
    elif n.is_limited[k]:
        add_multiple(system, first, w, n.inverse_curvature, k * order, order)
        system[first + order] = w * risk * (risk - r.sigma[k])
    else:
        second_derivative = (
            w - 2 * r.gamma[k] - (2 * r.mu[k] if has_epigraph and r.power[k] == 2 else 0.0)
        )
        add_multiple(system, first, -second_derivative, n.inverse_curvature, k * order, order)
        add_multiple(
            system, first, risk * growth * w * r.rho[k], n.inverse_curvature, own * order, order
        )
        system[first + k] += risk * risk
        system[first + own] -= risk * growth
        system[first + order] = _shortfall(n, r, k, w)
    if n.held[k] or not has_epigraph:
        system[second + own] = risk
        system[second + order] = risk * n.step[own] if has_epigraph else 0.0
    else:
        add_multiple(system, second, w, n.inverse_curvature, k * order, order)
        add_multiple(system, second, w * risk / growth, n.inverse_curvature, own * order, order)
        system[second + order] = w * risk / growth * (raised(r, k, risk) - r.epigraph_value[k])


@kernel
def _edge(r: Terms, k: int, w: float, side: int) -> float:
    if side > 0:
        return max(_REACH * w, SMALL_WEIGHT * r.typical_weight[k])
    if r.sigma[k] == r.largest[k] > 0.0:  # a limit can only add to the penalty's slope
        return max(w / _REACH, min(w, r.omega[k] / r.sigma[k] + 2 * r.gamma[k]))
    return w / _REACH


@kernel
def _hold(n: Newton, r: Terms, k: int, w: float, side: int) -> None:
    weight, risk = _edge(r, k, w, side), r.risk[k]
    if r.error[k] <= n.allowance and (side < 0 or w > r.typical_weight[k]):
        weight = w  # it is as near to zero or to infinity as it needs to be
    n.held[k], n.step[k], n.step[r.count + k] = side, weight - w, 0.0
    if r.epigraph[k] >= 0:
        mu = (weight * risk - _slope(r, k)) / rate(r, k)
        mu = max(r.mu[k] * weight / w if n.is_limited[k] else mu, 0.0)
        pull = weight * r.rho[k] * (raised(r, k, risk) - r.epigraph_value[k])
        n.step[r.count + k] = mu - r.mu[k] + max(pull, -0.5 * mu)


@kernel
def _hold_furthest(n: Newton, r: Terms, warm: Floats) -> bool:
    """Hold the weight that leaves its trust region by most. False if none does."""
    choice, furthest = -1, 1.0
    for k in range(r.count):
        allowed = abs(_edge(r, k, warm[k], 1 if n.step[k] > 0.0 else -1) - warm[k])
        if not n.held[k] and abs(n.step[k]) > furthest * allowed:
            choice, furthest = k, abs(n.step[k]) / allowed
    if choice >= 0:
        _hold(n, r, choice, warm[choice], 1 if n.step[choice] > 0.0 else -1)
    return choice >= 0


@kernel
def _release(n: Newton, r: Terms, warm: Floats) -> bool:
    """Free a weight that is held on the wrong side. False if there is none."""
    for k in range(r.count):
        if r.count > 1 and n.held[k] * _need(n, r, k, warm[k]) < 0.0:
            n.held[k] = 0
            return True
    return False


@kernel
def _write_change(n: Newton, r: Terms, k: int, w: float) -> None:
    own = r.count + k
    n.change[k], n.change[own] = n.step[k], 0.0
    if r.epigraph[k] < 0:
        return
    rise = _rise_of_epigraph(n, r, k)
    mu, epigraph_value = r.mu[k] + n.step[own] - w * r.rho[k] * rise, r.epigraph_value[k] + rise
    if n.held[k]:
        n.change[own] = n.step[own] + r.rho[k] * r.epigraph_value[k] * n.step[k]
    else:
        if mu < 0.0:  # the epigraph variable is about to come free
            n.change[k] = min(n.step[k] - mu * rate(r, k) / r.risk[k], max(n.step[k], 0.0))
            mu, epigraph_value = 0.0, raised(r, k, _risk_after(n, r, k))
        price = r.mu[k] + w * r.rho[k] * r.epigraph_value[k]
        n.change[own] = mu + (w + n.change[k]) * r.rho[k] * epigraph_value - price
