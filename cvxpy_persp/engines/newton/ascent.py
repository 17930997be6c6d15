"""Damped Newton steps in the multipliers, at a fixed t."""

import math

import numpy as np

from cvxpy_persp.core.arrays import Floats, length, peak
from cvxpy_persp.engines.newton.dual import Dual, Point
from cvxpy_persp.engines.newton.start import Guess
from cvxpy_persp.engines.newton.system import DenseGram, System

_LEAST_DAMPING = 1e-11  # of a row's typical activity
_RELAXATION = 3.0  # the damping falls by this after a whole step, and rises by it after a cut one
_MAX_TRIALS = 12
_SUFFICIENT = 0.05  # the share of its first-order rise that a step must give
_CUTS = 0.2, 0.6  # the range of factors by which a step is cut
_NEAR = 1e-6  # from this error on a rise is lost in rounding, and a smaller error accepts a step
_VITAL = 0.4  # a limit that gives this share of the curvature keeps this share of its multiplier
_SETTLED = 0.1  # the other errors beside the limits' own, at which a jam is over


class Ascent:
    def __init__(self, dual: Dual, dense: DenseGram, guess: Guess) -> None:
        self._dual, self._dense, self._guess = dual, dense, guess
        self._caution, self._is_jammed = 1.0, False

    def step(self, point: Point) -> tuple[Point, System]:
        """Damping keeps a row with no free variable from moving much more than a typical price."""
        dual, guess = self._dual, self._guess
        damping = self._caution * np.abs(point.excess) + _LEAST_DAMPING * guess.activities
        damping /= np.maximum(guess.prices, np.abs(point.y))
        system = System(dual, point, self._dense, damping)
        point, is_whole = self._line_search(point, *system.step(self._least(point)))
        self._caution = min(self._caution * (1 / _RELAXATION if is_whole else _RELAXATION), 1.0)
        self._is_jammed |= not is_whole
        return point, system

    def _least(self, point: Point) -> Floats:
        """How far each multiplier may fall.

        The dual has a corner where the risks have no weight, and steps that head for it get stuck.
        So a limit that gives much of the curvature lets go slowly, and not at all in a jam.
        """
        dual, least = self._dual, np.zeros(len(point.y))
        if len(dual.limits):
            at, y = dual.couplings + dual.limits, point.y[dual.limits]
            others = np.delete(point.errors, at)
            settled = _SETTLED * peak(point.errors[at]) * math.sqrt(len(others))
            self._is_jammed &= length(others) > settled
            curvatures = y * (dual.weight_rates(point.t) @ dual.traces)
            is_vital = curvatures > _VITAL * (point.w @ dual.traces)
            least[dual.limits] = y * is_vital * (1.0 if self._is_jammed else _VITAL)
        return least

    def _line_search(self, point: Point, dp: Floats, dy: Floats) -> tuple[Point, bool]:
        """Backtracks to the top of a parabola. Also says whether it took the whole step."""
        slope, share = self._dual.rise(point, dp, dy), 1.0
        for _ in range(_MAX_TRIALS):
            trial = self._dual.moved(point, share * dp, share * dy, point.t)
            rise = trial.value - point.value
            if rise >= _SUFFICIENT * share * abs(slope) or trial.error < min(point.error, _NEAR):
                break
            top = slope * share / (2 * (slope * share - rise) or 1.0)
            share *= min(top, _CUTS[1]) if top > _CUTS[0] else _CUTS[0]
        return trial, share == 1.0
