"""The root: the continuous relaxation, without the indicators if they add nothing to its bound."""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxpy_persp.continuous import start
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.integer import subproblems
from cvxpy_persp.integer.gap import Gap
from cvxpy_persp.integer.structure import indicators
from cvxpy_persp.integer.structure.indicators import Indicators

_SAME_BOUND = 1e-6  # of the terms in the root's objective


@dataclass(frozen=True, eq=False)
class Root:
    """What every relaxation and heuristic starts from."""

    model: Model
    options: Options  # without the callback and the executor, which do not pickle
    engine: str  # by name, for whatever solves continuous models during the search
    gap: Gap
    x: Floats  # a relaxation's solution, of which only the integers are sure to be there
    bound: float = -math.inf
    counted: Ints | None = None  # the binaries whose sum is the model's last column

    @classmethod
    def unsolved(cls, model: Model, engine: str, options: Options) -> "Root":
        options, p = replace(options, callback=None, executor=None), model.polyhedron
        return cls(model, options, engine, Gap.of(model, options), np.clip(0.0, p.lo, p.hi))

    def on(self, wider: Model) -> "Root":
        x = np.append(self.x, np.zeros(wider.n - len(self.x)))
        return replace(self, model=wider, gap=replace(self.gap, model=wider), x=x)

    def extended(self, x: Floats, filler: float) -> Floats:
        """A point of the model as it was given, with the columns that the plan has added."""
        x = np.append(x, np.full(self.model.n - len(x), filler))
        if self.counted is not None:
            x[-1] = x[self.counted].sum()
        return x

    @property
    def most_fractional(self) -> bool:
        return self.options.branching == "most_fractional"


@dataclass(frozen=True, eq=False)
class Continuous:
    """The continuous relaxation, solved."""

    indicators: Indicators
    model: Model  # without those indicators
    source: Ints  # the root's column for each of this model's
    result: Result
    solved_by: str  # the name of the engine
    tau: float = math.inf

    def point(self, n: int) -> Floats:
        """By the root's columns, with zero for the indicators that are left out."""
        x = np.zeros(n)
        x[self.source] = self.result.x
        return x

    @property
    def size(self) -> float:
        """Of the terms in the objective."""
        x = self.result.x
        assert x is not None
        return float(np.abs(self.model.c) @ np.abs(x)) + abs(self.model.objective(x))


def solve_continuous(
    root: Root, monitor: Monitor, unused: Any = ()
) -> tuple[Root, Continuous, Engine | None]:
    """Also the engine that finished it, if the model has one risk. The root may gain columns."""
    full, engine = solve_without(root, Indicators.none(root.model), monitor, unused)
    if full.result.duals is None or root.most_fractional:
        return root, full, engine
    wider = root.model if len(unused) else indicators.with_switched_rows(root.model)
    for own in (root,) if wider is root.model else (root.on(wider), root):
        found = indicators.find_indicators(own.model)
        with contextlib.suppress(NumericalError):  # the smaller one would only have been faster
            if len(found.binary):
                lean, lean_engine = solve_without(own, found, monitor, unused)
                loss = full.result.bound - lean.result.bound
                if lean.result.status == Status.OPTIMAL and loss <= _SAME_BOUND * full.size:
                    return own, lean, lean_engine
    return root, full, engine


def solve_without(
    root: Root, found: Indicators, monitor: Monitor, unused: Any = ()
) -> tuple[Continuous, Engine | None]:
    model, options = root.model, root.options
    relaxed, source = indicators.relaxation(model, found, unused)
    solver = subproblems.solver_for(relaxed, root.engine, options)
    if options.t0 is not None and solver.engine:
        solver.tau = options.t0 / model.penalty.t_per_tau
    result, engine = solver.solve(relaxed, monitor), solver.engine
    tau = result.duals.tau if result.duals else math.inf
    if result.duals and engine and not model.is_linear and solver.tau is None:
        tau = start.suited_to(relaxed, 0.0)  # the root's was zero or infinity
    return Continuous(found, relaxed, source, result, solver.name, tau), engine
