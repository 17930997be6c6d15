"""The first tau."""

import math

from cvxpy_persp.continuous.parametric_qp import Finished, ParametricQP, Point
from cvxpy_persp.core import penalty
from cvxpy_persp.core.arrays import length, peak
from cvxpy_persp.core.model import Model


def from_lp(family: ParametricQP) -> tuple[float, Point | None]:
    """One step of coordinate descent from t = infinity, and the LP's solution if it has one."""
    lp = family.solve_lp()
    if lp is None:
        return guess(family), None
    if lp.value == lp.linear:  # its risk is within the limit, and costs nothing
        raise Finished(family.answer(lp))
    return suited_to(family.model, lp.risk), lp


def guess(family: ParametricQP) -> float:
    """A tau of the right order, from whatever point the engine finds cheaply."""
    x = family.engine.rough_point(family.monitor)
    return suited_to(family.model, 0.0 if x is None else length(family.model.risk.residual(x)))


def suited_to(model: Model, risk: float) -> float:
    """A finite, positive tau for a solution of about this risk, or of a typical one if it is 0."""
    spread = peak(model.risk.column_norms)
    typical = spread * model.typical_size
    if risk <= 1e-9 * typical:
        risk = typical + length(model.risk.offset) or 1.0
    tau = penalty.balanced_tau(risk, math.inf, *model.penalty)
    if tau == math.inf:  # only a limit holds the risk: make the two terms of the QP alike
        tau = min(risk, model.penalty.sigma or risk) * (spread or 1.0) / (peak(model.c) or 1.0)
    return tau
