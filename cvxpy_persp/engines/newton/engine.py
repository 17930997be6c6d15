"""Newton steps in the multipliers at a fixed t, and Newton steps in the vector t between them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxpy_persp.core import certificates
from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Duals, Result, Status
from cvxpy_persp.engines import cost_model
from cvxpy_persp.engines.newton import start
from cvxpy_persp.engines.newton.ascent import Ascent
from cvxpy_persp.engines.newton.dual import Dual, Point
from cvxpy_persp.engines.newton.system import DenseGram
from cvxpy_persp.engines.newton.t_search import TSearch
from cvxpy_persp.engines.protocol import EXACT, CostsTaken

_MAX_STEPS = 70  # about three times what a model that suits it takes
_SOLVED = 1e-11  # relative error of the rows and of t
_ROUNDING = 1e-8  # an error below this that no longer halves is rounding
_SETTLED = (
    0.1  # t and the proximal centre move once the other errors are below this share of theirs
)
_STRAYED = 1e4  # a factor between the curvature that the limits give and the first guess at it
_VANISHED = 1e-9  # of the first t: a risk below such a t is zero


class NewtonEngine:
    name = "newton"
    accuracy = EXACT
    finds_certificates = False
    takes_costs: CostsTaken = "all"

    def __init__(self) -> None:
        self._dense: DenseGram | None = None
        self._last: tuple[Point, Floats, start.Guess] | None = None

    def answers(self, model: Model, monitor: Monitor) -> Iterator[Result]:
        if not cost_model.newton_takes(model):
            raise NumericalError("the newton engine does not take this model")
        if self._dense is None or self._dense.block is not model.risk.dense:
            self._dense = DenseGram(model.risk.dense)
        dual, last, self._last = Dual(model, self._dense.transposed), self._last, None
        if last and (len(last[0].p), len(last[0].y)) == (dual.couplings, len(dual.lo)):
            before, dual.columns.centre[:], guess = last
            if not guess.suits(model):
                guess = start.Guess(dual)
            dual.columns.proximal[:] = guess.proximal
            y = np.where(np.isfinite(np.where(before.y > 0, dual.hi, dual.lo)), before.y, 0.0)
            yield from self._run(dual, dual.at(before.p, y, before.t), guess, monitor)
        guess = start.Guess(dual)
        dual.columns.proximal[:], dual.columns.centre[:] = guess.proximal, guess.x
        yield from self._run(dual, dual.at(guess.p, guess.y, guess.t), guess, monitor)

    def _run(
        self, dual: Dual, point: Point, guess: start.Guess, monitor: Monitor
    ) -> Iterator[Result]:
        assert self._dense is not None
        c, ascent, t_search = dual.columns, Ascent(dual, self._dense, guess), TSearch(len(point.t))
        system, before = None, math.inf
        for _ in range(_MAX_STEPS):
            if monitor.must_stop:
                yield Result(Status.LIMIT, dual.model.completed(c.x))
            s = np.sqrt(np.maximum(point.squares, 0.0))
            is_zero = (s <= point.t) & (point.t < _VANISHED * guess.t)
            has_t = (dual.norm_weights(point.y) > 0) & ~is_zero
            t_error = peak(((s - point.t) / (s + point.t))[has_t])
            drift = peak(c.proximal * (c.x - c.centre) / guess.slopes) / start.PROXIMAL
            error = max(point.error, t_error, drift)
            if not math.isfinite(error + point.value) or _has_strayed(dual, point, guess):
                return
            if error <= _SOLVED or (system and before / 2 < error <= _ROUNDING):
                self._last = point, c.x.copy(), guess
                _count_qp(dual, point, monitor)
                yield _result(dual, point)
                return
            before = error if system else before
            is_settled = point.error <= _SETTLED * min(max(t_error, drift), 1.0)
            if system and (is_settled or point.error <= _ROUNDING):
                _count_qp(dual, point, monitor)
                c.centre[:] = c.x
                point, system = t_search.step(system, point), None
            else:
                point, system = ascent.step(point)
                monitor.pivots += 1


def _has_strayed(dual: Dual, point: Point, guess: start.Guess) -> bool:
    """Limits that are all slack leave a linear model, and in conflict they have no price."""
    if not len(dual.limits):
        return False
    rates, first = dual.weight_rates(guess.t) @ dual.traces, guess.y[dual.limits]
    fixed = (dual.omega / guess.t + 2 * dual.gamma) @ dual.traces
    now, before = fixed + point.y[dual.limits] @ rates, fixed + first @ rates
    return not before / _STRAYED <= now <= before * _STRAYED


def _count_qp(dual: Dual, point: Point, monitor: Monitor) -> None:
    monitor.qps += 1
    if monitor.reports_qps:
        monitor.report(dual.model, float(point.t[0]), point.value, -math.inf)


def _result(dual: Dual, point: Point) -> Result:
    model, risks, x = dual.model, dual.model.risks, dual.columns.x.copy()
    r = model.risk.residual(x)
    x[risks.epigraph[risks.epigraph >= 0]] = (risks.norms(r) ** risks.power)[risks.epigraph >= 0]
    r[: dual.couplings] = point.p
    u, y = point.w[risks.owner] * r, point.y[: len(model.polyhedron.row_lo)]
    epigraph = certificates.epigraph_multipliers(model, u, y) if risks.has_epigraphs else 0.0
    duals = Duals(u, y, 1 / (point.w[0] or 1.0), epigraph)
    if model.smooth:
        x, prices = model.completed(x), certificates.gradient(model, duals)
        v = [prices[terms.columns] * terms.gradient(terms.body.at(x)) for terms in model.smooth]
        duals = replace(duals, v=np.concatenate(v))
    return Result(Status.OPTIMAL, x, duals)
