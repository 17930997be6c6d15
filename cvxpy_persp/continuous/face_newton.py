"""A few risks on the simplex engine: Newton steps in their weights, on the face of the last QP.

A risk with the weight w = omega / t + 2 gamma is right when t = s, and a limit adds to the weight
only while it binds. So the search is for the v = log w at which, for every risk,

    max( log(omega / s + 2 gamma) - v,  log(s / sigma) ) = 0.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxpy_persp.check.of_model import verified
from cvxpy_persp.continuous.direct import reported
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.risks import Risks
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines.protocol import EXACT
from cvxpy_persp.engines.simplex.weighted import WeightedSimplex

_MAX_QPS = 30  # about three times what a model that suits it takes
# A share of its terms at a typical point. A vertex with less says nothing about its size.
_SMALL_RISK = 1e-2
_IDLE = 1e-12  # the share of the objective that a slack limit's square keeps
_WOKEN = 1e-3  # and the least with which a broken one starts again
_STRAYED = 1e5  # the squares gain so much weight only among limits in conflict
_VANISHING, _WARNINGS = -0.999, 2  # a rate d log s / dv, and in how many QPs in a row
# A face says little about a weight that is far away. These bound the change of v: at first, at
# most, and beside a step that overshot.
_FIRST_REACH, _LONGEST_REACH, _BACK = math.log(4), math.log(20), 0.6
_DAMPING = 1e-9  # on a vertex no risk responds to its weight


class FaceNewton:
    """Solves a run of related models, each from the last one's face and weights."""

    def __init__(self, model: Model) -> None:
        self._qp = WeightedSimplex(model)
        self.engine = self._qp.engine
        self._weights: Floats | None = None

    @np.errstate(all="ignore")  # the residuals judge what comes of an overflow
    def solve(self, model: Model, monitor: Monitor, tol: float | None) -> Result:
        """Raises NumericalError where another engine should take over."""
        self._qp.load(model)
        w = self._first_weights(model, monitor) if self._weights is None else self._weights
        risks, steps, best = model.risks, _Steps(model.risks), None
        for _ in range(_MAX_QPS):
            self._weights, monitor.qps = w, monitor.qps + 1
            found = self._qp.solve(w, monitor)
            if found.status in (Status.INFEASIBLE, Status.LIMIT):
                return replace(found, x=best)
            if found.x is None or found.duals is None:
                break
            s = risks.values(found.x)
            size = float(np.abs(model.c) @ np.abs(found.x)) + risks.cost(s)
            errors = _Errors.of(risks, w, s, size)
            if errors.largest <= (tol or tolerances.SEARCH):
                result = verified(model, found, EXACT.tolerance(tol), may_polish=True)
                if result.status != Status.OPTIMAL:
                    break
                return reported(model, result, monitor)
            if (s <= risks.sigma).all():
                best = found.x if best is None else min(best, found.x, key=model.objective)
            if monitor.reports_qps:
                value = math.inf if best is None else model.objective(best)
                monitor.report(model, float(s[0]), value, -math.inf)
            if monitor.must_stop:
                return Result(Status.LIMIT, best)
            w = steps.next_weights(errors, self._qp.responses(found.x) * w / s[:, None] ** 2)
        raise NumericalError("the search for the vector t did not converge on simplex")

    def _first_weights(self, model: Model, monitor: Monitor) -> Floats:
        """From the risks at a vertex. They are large, so the first face is small."""
        risks, units = model.risks, model.natural_units
        x = self.engine.rough_point(monitor)
        assert x is not None
        s = np.maximum(risks.values(x), _SMALL_RISK * risks.magnitudes(units))
        size = float(np.abs(model.c) @ np.abs(x)) or float(np.abs(model.c) @ units) / model.n
        limits = (size + risks.cost(s)) / (s * np.minimum(s, risks.sigma) * risks.count)
        return np.asarray(risks.omega / s + 2 * risks.gamma + limits * (risks.sigma < math.inf))


