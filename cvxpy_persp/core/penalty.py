"""What one risk costs, and the mathematics of t. The functions are plain, so kernels compile them.

QP(tau) minimises tau c'x + s^2 / 2. The model's penalty is omega s + gamma s^2, with s <= sigma.
"""

import math
from typing import Any, NamedTuple

LONGEST_JUMP = 1e3  # a face says little about a tau that is further away than this factor
_TRUSTED_STEPS = 12  # after these every other step halves the bracket, which bounds their number
_FIRST_STRIDE, _LONGEST_STRIDE = 4.0, 64.0  # factors, while the bracket is open at one end


class Penalty(NamedTuple):
    omega: float = 0.0
    gamma: float = 0.0
    sigma: float = math.inf

    @property
    def has_cost(self) -> bool:
        return bool(self.omega or self.gamma)

    @property
    def has_limit(self) -> bool:
        return self.sigma < math.inf

    @property
    def is_norm(self) -> bool:
        """Whether it is omega s and no more."""
        return self.gamma == 0 and not self.has_limit

    @property
    def t_per_tau(self) -> float:
        return self.omega or 1.0

    @property
    def known_tau(self) -> float | None:
        """The optimal tau, where it does not depend on the data."""
        return 0.5 / self.gamma if self.gamma and not (self.omega or self.has_limit) else None

    def value(self, risk: Any) -> Any:
        return (self.omega + self.gamma * risk) * risk

    def slope(self, risk: float) -> float:
        return self.omega + 2 * self.gamma * risk

    def limited_to(self, sigma: float) -> "Penalty":
        return self._replace(sigma=min(self.sigma, sigma))


HALF_SQUARE = Penalty(gamma=0.5)


def balanced_tau(risk: float, tau: float, omega: float, gamma: float, sigma: float) -> float:
    """The tau at which a point of this risk would be optimal: a step of coordinate descent.

    It lies between tau and the optimal tau, because s rises with tau and s / tau falls.
    """
    slope = omega + 2 * gamma * risk
    balanced = math.inf
    if slope > 0:
        balanced = risk / slope
    elif gamma > 0:
        balanced = 0.5 / gamma
    if risk > 0 and sigma < math.inf:
        balanced = min(balanced, tau * sigma / risk)
    return balanced


def face_tau(a: float, b: float, omega: float, gamma: float, sigma: float) -> float:
    """The optimal tau if the face, on which s^2 = a + b tau^2, went on for ever."""
    if gamma == 0:
        tau = math.sqrt(a / (omega * omega - b)) if b < omega * omega else math.inf
    elif omega == 0:
        tau = 0.5 / gamma
    elif a == 0:
        tau = (1 - omega / math.sqrt(b)) / (2 * gamma) if b > omega * omega else 0.0
    else:
        # omega tau / s + 2 gamma tau = 1 is concave in tau, so Newton's method rises to the root.
        tau = 0.0
        for _ in range(200):
            square = a + b * tau * tau
            risk = math.sqrt(square)
            step = (1 - omega * tau / risk - 2 * gamma * tau) / (
                omega * a / (square * risk) + 2 * gamma
            )
            tau += step
            if step <= 1e-15 * tau:
                break
    if a > sigma * sigma:
        return 0.0
    if b > 0 and sigma < math.inf:
        tau = min(tau, math.sqrt((sigma * sigma - a) / b))
    return tau


def narrowed(low: float, high: float, tau: float, balanced: float) -> tuple[float, float]:
    """The bracket around the optimal tau, after a QP whose `balanced_tau` is known."""
    if balanced > tau:
        return (balanced if balanced < math.inf else tau), high
    return low, (balanced if balanced > 0 else tau)


def next_tau(
    tau: float, proposal: float, bracket: tuple[float, float], step: int, tol: float
) -> float:
    """A step of the exact search: the face's proposal if the bracket allows it, or else halving."""
    low, high = bracket
    is_inside = low <= proposal * (1 + tol) and proposal <= high * (1 + tol)
    if is_inside and 0 < proposal < math.inf and (step < _TRUSTED_STEPS or step % 2 == 0):
        return min(max(proposal, tau / LONGEST_JUMP), tau * LONGEST_JUMP)
    if low > 0 and high < math.inf:
        return math.sqrt(low * high)
    stride = min(_FIRST_STRIDE * 2.0**step, _LONGEST_STRIDE)
    return low * stride if low > 0 else high / stride


def conjugate(norm_u: float, omega: float, gamma: float, sigma: float) -> float:
    """The largest value of norm_u s - penalty(s) over 0 <= s <= sigma.

    A dual feasible point of QP(tau) bounds the model below by c'x + s^2 / tau - conjugate(s / tau).
    """
    if norm_u <= omega:
        return 0.0
    best = min(sigma, (norm_u - omega) / (2 * gamma)) if gamma > 0 else sigma
    return best * (norm_u - omega - gamma * best) if best < math.inf else math.inf
