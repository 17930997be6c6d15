"""Algorithm 1 of Atamtürk and Gómez: coordinate descent on (x, t)."""

import math

from cvxpy_persp.continuous import start
from cvxpy_persp.continuous.parametric_qp import ParametricQP
from cvxpy_persp.core.solution import Result

MAX_QPS = 500


def coordinate(family: ParametricQP, tau: float | None) -> Result:
    if tau is None or tau == math.inf:
        tau, _ = start.from_lp(family)
    for _ in range(MAX_QPS):
        point = family.solve(tau)  # x <- argmin over x, at this t
        if result := family.conclude(point):
            return result
        # t <- |r(x)|, the argmin over t. No QP exists at t = 0 or infinity.
        tau = (
            point.balanced
            if 0 < point.balanced < math.inf
            else tau * (10 if point.balanced else 0.1)
        )
    return family.answer(point)
