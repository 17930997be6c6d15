"""Points for a model with several cones, from short searches on models with one square.

The surrogate is the Lagrangian QP of `relaxations.lagrangian`, with the integers kept. It has the
perspective's bounds and heuristics, which the cones themselves do not. After each search, the
multiplier of a limit rises if that limit was broken, and falls if it was slack.
"""

import math
from dataclasses import replace

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.integer.heuristics.protocol import Call, Occasion
from cvxpy_persp.integer.heuristics.sub_search import sub_search
from cvxpy_persp.integer.perspective.relaxation import PerspectiveRelaxation
from cvxpy_persp.integer.relaxations.lagrangian import stacking
from cvxpy_persp.integer.root import Root

_ROUNDS = 12
_NODES = 100  # of one search
_FIRST_STEP = math.log(2.0)  # in the logarithm of a multiplier. It halves whenever it turns back
_GROWTH = 1.5  # of a step that has never turned back
_LEAST_PRICE = 0.02  # a broken limit is worth at least this share of the objective's terms
_IDLE = 1e-3  # of that, for a limit that is slack


class Surrogate:
    @classmethod
    def at_root(cls, root: Root) -> "Surrogate | None":
        risks = root.model.risks
        if root.result.duals is None or not (risks.count > 1 or risks.has_heads):
            return None
        surrogate = cls(root)
        return (
            surrogate if PerspectiveRelaxation.describe(surrogate._square, root.options) else None
        )

    def __init__(self, root: Root) -> None:
        assert root.result.duals is not None
        self._root, self._x, risks = root, root.x, root.model.risks
        self._usual = stacking.usual_risks(root.model, self._x)
        self._square, self._owner = stacking.stacked(root.model, self._usual)
        pull = root.relaxed.risks.norms(root.result.duals.u)
        self._multiplier = np.maximum(pull - risks.slopes(risks.values(self._x)), 0.0)
        size = float(np.abs(root.model.c) @ np.abs(self._x)) + risks.cost(self._usual)
        self._least = _LEAST_PRICE * (size or 1.0) / self._usual
        self._step, self._has_turned = np.zeros(risks.count), np.zeros(risks.count, bool)
        self._rounds = 0

    def run(self, call: Call) -> int:
        work, has_point = 0, call.start is not None
        while call.occasion == Occasion.HARD_SEARCH and self._rounds < _ROUNDS:
            # Until there is a point, nothing else is worth the time.
            if call.monitor.must_stop or (has_point and work >= call.budget):
                break
            start = self._x if self._rounds else None
            x, spent, _ = sub_search(self._model(), self._root, start, call.monitor, nodes=_NODES)
            work += spent
            self._rounds = _ROUNDS if x is None else self._rounds + 1
            if x is not None:
                has_point |= call.submit(x) is not None
                self._update(x)
        return work

    def _model(self) -> Model:
        """Its weights and prices are those at which the last point's risks would be optimal."""
        risks, square = self._root.model.risks, self._square
        s = np.maximum(risks.values(self._x), stacking.SMALL_RISK * self._usual)
        weight = np.maximum(risks.slopes(s) + self._multiplier, _IDLE * self._least) / s
        mu = self._multiplier / (risks.power * s ** (risks.power - 1))
        mu[risks.limits(self._x) >= risks.sigma] = 0.0
        price = mu + weight * stacking.proximal_weights(risks.power, self._usual) * s**risks.power
        c, has_head = square.c.copy(), risks.head >= 0
        c[risks.head[has_head]] -= price[has_head]
        rows = square.risk.scaled(np.sqrt(weight)[self._owner])
        return replace(square, c=c).with_penalty(square.penalty, rows)

    def _update(self, x: Floats) -> None:
        risks = self._root.model.risks
        sign = np.where(risks.values(x) > risks.limits(x), 1.0, -1.0)
        turns = sign * self._step < 0
        self._has_turned |= turns
        change = np.where(turns, 0.5, np.where(self._has_turned, 1.0, _GROWTH))
        self._step = sign * (np.abs(self._step) * change if self._rounds > 1 else _FIRST_STEP)
        self._multiplier *= np.exp(self._step)
        self._multiplier[sign > 0] = np.maximum(self._multiplier, self._least)[sign > 0]
        self._x = x
