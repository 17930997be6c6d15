"""The exact search: solve for tau on the current face, inside a bracket."""

import math

from cvxpy_persp.continuous import start
from cvxpy_persp.continuous.parametric_qp import ParametricQP
from cvxpy_persp.core import penalty
from cvxpy_persp.core.solution import Result

MAX_QPS = 100
_LONGEST_JUMP = 1e3  # a face says little about a tau that is further away than this factor


def exact(family: ParametricQP, tau: float | None) -> Result:
    model = family.model
    if tau == math.inf or not model.penalty.has_cost:
        from_lp, _ = start.from_lp(family)
        tau = from_lp if tau is None or tau == math.inf else tau
    elif tau is None:
        tau = start.guess(family)
    low, high, stride = 0.0, math.inf, 2.0
    for count in range(MAX_QPS):
        point = family.solve(tau)
        if result := family.conclude(point):
            return result
        if point.balanced > tau:
            low = point.balanced if point.balanced < math.inf else tau
        else:
            high = point.balanced or tau

        proposal = point.balanced
        if (direction := family.direction()) is not None:
            # On the face, r = (r - tau Lv) + tau Lv, and the two parts are orthogonal.
            moving = model.risk.linear(direction)
            fixed = point.residual - tau * moving
            proposal = penalty.face_tau(
                float(fixed @ fixed), float(moving @ moving), *model.penalty
            )
            if proposal * _LONGEST_JUMP < tau and low == 0:
                if result := family.conclude_without_risk(point, direction):
                    return result

        slack = 1 + family.tol
        trusted = count < 12 or count % 2 == 0  # halving now and then bounds the number of QPs
        if (
            trusted
            and 0 < proposal < math.inf
            and low <= proposal * slack
            and proposal <= high * slack
        ):
            proposal = min(max(proposal, tau / _LONGEST_JUMP), tau * _LONGEST_JUMP)
        elif low > 0 and high < math.inf:
            proposal = math.sqrt(low * high)
        else:
            stride = min(2 * stride, 64.0)
            proposal = low * stride if low > 0 else high / stride
        if proposal == tau:
            break
        tau = proposal
    return family.answer(point)