class _Errors(NamedTuple):
    w: Floats
    s: Floats
    typical: Floats  # the weight at which a risk's square is as large as the objective's terms
    wanted: Floats  # the two sides of the maximum
    excess: Floats

    @classmethod
    def of(cls, risks: Risks, w: Floats, s: Floats, size: float) -> "_Errors":
        typical = size / np.minimum(s, risks.sigma) ** 2
        wanted = np.log(np.maximum(risks.slopes(s) / s, _IDLE * typical) / w)
        return cls(w, s, typical, wanted, np.log(s / risks.sigma))

    @property
    def largest(self) -> float:
        """A weight that is too large does harm only in proportion to its share of the objective."""
        error = np.maximum(self.wanted, self.excess)
        return peak(np.where(error < 0, error * np.minimum(self.w / self.typical, 1.0), error))


class _Steps:
    """Newton's steps, each within a reach that shrinks when the weight turns back."""

    def __init__(self, risks: Risks) -> None:
        self._risks, self._warnings, self._heaviest = risks, 0, 0.0
        self._reach, self._last = np.full(risks.count, _FIRST_REACH / 2), np.zeros(risks.count)

    def next_weights(self, e: _Errors, rates: Floats) -> Floats:
        """`rates` holds d log s / dv."""
        self._require_promise(e, rates)
        longer = np.minimum(2 * self._reach, _LONGEST_REACH)
        step = _newton_step(self._risks, e, rates, longer)
        reach = np.where(step * self._last < 0, _BACK * np.abs(self._last), longer)
        self._reach = np.clip(np.abs(np.maximum(e.wanted, e.excess)), reach, longer)
        self._last = step.clip(-self._reach, self._reach)
        w = e.w * np.exp(self._last)
        # A logarithm is slow to reach zero, and to leave it.
        is_light = (w < _WOKEN * e.typical) & (self._risks.slopes(e.s) == 0)
        w = np.where(is_light & (e.excess < 0) & (step <= -longer), _IDLE * e.typical, w)
        return np.where(is_light & (e.excess > 0) & (step >= longer), _WOKEN * e.typical, w)

    def _require_promise(self, e: _Errors, rates: Floats) -> None:
        # On this face such a norm falls as fast as its weight rises, all the way to zero.
        vanishes = (np.diag(rates) < _VANISHING) & (e.wanted > np.maximum(e.excess, 0.0))
        self._warnings = (self._warnings + 1) * bool(vanishes.any())
        if self._warnings == _WARNINGS or not np.isfinite([e.wanted, *rates]).all():
            raise NumericalError("a risk tends to zero, where no weight stands for it")
        self._heaviest = self._heaviest or _STRAYED * float((e.w + e.typical) @ e.s**2)
        if not (e.w @ e.s**2 < self._heaviest and e.excess.max() < math.inf):
            raise NumericalError("the limits on the risks seem to conflict")


def _newton_step(risks: Risks, e: _Errors, rates: Floats, reach: Floats) -> Floats:
    """Where the linearised maxima vanish, found by trying one side of each until they agree.

    A weight that would leave its reach stays at the end of it, and the others adapt.
    """
    s, wanted, excess = e.s, e.wanted, e.excess
    eye, norm_share = np.eye(len(s)), np.nan_to_num(risks.omega / risks.slopes(s))
    of_wanted, of_excess = -eye - norm_share[:, None] * rates, rates - _DAMPING * eye
    binds, step, held = excess > wanted, np.zeros(len(s)), np.zeros(len(s), bool)
    for _ in range(3 * len(s)):
        matrix = np.where(held[:, None], eye, np.where(binds[:, None], of_excess, of_wanted))
        step = np.linalg.lstsq(matrix, np.where(held, step, -np.where(binds, excess, wanted)))[0]
        beyond = np.abs(step) / reach * ~held
        if beyond.max() > 1:
            k = beyond.argmax()
            held[k], step[k] = True, math.copysign(reach[k] * (1 + _DAMPING), step[k])
            continue
        before, binds = binds, excess + of_excess @ step > wanted + of_wanted @ step
        if (binds == before)[~held].all():
            break
    return step
