"""The root: solve the relaxation, and decide how the tree will be searched."""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.continuous import start
from cvxpy_persp.continuous.solver import ContinuousSolver
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Ints
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines import selection
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.engines.scaling import Scaling
from cvxpy_persp.engines.simplex.engine import SimplexEngine
from cvxpy_persp.integer import indicators
from cvxpy_persp.integer.indicators import Switches


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a worker needs to join a search."""

    model: Model
    switches: Switches
    relaxation: Model
    source: Ints  # the model's column for each of the relaxation's
    engine: str
    algorithm: str
    most_fractional: bool
    mip_gap: float
    root_tau: float
    root_worth: float
    scaling: Scaling | None  # under which the simplex engine passed the checks at the root

    @property
    def is_compiled(self) -> bool:
        return self.engine == "simplex" and self.model.head is None and self.algorithm == "exact"

    def cutoff(self, value: float) -> float:
        """Nodes with a bound from here up cannot improve on the value by more than the gap."""
        accuracy = 4 * tolerances.NODE_GAP if self.engine == "simplex" else tolerances.OPTIMAL
        noise = accuracy * (abs(value) + self.root_worth)
        return value - max(self.mip_gap * abs(value + self.model.offset), noise)


def plan_search(
    model: Model, engine_name: str, options: Options, monitor: Monitor
) -> tuple[Result, Plan | None, Engine]:
    """The root's result, a plan unless that result ends the search, and the root's engine."""
    if model.is_linear:
        model = model.without_risks()

    def solve_root(found: Switches) -> tuple[Result, Plan | None, Engine]:
        relaxation, source = indicators.relaxation(model, found)
        engine = selection.create(engine_name, relaxation)
        solver = ContinuousSolver(engine, options.algorithm)
        if options.t0 is not None:
            solver.tau = options.t0 / model.penalty.t_per_tau
        root = solver.solve(relaxation, monitor)
        if root.x is None or root.duals is None:
            return root, None, engine
        tau = root.duals.tau
        if not model.is_linear and solver.tau is None:  # the root's was zero or infinity
            tau = start.suited_to(relaxation, 0.0)
        worth = float(np.abs(relaxation.c) @ np.abs(root.x)) + abs(relaxation.objective(root.x))
        plan = Plan(
            model,
            found,
            relaxation,
            source,
            engine_name,
            options.algorithm,
            options.branching == "most_fractional",
            options.mip_gap,
            tau,
            1e-3 * worth,
            engine.scaling if isinstance(engine, SimplexEngine) else None,
        )
        return root, plan, engine

    full = solve_root(Switches.none(model))
    if full[1] is None or options.branching == "most_fractional":
        return full
    found = indicators.find_switches(model)
    if len(found.binary):
        try:
            lean = solve_root(found)
        except NumericalError:
            return full  # the smaller relaxation would only have been faster
        # The rows that were left out must add nothing to the bound.
        if (
            lean[0].status == Status.OPTIMAL
            and lean[0].bound >= full[0].bound - 1e-3 * full[1].root_worth
        ):
            return lean
    return full
