"""Solves one Model after another, keeping the engine warm between them."""

import math
from dataclasses import replace

import numpy as np

from cvxpy_persp.continuous.solver import ContinuousSolver
from cvxpy_persp.core import kkt
from cvxpy_persp.core.arrays import Floats, length
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines import selection
from cvxpy_persp.engines.protocol import EXACT
from cvxpy_persp.result import Stats, relative_gap


class ModelSolver:
    def __init__(self) -> None:
        self._continuous: ContinuousSolver | None = None
        self._made_for: object = None
        self._last: Floats | None = None

    @staticmethod
    def wants_start(model: Model, options: Options) -> bool:
        """A supplied point matters only where the search may stop short of the optimum."""
        return bool(len(model.integer) or options.time_limit < math.inf or options.callback)

    def solve(
        self, model: Model, options: Options, monitor: Monitor, start: Floats | None
    ) -> tuple[Result, Stats]:
        """`start` is the point that the user's variables hold, with NaN where they hold none."""
        if len(model.integer):
            result, name = _solve_integer(model, options, monitor, start)
        else:
            continuous = self._prepare(model, options, monitor)
            result = continuous.solve(model, monitor)
            name, self._last = continuous.engine.name, result.x
        if result.status == Status.LIMIT and start is not None:
            result = _no_worse_than(start, model, result)
        return result, _stats(model, result, name, options, monitor)

    def _prepare(self, model: Model, options: Options, monitor: Monitor) -> ContinuousSolver:
        purpose = options.qp_solver, model.polyhedron.matrix.csr.shape
        if self._continuous is None or purpose != self._made_for:
            name = _announce(model, options, monitor)
            engine = selection.create(name, model, may_switch=options.qp_solver == "auto")
            self._continuous, self._made_for = ContinuousSolver(engine), purpose
        else:
            engine = self._continuous.engine
            is_back = isinstance(engine, selection.Fallback) and engine.hand_back(model, self._last)
            reason = "as first chosen" if is_back else "warm from the last solve"
            monitor.note(f"QP engine: {engine.name} ({reason})")
        continuous = self._continuous
        continuous.algorithm, continuous.tol = options.algorithm, options.tol
        if options.t0 is not None:
            continuous.tau = options.t0 / model.penalty.t_per_tau
        return continuous


def _solve_integer(
    model: Model, options: Options, monitor: Monitor, start: Floats | None
) -> tuple[Result, str]:
    """The result, and the engine that finished the search."""
    # Imported on demand, because they load HiGHS and the compiler.
    from cvxpy_persp.integer.branch_and_bound import branch_and_bound
    from cvxpy_persp.integer.linear import milp

    if not selection.goes_to_highs(model, options):
        name = _announce(model, options, monitor)
        return branch_and_bound(model, name, options, monitor, start), name
    monitor.note(f"QP engine: {selection.HIGHS} ({selection.HIGHS_REASON})")
    try:
        return milp.solve(model, options, monitor, start), selection.HIGHS
    except milp.UnprovedError as error:
        monitor.note(f"QP engine: simplex, in our own tree (because {error})")
        best = error.best
    result = branch_and_bound(model, "simplex", options, monitor, start if best is None else best)
    if result.status == Status.LIMIT and result.x is None:
        result = replace(result, x=best)
    return result, "simplex"


def _announce(model: Model, options: Options, monitor: Monitor) -> str:
    name, reason = selection.choose(model, options.qp_solver)
    monitor.note(f"QP engine: {name} ({reason})")
    return name


def _no_worse_than(start: Floats, model: Model, result: Result) -> Result:
    """The result with the start in place of its point, if that is feasible and better."""
    known = start if model.head is None else np.delete(start, model.head)
    if not np.isfinite(known).all() or (start[model.integer] % 1).any():
        return result
    start = np.nan_to_num(start)
    risk = length(model.risk.residual(start))
    if model.head is not None:
        start[model.head] = risk ** int(model.risks.power[0])
    if kkt.primal_residual(model, start, risk, EXACT.floor) > EXACT.optimal:
        return result
    if result.x is not None and model.objective(result.x) <= model.objective(start):
        return result
    return replace(result, x=start)


def _stats(model: Model, result: Result, engine: str, options: Options, monitor: Monitor) -> Stats:
    t, gap = math.nan, math.nan
    bound = math.inf if result.status == Status.INFEASIBLE else result.bound
    if result.x is not None:
        t = length(model.risk.residual(result.x))
        value = float(model.c @ result.x) + model.penalty.value(t)
        bound = min(bound, value)
        gap = relative_gap(value + model.offset, bound + model.offset)
    counts = monitor.qps, monitor.pivots, monitor.nodes
    history = tuple(monitor.history)
    return Stats(engine, options.algorithm, t, *counts, model.as_user_sees(bound), gap, history)
