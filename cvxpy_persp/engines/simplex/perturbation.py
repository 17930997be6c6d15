"""Small random changes to costs and bounds, which break the ties that make pivots stall."""

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import tolerances
from cvxpy_persp.engines.simplex.codes import BASIC, LOWER, SUPER, UPPER
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.linalg.vectors import clear

_MULTIPLIER, _MODULUS = 48271, 2**31 - 1
_LEAST_COST_SHARE = 1e-2  # of the largest cost, so that zero costs are perturbed too


@kernel
def _random(s: State) -> float:
    """Uniform on [1, 2), from a Lehmer generator, so that runs repeat."""
    s.seed = s.seed * _MULTIPLIER % _MODULUS
    return 1.0 + s.seed / _MODULUS


@kernel
def shift_costs(s: State, break_ties: bool) -> None:
    """Change the linear term so that the point is optimal, but for the bounds that it violates."""
    typical = s.dual_tolerance / s.dual_share + _LEAST_COST_SHARE * s.tau * s.cost_peak
    if typical == 0.0:
        typical = 1.0
    for j in range(s.total):
        price = s.reduced_cost[j]
        wrong = max(-price * s.can_rise[j], price * s.can_fall[j])
        if s.status[j] == SUPER:
            wrong = abs(price)
        change = -price if wrong > 2 * s.dual_tolerance else 0.0
        if break_ties:
            size = tolerances.PERTURBATION * (typical + abs(s.tau * s.cost[j])) * _random(s)
            change += size * (s.can_rise[j] - s.can_fall[j])
        if change != 0.0:
            s.shift[j] += change
            s.reduced_cost[j] += change
            s.shifted = True
    if break_ties:
        s.dual_tolerance = max(s.dual_tolerance, s.dual_share * typical)


@kernel
def restore_costs(s: State) -> None:
    if s.shifted:
        clear(s.shift, s.total)
        s.shifted, s.stale_prices = False, True


@kernel
def widen_bounds(s: State) -> None:
    """Give every basic variable some room."""
    for j in range(s.total):
        if s.status[j] == BASIC and s.lo[j] < s.hi[j]:
            room = tolerances.PERTURBATION * (1.0 + abs(s.x[j])) * _random(s)
            s.lo[j] = min(s.lo[j], s.x[j] - room)
            s.hi[j] = max(s.hi[j], s.x[j] + room)
        s.devex[j] = _random(s)
    s.widened = True


@kernel
def restore_bounds(s: State) -> None:
    """Undo any widening, and put every nonbasic variable exactly on its bound."""
    if s.widened:
        for j in range(s.total):
            s.lo[j], s.hi[j] = s.true_lo[j], s.true_hi[j]
        s.widened = False
    for j in range(s.total):
        bound = s.lo[j] if s.status[j] == LOWER else s.hi[j]
        if s.status[j] <= UPPER and s.x[j] != bound:
            s.stale_point = s.stale_point or abs(s.x[j] - bound) > tolerances.DROP
            s.x[j] = bound
