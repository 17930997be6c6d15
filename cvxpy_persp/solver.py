"""Solves one Model after another, keeping the engine warm between them."""

import math

from cvxpy_persp.arrays import Floats, length
from cvxpy_persp.engines import choice
from cvxpy_persp.model import Model
from cvxpy_persp.monitor import Monitor
from cvxpy_persp.options import Options
from cvxpy_persp.result import Result, Stats, Status, relative_gap
from cvxpy_persp.search.continuous import ContinuousSolver


class ModelSolver:
    def __init__(self) -> None:
        self._continuous: ContinuousSolver | None = None
        self._made_for: object = None

    @staticmethod
    def wants_start(model: Model, options: Options) -> bool:
        """A supplied point matters only where the search may stop short of the optimum."""
        return bool(len(model.integer) or options.time_limit < math.inf or options.callback)

    def solve(
        self, model: Model, options: Options, monitor: Monitor, start: Floats | None
    ) -> tuple[Result, Stats]:
        purpose = options.qp_solver, model.polyhedron.matrix.csr.shape
        if self._continuous is None or purpose != self._made_for:
            name, reason = choice.choose(model, options.qp_solver)
            monitor.note(f"QP engine: {name} ({reason})")
            self._continuous, self._made_for = ContinuousSolver(choice.create(name, model)), purpose
        continuous = self._continuous
        continuous.algorithm, continuous.tol = options.algorithm, options.tol
        if options.t0 is not None:
            continuous.tau = options.t0 / (model.omega or 1.0)
        result = continuous.solve(model, monitor)
        return result, _stats(model, result, continuous.engine.name, options, monitor)


def _stats(model: Model, result: Result, engine: str, options: Options, monitor: Monitor) -> Stats:
    t, gap = math.nan, math.nan
    bound = math.inf if result.status == Status.INFEASIBLE else result.bound
    if result.x is not None:
        t = length(model.risk.residual(result.x))
        value = float(model.c @ result.x) + model.penalty(t)
        bound = min(bound, value)
        gap = relative_gap(value + model.offset, bound + model.offset)
    counts = monitor.qps, monitor.pivots, monitor.nodes
    history = tuple(monitor.history)
    return Stats(engine, options.algorithm, t, *counts, model.as_user_sees(bound), gap, history)
