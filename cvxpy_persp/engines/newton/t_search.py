"""Newton's step on  s^2 = t^2,  in the vector t^2. For one risk it is exact on one face."""

import math

import numpy as np

from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.engines.newton.dual import Point
from cvxpy_persp.engines.newton.system import System

# A face says little about a t that is far away. These bound the change of log t: at first, at
# most, and beside a step that overshot.
_FIRST_REACH, _LONGEST_REACH, _BACK = math.log(4), math.log(10), 0.7
_LEAST_SQUARE = 1e-7  # of t^2, so that a risk of zero still gives a step
_SHORT = 1e-3  # a jump for which the face's prediction needs no second opinion


class TSearch:
    def __init__(self, count: int) -> None:
        self._reach, self._last = np.full(count, _FIRST_REACH / 2), np.zeros(count)

    def step(self, system: System, point: Point) -> Point:
        """The dual at the new t, with the multipliers that the face predicts if they are better."""
        dual, weights = system.dual, system.dual.norm_weights(point.y)
        squares = np.maximum(point.squares, _LEAST_SQUARE * point.t**2)
        t, risks = np.sqrt(squares), np.flatnonzero(weights > 0)
        if not len(risks):
            return dual.at(point.p, point.y, t)
        dp, dy, rates = system.responses(risks)
        old = point.t[risks]
        wanted = squares[risks] / old**2 - 1
        jacobian = np.eye(len(risks)) - rates[risks] / (2 * old[:, None] ** 2)
        growth = np.linalg.lstsq(jacobian, wanted)[0]
        if growth @ (wanted * weights[risks] * old) <= 0:  # the face has no such t
            growth = wanted / _LEAST_SQUARE
        jump = self._limited(risks, np.log(np.maximum(1 + growth, 1e-300)) / 2, wanted)
        t[risks] = old * np.exp(jump)
        plain = dual.at(point.p, point.y, t).value if peak(jump) > _SHORT else -math.inf
        # On a face, w p and y are linear in 1 / t.
        share = -np.expm1(-jump)
        predicted = dual.moved(point, dp @ np.expm1(jump), dy @ share, t)
        return predicted if predicted.value >= plain else dual.at(point.p, point.y, t)

    def _limited(self, risks: np.ndarray, jump: Floats, wanted: Floats) -> Floats:
        """The step of coordinate descent is always allowed."""
        last, longer = self._last[risks], np.minimum(2 * self._reach[risks], _LONGEST_REACH)
        self._reach[risks] = np.where(jump * last < 0, _BACK * np.abs(last), longer)
        limit = np.maximum(self._reach[risks], np.abs(np.log1p(wanted)) / 2)
        self._last[risks] = jump = jump.clip(-limit, limit)
        return jump
