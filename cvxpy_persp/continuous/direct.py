"""A whole model on an engine that needs no search for t."""

import contextlib
from dataclasses import replace

import numpy as np

from cvxpy_persp.check.of_model import Shortcut, verified
from cvxpy_persp.check.verdict import is_nearer
from cvxpy_persp.core import feasibility
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines.protocol import ModelEngine
from cvxpy_persp.presolve import lowering


def solve(
    engine: ModelEngine,
    form: lowering.Lowering,
    monitor: Monitor,
    tol: float | None = None,
    shortcut: Shortcut | None = None,
) -> Result:
    """The first of the engine's answers that passes the check, or else the best, as inaccurate."""
    model, taken, best = form.original, form.model, None
    floor, tolerance = engine.accuracy.floor, engine.accuracy.tolerance(tol)
    with np.errstate(all="ignore"):  # the residuals judge what comes of an overflow
        for answer in engine.answers(taken, monitor):
            if answer.status == Status.UNBOUNDED:
                return _if_feasible(answer, engine, taken, monitor)
            result = verified(model, form.undo(answer), tolerance, True, shortcut)
            if result.status != Status.INACCURATE:
                best = result
                break
            if is_nearer(result.residuals, best.residuals if best else None):
                best = result
        if best is None or (best.residuals and not best.is_usable):
            has_point = best and best.residuals and best.residuals.primal <= tolerance
            if engine.finds_certificates and _has_objective(taken) and not has_point:
                # With no objective, the multipliers of an infeasible model are a certificate.
                with contextlib.suppress(NumericalError):
                    if (found := _find_point(engine, taken, monitor)).status == Status.INFEASIBLE:
                        return found
            raise NumericalError(f"{engine.name} did not converge", best)
        if best.x is None:
            return best
        if best.status == Status.LIMIT:
            return replace(best, x=_if_within(model, best.x, floor, tolerance))
        return reported(model, best, monitor)


def reported(model: Model, result: Result, monitor: Monitor) -> Result:
    assert result.x is not None
    if monitor.reports_qps:
        risks = model.risks.values(result.x)
        monitor.report(model, float(risks[0]), model.objective(result.x, risks), result.bound)
    return result


def _if_within(model: Model, x: Floats, floor: float, tolerance: float) -> Floats | None:
    x = model.completed(x)
    return x if feasibility.residual(model, x, model.risks.values(x), floor) <= tolerance else None


def _if_feasible(unbounded: Result, engine: ModelEngine, model: Model, monitor: Monitor) -> Result:
    """A ray proves nothing without a point to start from."""
    found = _find_point(engine, model, monitor)
    if found.status == Status.INACCURATE:
        raise NumericalError("a ray was found, but no point to start it from")
    return unbounded if found.status == Status.OPTIMAL else replace(found, bound=-np.inf)


def _find_point(engine: ModelEngine, model: Model, monitor: Monitor) -> Result:
    with monitor.hiding_values():
        form = lowering.for_engine(model.without_objective(), engine.takes_costs)
        return solve(type(engine)(), form, monitor)


def _has_objective(model: Model) -> bool:
    return bool(
        model.c.any()
        or model.risks.omega.any()
        or model.risks.gamma.any()
        or model.costs.weight.any()
    )
