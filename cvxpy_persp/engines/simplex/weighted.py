"""The simplex engine on  c'x + sum w_k s_k^2 / 2,  for weights that change from solve to solve."""

import math

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.penalty import HALF_SQUARE
from cvxpy_persp.core.solution import Duals, Result, Status
from cvxpy_persp.engines.simplex import weighting
from cvxpy_persp.engines.simplex.engine import SimplexEngine
from cvxpy_persp.engines.simplex.hessian import Hessian


class WeightedSimplex:
    """For a model with several risks and no column costs. It ignores their costs and limits."""

    def __init__(self, model: Model) -> None:
        self.engine, self._model = SimplexEngine(model.with_penalty(HALF_SQUARE)), model
        self._hessian: Hessian | None = None
        self._tau = 1.0

    def load(self, model: Model) -> None:
        before, self._model = self._model, model
        self.engine.load(model.with_penalty(HALF_SQUARE))
        h, risks = self.engine.state.hessian, model.risks
        if h is not self._hessian or model.risk is not before.risk:
            self._weighting = weighting.Weighting(h, model.risk, risks.owner, risks.count)
            self._traces = self._weighting.column_squares.reshape(risks.count, -1).sum(axis=1)
            self._hessian = h

    def solve(self, weights: Floats, monitor: Monitor) -> Result:
        # The Hessian keeps the size for which the engine was scaled.
        total = float(weights @ self._traces / self._traces.sum())
        if not 0 < total < math.inf:
            raise NumericalError("the risks' weights ran out of range")
        self._tau, risks = 1 / total, self._model.risks
        weighting.reweigh(self._weighting, self.engine.state, weights, total)
        found = self.engine.solve(self._tau, monitor)
        if found.status != Status.OPTIMAL:
            return Result(found.status, found.x)
        assert found.x is not None and found.y is not None
        u = weights[risks.owner] * risks.residual(found.x)
        return Result(found.status, found.x, Duals(u, found.y * total, 1 / weights[0]))

    def responses(self, x: Floats) -> Floats:
        """d(s_i^2 / 2) / dw_k = -g_i' inv(H) g_k  on the last face, where g_k = L_k'r_k."""
        risks, rows = self._model.risks, np.zeros(len(self._model.polyhedron.row_lo))
        r = risks.map.residual(x)
        pulls = np.array([risks.map.adjoint(r * (risks.owner == k)) for k in range(risks.count)])
        steps = np.array([self.engine.refine(pull, rows)[0] for pull in pulls])
        return np.asarray(self._tau * pulls @ steps.T)
