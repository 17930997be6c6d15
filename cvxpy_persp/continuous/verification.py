"""Answers, held against the optimality conditions until one passes."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxpy_persp.core import certificates, kkt, tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.solution import Duals, Residuals, Result, Status

_REPAIR_ROUNDS = 4


def verified(
    model: Model, result: Result, floor: float, tolerance: float, may_repair: bool
) -> Result:
    """The result with its residuals, and better multipliers if its own prove too little."""
    x, duals = result.x, result.duals
    if x is None or duals is None:
        return result
    found = kkt.residuals(model, x, duals, floor)
    if not found.are_within(tolerance) and found.primal <= tolerances.INACCURATE:
        # With no linear cost, a bound near zero is what an optimum of zero looks like.
        is_at_zero = found.is_conclusive and not model.c.any() and found.dual <= tolerance
        may_repair &= not (is_at_zero and 2 * found.loss >= model.objective(x))
        for other in _other_multipliers(model, x, duals, floor, may_repair):
            if is_better(again := kkt.residuals(model, x, other, floor), found):
                duals, found = other, again
            if found.are_within(tolerance):
                break
    status = Status.OPTIMAL if found.are_within(tolerance) else Status.INACCURATE
    has_bound = found.is_conclusive and result.bound > -math.inf
    bound = min(result.bound, model.objective(x)) if has_bound else -math.inf
    return Result(status, x, duals, bound, found)


def is_nearly_zero(model: Model, result: Result) -> bool:
    """Whether a feasible point's whole gap is negligible beside the objective at a typical point.

    No engine reaches a relative gap where a high power ends at zero. Such a point is still of use.
    """
    if result.residuals is None or not result.residuals.is_conclusive:
        return False
    typical = model.risks.with_least_epigraphs(model.natural_units)
    size = float(np.abs(model.c) @ typical) + model.costs.cost(typical)
    size += model.risks.cost(model.risks.magnitudes(typical))
    found = result.residuals
    is_feasible = max(found.primal, found.dual) <= tolerances.OPTIMAL
    return is_feasible and found.loss <= tolerances.OPTIMAL * size


def is_better(found: Residuals | None, other: Residuals | None) -> bool:
    def rank(residuals: Residuals) -> tuple[bool, bool, float]:
        return residuals.worst > tolerances.INACCURATE, not residuals.is_conclusive, residuals.worst

    return found is not None and (other is None or rank(found) < rank(other))


def is_usable(result: Result | None) -> bool:
    """Whether a result that failed the check may still be given, as inaccurate."""
    return bool(result and result.residuals and result.residuals.worst <= tolerances.INACCURATE)


def _other_multipliers(
    model: Model, x: Floats, duals: Duals, floor: float, may_repair: bool
) -> Iterator[Duals]:
    """Zero, which proves a point of no cost optimal; then the engine's, cleaned and repaired."""
    if not model.c.any():
        yield replace(duals, u=0 * duals.u, y=0 * duals.y, epigraph=0.0)
    if model.risks.count > 1:  # a slack cone's u and its price are both noise, and need not agree
        u = certificates.within_norms(model.priced(duals.epigraph).risks, duals.u)
        if not np.array_equal(u, duals.u):
            yield replace(duals, u=u)
    if not may_repair or model.costs.count:
        return
    for start in certificates.cleaned(model, duals):
        yield start
        columns = np.isinf(model.polyhedron.lo) & np.isinf(model.polyhedron.hi)
        for _ in range(_REPAIR_ROUNDS):
            found, offenders = kkt.examine(model, x, start, floor, thorough=True)
            if not offenders.any() or not found.dual <= tolerances.INACCURATE:
                break
            columns |= offenders
            yield (start := certificates.repaired(model, start, columns))
