"""Algorithm 2 of Atamtürk and Gómez: bisection on t, with a coordinate step after each QP."""

import math

from cvxpy_persp.continuous import start
from cvxpy_persp.continuous.parametric_qp import ParametricQP
from cvxpy_persp.core.solution import Result

MAX_QPS = 200


def bisection(family: ParametricQP, tau: float | None) -> Result:
    low, high = 0.0, math.inf  # t_min and t_max
    linear, risk = -math.inf, 0.0  # c'x(t_M) and |r(x(t_m))|, for any t_m <= t* <= t_M
    if tau is None or tau == math.inf:
        tau, lp = start.from_lp(family)
        if lp and 0 < lp.balanced < math.inf:
            high, linear = lp.balanced, lp.linear
            tau = high / 2
    for _ in range(MAX_QPS):
        point = family.solve(tau)
        if point.balanced >= tau:
            low, risk = point.balanced if point.balanced < math.inf else tau, point.risk
        else:
            high, linear = point.balanced or tau / 4, point.linear
        if low > high:  # an inexact engine misjudged an earlier QP
            low, high = (low, math.inf) if point.balanced >= tau else (0.0, high)
        family.bound = max(family.bound, linear + family.model.penalty.value(risk))
        if result := family.conclude(point):
            return result
        previous, tau = tau, (low + high) / 2 if high < math.inf else 4 * low
        if tau == previous:
            break
    return family.answer(point)
