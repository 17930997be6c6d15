"""Several norms in the objective, on an engine for QPs: coordinate descent on x and the vector t.

For a fixed t the model is a QP with the weights w = omega / t + 2 gamma. The step t <- s converges
only linearly, so Anderson's method extrapolates it in log t.
"""

import math

import numpy as np

from cvxpy_persp.check.of_model import verified
from cvxpy_persp.continuous.solver import ContinuousSolver
from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.penalty import HALF_SQUARE
from cvxpy_persp.core.solution import Duals, Result, Status
from cvxpy_persp.engines import selection

_MAX_QPS = 60
_MEMORY = 5
_NEAR = 1e-4  # a relative step in t
_LONGEST_JUMP = math.log(30)
_VANISHED = 1e-8  # of the first t. No QP stands for a norm of zero


def takes(model: Model) -> bool:
    return not model.risks.has_limits and model.has_only_kinks


def solve(name: str, model: Model, monitor: Monitor, tol: float | None) -> Result:
    risks, search, best = model.risks, None, None
    t = first = np.maximum(risks.magnitudes(model.natural_units), 1e-100)
    logs: list[Floats] = []
    steps: list[Floats] = []
    for _ in range(_MAX_QPS):
        roots = np.sqrt(risks.omega / t + 2 * risks.gamma)[risks.owner]
        qp = model.with_penalty(HALF_SQUARE, model.risk.scaled(roots))
        search = search or ContinuousSolver(selection.create(name, qp))
        quiet = monitor.quiet()
        found = search.solve(qp, quiet)
        monitor.qps, monitor.pivots = monitor.qps + 1, monitor.pivots + quiet.pivots
        if found.x is None or found.duals is None:  # a QP's ray moves no risk, and is the model's
            return found if best is None else Result(Status.LIMIT, best.x)
        answer = Result(Status.OPTIMAL, found.x, Duals(roots * found.duals.u, found.duals.y, 1.0))
        accuracy, s, value = search.engine.accuracy, risks.values(found.x), model.objective(found.x)
        best = verified(model, answer, accuracy.tolerance(tol), may_polish=peak(s / t - 1) < _NEAR)
        is_done = best.status == Status.OPTIMAL
        monitor.report(model, float(t[0]), value, best.bound if is_done else -math.inf)
        if is_done:
            return best
        if monitor.must_stop:
            return Result(Status.LIMIT, found.x)
        if (s < _VANISHED * first)[risks.omega > 0].any():
            break
        logs.append(np.log(t))
        steps.append(np.log(np.where(risks.omega > 0, s, t) / t))
        t = np.exp(_extrapolated(np.array(logs[-_MEMORY:]), np.array(steps[-_MEMORY:])))
    raise NumericalError(f"the search for the vector t did not converge on {name}")


def _extrapolated(logs: Floats, steps: Floats) -> Floats:
    """Where the mix of the last points that has the shortest step leads, unless that is uphill."""
    mix = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-8)[0]
    jump = steps[-1] - mix @ np.diff(logs + steps, axis=0)
    if jump @ steps[-1] <= 0:
        jump = steps[-1]
    return np.asarray(logs[-1] + jump * min(1.0, _LONGEST_JUMP / (peak(jump) or 1.0)))
