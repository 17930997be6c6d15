"""Solves one Model after another, keeping the engine warm between them."""

import math
from dataclasses import replace

import numpy as np

from cvxpy_persp.check.of_model import Shortcut
from cvxpy_persp.continuous.routing import ContinuousRoute
from cvxpy_persp.core import feasibility
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines import selection
from cvxpy_persp.engines.protocol import EXACT
from cvxpy_persp.result import Stats, relative_gap


class ModelSolver:
    def __init__(self) -> None:
        self._route, self.patience = ContinuousRoute(), math.inf

    @property
    def engine(self) -> str:
        """That of the last continuous solve."""
        return "simplex" if self._route.name == "auto" else self._route.name

    def solve(
        self,
        model: Model,
        options: Options,
        monitor: Monitor,
        start: Floats | None,
        shortcut: Shortcut | None = None,
    ) -> tuple[Result, Stats]:
        """`start` is the point that the user's variables hold, with NaN where they hold none."""
        if len(model.integer):
            result, name = _solve_integer(model, options, monitor, start)
        else:
            if options.qp_solver != self._route.qp_solver:
                self._route = ContinuousRoute(options.qp_solver)
            route = self._route
            route.patience, route.shortcut = self.patience, shortcut
            route.algorithm, route.tol, route.t0 = options.algorithm, options.tol, options.t0
            result, name = route.solve(model, monitor), route.name
        if result.status == Status.LIMIT and start is not None:
            result = _no_worse_than(start, model, result)
        return result, stats_of(model, result, name, options, monitor)


def _solve_integer(
    model: Model, options: Options, monitor: Monitor, start: Floats | None
) -> tuple[Result, str]:
    """The result, and the engine that finished the search."""
    # Imported on demand, because it loads HiGHS and the compiler.
    from cvxpy_persp.integer.branch_and_bound import branch_and_bound

    if options.qp_solver == selection.HIGHS and model.is_piecewise_linear:  # it takes part anyway
        options = replace(options, qp_solver="auto")
    name = selection.for_tree(model, options.qp_solver).name
    result = branch_and_bound(model, name, options, monitor, start)
    return result, result.engine or name


def _no_worse_than(start: Floats, model: Model, result: Result) -> Result:
    """The result with the start in place of its point, if that is feasible and better."""
    if not np.isfinite(start[~model.is_term]).all() or (start[model.integer] % 1).any():
        return result
    start = model.completed(np.nan_to_num(start))
    if feasibility.residual(model, start, model.risks.values(start), EXACT.floor) > EXACT.optimal:
        return result
    if result.x is not None and model.objective(result.x) <= model.objective(start):
        return result
    return replace(result, x=start)


def stats_of(
    model: Model, result: Result, engine: str, options: Options, monitor: Monitor
) -> Stats:
    risks, gap = np.full(model.risks.count, math.nan), math.nan
    bound = math.inf if result.status == Status.INFEASIBLE else result.bound
    if result.x is not None:
        risks = model.risks.values(result.x)
        value = model.objective(result.x, risks)
        bound = min(bound, value)
        gap = relative_gap(value + model.offset, bound + model.offset)
    counts = monitor.qps, monitor.pivots, monitor.nodes
    bound, history, values = model.as_user_sees(bound), tuple(monitor.history), risks.tolist()
    return Stats(engine, options.algorithm, values[0], *counts, bound, gap, history, tuple(values))
