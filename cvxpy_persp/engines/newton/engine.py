"""Newton steps in the multipliers at a fixed t, and Newton steps in the vector t between them."""

import math
from collections.abc import Iterator

import numpy as np

from cvxpy_persp.core import certificates
from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Duals, Result, Status
from cvxpy_persp.engines import cost_model
from cvxpy_persp.engines.newton import start
from cvxpy_persp.engines.newton.dual import Dual, Point
from cvxpy_persp.engines.newton.system import DenseGram, System
from cvxpy_persp.engines.protocol import EXACT

_MAX_STEPS = 120
_SOLVED = 1e-11  # relative error of the rows and of t
_ROUNDING = 1e-8  # an error below this that no longer halves is rounding
_SETTLED = 0.1  # t moves once the other errors are below this share of its own
_LONGEST_JUMP = math.log(10)  # a face says little about a t that is further away
_VANISHED = 1e-7  # of the first t: such a risk is zero, which another engine handles better
_MAX_TRIALS = 12
_SUFFICIENT = 0.05  # share of the first-order rise that a step must give
_SHORTEST = 0.2  # factor by which a step is cut
_NEAR = 1e-6  # from this error on, any fall in it accepts a step


class NewtonEngine:
    name = "newton"
    accuracy = EXACT
    takes_column_costs = True

    def __init__(self) -> None:
        self._dense: DenseGram | None = None
        self._last: tuple[Point, Floats] | None = None

    def answers(self, model: Model, monitor: Monitor) -> Iterator[Result]:
        if not cost_model.newton_takes(model):
            raise NumericalError("the newton engine does not take this model")
        if self._dense is None or self._dense.block is not model.risk.dense:
            self._dense = DenseGram(model.risk.dense)
        dual, last, self._last = Dual(model, self._dense.transposed), self._last, None
        guess = start.Guess(dual)
        dual.columns.proximal[:] = guess.proximal
        if last and (last[0].p.shape, last[0].y.shape) == (guess.p.shape, guess.y.shape):
            dual.columns.centre[:], before = last[1], last[0]
            y = np.where(np.isfinite(np.where(before.y > 0, dual.hi, dual.lo)), before.y, 0.0)
            yield from self._run(dual, dual.at(before.p, y, before.t), guess, monitor)
        dual.columns.centre[:] = guess.x
        yield from self._run(dual, dual.at(guess.p, guess.y, guess.t), guess, monitor)

    def _run(
        self, dual: Dual, point: Point, guess: start.Guess, monitor: Monitor
    ) -> Iterator[Result]:
        assert self._dense is not None
        c, system, before, caution = dual.columns, None, math.inf, 1.0
        reach = np.full(len(point.t), _LONGEST_JUMP)
        moved, is_jammed = np.zeros(len(point.t)), False
        for _ in range(_MAX_STEPS):
            if monitor.must_stop:
                yield Result(Status.LIMIT, c.x.copy())
            s = np.sqrt(np.maximum(point.squares, 0.0))
            has_t = dual.norm_weights(point.y) > 0
            t_error = peak(((s - point.t) / (s + point.t))[has_t])
            drift = peak(c.proximal * (c.x - c.centre) / guess.slopes)
            outer_error = max(t_error, drift / start.PROXIMAL)
            error = max(point.error, outer_error)
            if TRACE:
                print(
                    _,
                    f"{point.value:.10g} in {point.error:.1e} t {t_error:.1e} drift {drift:.1e} free {np.count_nonzero(c.give)} rows {np.count_nonzero(point.y)} caution {caution:.1e}",
                    point.t[:3],
                    point.y[dual.limits][:3],
                )
            if not math.isfinite(error + point.value) or (point.t < _VANISHED * guess.t).any():
                return
            if error <= _SOLVED or before / 2 < error <= _ROUNDING:
                self._last = point, c.x.copy()
                _count_qp(dual, point, monitor)
                yield _result(dual, point)
                return
            before = error
            if point.error <= max(_SETTLED * min(outer_error, 1.0), _SOLVED):
                c.centre[:] = c.x
                if system is None:
                    system = self._system(dual, point, guess, caution)
                    system.step(0 * point.y)
                _count_qp(dual, point, monitor)
                point = _new_t(system, point, has_t, reach, moved)
                system, before = None, math.inf if t_error > _ROUNDING else before
                continue
            system = self._system(dual, point, guess, caution)
            own = point.errors[dual.couplings + dual.limits]
            others = np.delete(point.errors, dual.couplings + dual.limits)
            is_jammed &= np.sqrt(np.mean(others**2)) > JAM * peak(own)
            point, length = _line_search(dual, point, *system.step(_least(dual, point, is_jammed)))
            is_jammed |= length < 1
            caution = caution / 3 if length >= 1 else min(caution * 3, 1.0)
            monitor.pivots += 1

    def _system(self, dual: Dual, point: Point, guess: start.Guess, caution: float) -> System:
        """Damping keeps a row with no free variable from moving by much more than a usual price."""
        assert self._dense is not None
        prices = np.maximum(guess.prices, np.abs(point.y))
        damping = (caution * np.abs(point.excess) + _SOLVED * guess.activities) / prices
        return System(dual, point, self._dense, damping)


