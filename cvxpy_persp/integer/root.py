"""The root: the continuous relaxation, without the indicators if they add nothing to its bound."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_persp.continuous import start
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.integer import indicators, subproblems
from cvxpy_persp.integer.indicators import Indicators

_LEAST_SIZE = 1e-3  # of the terms in the root's objective
_SAME_BOUND = 1e-3  # of the least size


@dataclass(frozen=True, eq=False)
class Root:
    model: Model
    options: Options  # without the callback and the executor, which do not pickle
    engine: str  # by name, for whatever solves continuous models during the search
    indicators: Indicators
    relaxed: Model  # without those indicators
    source: Ints  # the model's column for each of the relaxed model's
    result: Result  # of the relaxed model. There is no search unless it has duals
    solved_by: str  # the name of the engine that found it
    bound: float = -math.inf
    tau: float = math.inf
    least_size: float = 0.0  # a size for the objective, where a node's own is zero

    @property
    def most_fractional(self) -> bool:
        return self.options.branching == "most_fractional"

    @property
    def x(self) -> Floats:
        """By the model's columns, with zero for the indicators that are left out."""
        x = np.zeros(self.model.n)
        x[self.source] = self.result.x
        return x


def solve_root(
    model: Model, engine_name: str, options: Options, monitor: Monitor
) -> tuple[Root, Engine | None]:
    """The root, and the engine that finished it if the model has one risk."""
    if model.is_linear:
        model = model.without_risks()
    options = replace(options, callback=None, executor=None)

    def solve_without(found: Indicators) -> tuple[Root, Engine | None]:
        relaxed, source = indicators.relaxation(model, found)
        solver = subproblems.solver_for(relaxed, engine_name, options)
        if options.t0 is not None and solver.engine:
            solver.tau = options.t0 / model.penalty.t_per_tau
        result, engine = solver.solve(relaxed, monitor), solver.engine
        root = Root(model, options, engine_name, found, relaxed, source, result, solver.name)
        if result.x is None or result.duals is None:
            return root, engine
        tau = result.duals.tau
        if engine and not model.is_linear and solver.tau is None:  # the root's was zero or infinity
            tau = start.suited_to(relaxed, 0.0)
        is_proved = solver.proves_bounds and result.status == Status.OPTIMAL
        bound = result.bound if is_proved else -math.inf
        return replace(
            root, bound=bound, tau=tau, least_size=_least_size(relaxed, result.x)
        ), engine

    full, engine = solve_without(Indicators.none(model))
    if full.result.duals is None or full.most_fractional:
        return full, engine
    found = indicators.find_indicators(model)
    if len(found.binary):
        try:
            lean, lean_engine = solve_without(found)
        except NumericalError:
            return full, engine  # the smaller relaxation would only have been faster
        loss = full.result.bound - lean.result.bound
        if lean.result.status == Status.OPTIMAL and loss <= _SAME_BOUND * full.least_size:
            return lean, lean_engine
    return full, engine


def given_root(
    model: Model, engine_name: str, options: Options, result: Result, tau: float
) -> Root:
    """From the solution of a relaxation that is stronger than the continuous one."""
    assert result.x is not None
    options, every = replace(options, callback=None, executor=None), np.arange(model.n)
    root = Root(
        model, options, engine_name, Indicators.none(model), model, every, result, engine_name
    )
    return replace(root, bound=result.bound, tau=tau, least_size=_least_size(model, result.x))


def _least_size(model: Model, x: Floats) -> float:
    return _LEAST_SIZE * (float(np.abs(model.c) @ np.abs(x)) + abs(model.objective(x)))
