"""The exact search: solve for tau on the current face, inside a bracket."""

import math

from cvxpy_persp.continuous import start
from cvxpy_persp.continuous.parametric_qp import ParametricQP
from cvxpy_persp.core import penalty
from cvxpy_persp.core.solution import Result

MAX_QPS = 100


def exact(family: ParametricQP, tau: float | None) -> Result:
    model = family.model
    if tau == math.inf or not model.penalty.has_cost:
        from_lp, _ = start.from_lp(family)
        tau = from_lp if tau is None or tau == math.inf else tau
    elif tau is None:
        tau = start.guess(family)
    low, high = 0.0, math.inf
    for count in range(MAX_QPS):
        point = family.solve(tau)
        if result := family.conclude(point):
            return result
        low, high = penalty.narrowed(low, high, tau, point.balanced)
        proposal = point.balanced
        if (direction := family.direction()) is not None:
            # On the face, r = (r - tau Lv) + tau Lv, and the two parts are orthogonal.
            moving = model.risk.linear(direction)
            fixed = point.residual - tau * moving
            proposal = penalty.face_tau(
                float(fixed @ fixed), float(moving @ moving), *model.penalty
            )
            if proposal * penalty.LONGEST_JUMP < tau and low == 0:
                if result := family.conclude_without_risk(point, direction):
                    return result
        proposal = penalty.next_tau(tau, proposal, (low, high), count, family.tol)
        if proposal == tau:
            break
        tau = proposal
    return family.answer(point)