TRACE = False
JAM = 0.1


def _least(dual: Dual, point: Point, is_jammed: bool) -> Floats:
    """How far each multiplier may fall.

    The dual has a corner where the risks have no weight, and steps that head for it get stuck. So a
    limit that gives much of the curvature lets go slowly, and not at all while steps are cut short.
    """
    least, y = np.zeros(len(point.y)), point.y[dual.limits]
    shares = y * (dual.weight_rates(point.t) @ dual.traces)
    is_vital = shares > 0.4 * (point.w @ dual.traces)
    least[dual.limits] = y * is_vital * (1.0 if is_jammed else 0.4)
    return least


def _moved(dual: Dual, point: Point, dp: Floats, dy: Floats, t: Floats) -> Point:
    """No multiplier of an inequality passes zero."""
    y = point.y + dy
    sign = np.where(point.y == 0, point.excess, point.y)
    y[(y * sign <= 0) & (dual.lo < dual.hi)] = 0.0
    return dual.at(point.p + dp, y, t)


def _line_search(dual: Dual, point: Point, dp: Floats, dy: Floats) -> tuple[Point, float]:
    """Backtracks to the top of a parabola. Near the optimum a rise is lost in rounding."""
    slope, length = dual.rise(point, dp, dy), 1.0
    for _ in range(_MAX_TRIALS):
        trial = _moved(dual, point, length * dp, length * dy, point.t)
        rise = trial.value - point.value
        if rise >= _SUFFICIENT * length * abs(slope) or trial.error < min(point.error, _NEAR):
            if TRACE: print("   length", length, _)
            return trial, length
        top = slope * length / (2 * (slope * length - rise))
        length *= min(max(top, _SHORTEST), 0.6) if math.isfinite(top) else _SHORTEST
    return trial, length


def _new_t(system: System, point: Point, has_t: np.ndarray, reach: Floats, moved: Floats) -> Point:
    """Newton's step on  s^2 = t^2  in t^2, which is exact on one face for one risk."""
    dual, risks = system.dual, np.flatnonzero(has_t)
    squares = np.maximum(point.squares, _VANISHED * point.t**2)
    t = np.sqrt(squares)
    if not len(risks):
        return dual.at(point.p, point.y, t)
    dp, dy, rates = system.responses(risks)
    old = point.t[risks]
    jacobian = np.eye(len(risks)) - rates[risks] / (2 * old[:, None] ** 2)
    wanted = squares[risks] / old**2 - 1
    growth = np.linalg.solve(jacobian, wanted)
    if growth @ (wanted * dual.norm_weights(point.y)[risks] * old) <= 0:
        growth = 1e3 * wanted
    jump = np.log(np.maximum(1 + growth, 1e-300)) / 2
    reach[risks] = np.where(
        jump * moved[risks] < 0,
        np.abs(moved[risks]) * 0.7,
        np.minimum(2 * reach[risks], _LONGEST_JUMP),
    )
    limit = np.maximum(reach[risks], np.abs(np.log1p(wanted)) / 2)
    moved[risks] = jump = jump.clip(-limit, limit)
    t[risks] = old * np.exp(jump)
    plain = dual.at(point.p, point.y, t) if peak(jump) > 1e-3 else None
    # On a face w p and y are linear in 1 / t.
    share = 1 - np.exp(-jump)
    predicted = _moved(dual, point, dp @ (share * np.exp(jump)), dy @ share, t)
    if TRACE:
        print("    jump", jump[:3], plain and plain.value, predicted.value)
    if plain and not predicted.value >= plain.value:
        return dual.at(point.p, point.y, t)
    return predicted


def _count_qp(dual: Dual, point: Point, monitor: Monitor) -> None:
    monitor.qps += 1
    if monitor.reports_qps:
        monitor.report(dual.model, float(point.t[0]), point.value, -math.inf)


def _result(dual: Dual, point: Point) -> Result:
    model, risks, x = dual.model, dual.model.risks, dual.columns.x.copy()
    r = model.risk.residual(x)
    x[risks.head[risks.head >= 0]] = (risks.norms(r) ** risks.power)[risks.head >= 0]
    r[: dual.couplings] = point.p
    u, y = point.w[risks.owner] * r, point.y[: len(model.polyhedron.row_lo)]
    head = certificates.head_multipliers(model, u, y) if risks.has_heads else 0.0
    return Result(Status.OPTIMAL, x, Duals(u, y, 1 / (point.w[0] or 1.0), head))
