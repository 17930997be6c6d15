"""An engine for whole models, asked for one QP at a time, as the paper's algorithms do."""

import math
from dataclasses import replace

import numpy as np

from cvxpy_persp.check.of_model import residuals
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.penalty import Penalty
from cvxpy_persp.core.solution import Status
from cvxpy_persp.engines.protocol import EXACT, Abilities, ModelEngine, QPSolution
from cvxpy_persp.engines.simplex.engine import SimplexEngine


class AsQPEngine:
    """The simplex engine takes the LP, and takes over when a QP gets no answer."""

    accuracy = EXACT
    abilities = Abilities()

    def __init__(self, whole: ModelEngine, model: Model) -> None:
        self.name, self._whole, self._model = whole.name, whole, model
        self._simplex: SimplexEngine | None = None

    def load(self, model: Model) -> None:
        self._model = model
        if self._simplex:
            self._simplex.load(model)

    def solve(self, tau: float, monitor: Monitor) -> QPSolution:
        if self._simplex is None:
            if tau == math.inf:
                return SimplexEngine(self._model.without_risks()).solve(tau, monitor)
            if solution := self._solve_whole(tau, monitor):
                return solution
            self.recover(0)
            monitor.note(f"QP engine: simplex (because {self._whole.name} did not converge)")
        assert self._simplex is not None
        return self._simplex.solve(tau, monitor)

    def _solve_whole(self, tau: float, monitor: Monitor) -> QPSolution | None:
        unit, quiet = tau or 1.0, monitor.quiet()
        qp = replace(self._model, c=self._model.c * (tau > 0))
        qp = qp.with_penalty(Penalty(gamma=0.5 / unit))
        try:
            for found in self._whole.answers(qp, quiet):
                if found.x is None or found.duals is None:
                    return (
                        None
                        if found.status == Status.UNBOUNDED
                        else QPSolution(found.status, found.x)
                    )
                if residuals(qp, found.x, found.duals).are_within(EXACT.optimal):
                    y, residual = unit * found.duals.y, unit * found.duals.u
                    return QPSolution(Status.OPTIMAL, found.x, y, residual=residual)
        except (NumericalError, np.linalg.LinAlgError):
            pass
        finally:
            monitor.pivots += quiet.pivots
        return None

    def rough_point(self, monitor: Monitor) -> Floats | None:
        return self._simplex.rough_point(monitor) if self._simplex else None

    def tangent(self) -> Floats | None:
        return self._simplex.tangent() if self._simplex else None

    def refine(self, gradient: Floats, y: Floats) -> tuple[Floats, Floats] | None:
        return self._simplex.refine(gradient, y) if self._simplex else None

    def recover(self, attempt: int) -> bool:
        if self._simplex:
            return self._simplex.recover(attempt)
        self._simplex, self.name = SimplexEngine(self._model), SimplexEngine.name
        return True
