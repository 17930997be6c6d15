"""The solution of QP(tau) for every tau: a piecewise linear path, followed face by face."""

import bisect
import math
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_persp.check.of_model import verified
from cvxpy_persp.continuous import start
from cvxpy_persp.continuous.solver import ContinuousSolver
from cvxpy_persp.core import penalty
from cvxpy_persp.core.arrays import Floats, length, peak
from cvxpy_persp.core.errors import NumericalError, PerspectiveError, TooLargeError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.penalty import Penalty
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.core.tolerances import CANCELLING, OPTIMAL, ROUNDING

_FIRST_OVERSHOOT = 1e-9  # how far past a face's end the next QP is solved, relative to tau
_RANGE = 1e11  # a face that reaches further than this factor from the first tau never ends
_BEYOND = 100.0  # how far along a face that never ends its point is checked
_FLAT = 1e-11
_CONFIRMED = CANCELLING * OPTIMAL  # a point of the path has the rounding of a whole face in it
LOST = "the frontier could not be followed accurately"
MAX_ENTRIES = 200_000_000  # of all segments together: 3.2 GB


@dataclass(frozen=True, eq=False)
class Segment:
    """x = origin + tau direction and s^2 = a + b tau^2, for tau from `first` to `last`."""

    first: float
    last: float
    origin: Floats
    direction: Floats
    a: float
    b: float

    def risk(self, tau: float) -> float:
        return math.sqrt(self.a + (self.b * tau * tau if self.b else 0.0))

    def point(self, tau: float) -> Floats:
        return self.origin + tau * self.direction if self.b else self.origin.copy()


def locate(
    segments: list[Segment], omega: float, gamma: float, sigma: float
) -> tuple[Segment, float]:
    """Where on the path the model with these weights has its optimum."""

    def ends_past_it(segment: Segment) -> bool:
        tau = segment.last
        return penalty.balanced_tau(segment.risk(tau), tau, omega, gamma, sigma) <= tau

    segment = segments[bisect.bisect_left(segments, True, hi=len(segments) - 1, key=ends_past_it)]
    tau = penalty.face_tau(segment.a, segment.b, omega, gamma, sigma)
    return segment, min(max(tau, segment.first), segment.last)


def trace(model: Model) -> list[Segment]:
    """Segments that cover every tau from 0 to infinity, in order."""
    from cvxpy_persp.engines.simplex.engine import SimplexEngine

    engine, monitor = SimplexEngine(model), Monitor().quiet()
    solver = ContinuousSolver(engine)
    middle = start.suited_to(model.with_penalty(Penalty()), 0.0)
    x = solver.solve(_qp(model, middle), monitor).x
    middle = middle if x is None else _natural_tau(model, x) or middle
    segments: list[Segment] = []
    for sign in (-1.0, 1.0):
        segments.reverse()  # so that the segment at the middle is last
        tau, reached, overshoot = middle, middle, _FIRST_OVERSHOOT
        while 0 < reached < math.inf:
            result = solver.solve(_qp(model, tau), monitor)
            if result.x is None:
                raise PerspectiveError(f"the problem is {result.status} at every risk weight")
            if result.status != Status.OPTIMAL or overshoot > 1e-3:
                raise NumericalError(LOST)
            if tau != middle:
                confirm(_qp(model, tau), segments[-1].point(reached), result, overshoot)
            direction, room = engine.follow_face(sign)
            end = tau + sign * room
            natural = _natural_tau(model, result.x)
            if end < max(min(middle, natural or middle) / _RANGE, 1e-9 * tau):
                end = 0.0
            elif end > max(middle, natural) * _RANGE:
                end = math.inf
            moving = model.risk.linear(direction)
            if is_rounding(model, direction, moving):
                direction, moving = 0 * direction, 0 * moving
            origin = result.x - tau * direction
            origin[np.abs(origin) <= 1e-12 * np.abs(result.x)] = 0.0
            a = length(model.risk.residual(origin)) ** 2
            _extend(
                segments,
                Segment(
                    min(reached, end),
                    max(reached, end),
                    origin,
                    direction,
                    a,
                    float(moving @ moving),
                ),
            )
            if len(segments) * model.n > MAX_ENTRIES:
                raise TooLargeError("the frontier has too many breakpoints to keep in memory")
            overshoot = _FIRST_OVERSHOOT if room > overshoot * tau else 2 * overshoot
            reached, tau = end, end * (1 + sign * overshoot)
    for segment, tau in (
        (segments[0], segments[0].last / _BEYOND),
        (segments[-1], segments[-1].first * _BEYOND),
    ):
        if 0 < tau < math.inf:
            confirm(_qp(model, tau), segment.point(tau), solver.solve(_qp(model, tau), monitor))
    return segments


def _qp(model: Model, tau: float) -> Model:
    return model.with_penalty(Penalty(gamma=0.5 / tau))


def _natural_tau(model: Model, x: Floats) -> float:
    """At which the risk and the cost of this point weigh alike, or 0. No idle cost counts in it."""
    cost, risk = float(np.abs(model.c) @ np.abs(x)), length(model.risk.residual(x))
    return risk**2 / cost if cost and risk > ROUNDING * model.risk.magnitudes(x) else 0.0


def is_rounding(model: Model, direction: Floats, moving: Floats) -> bool:
    """On a face, dx/dtau has  |L d|^2 = -c'd.  For a d that is noise, the square vanishes first."""
    return (
        bool(moving @ moving <= _FLAT * (np.abs(model.c) @ np.abs(direction))) or not model.c.any()
    )


def confirm(model: Model, x: Floats, solved: Result, overshoot: float = 0.0) -> None:
    """The path's point must pass the check, with the multipliers of a solve at or just past it."""
    if solved.duals is None or solved.status != Status.OPTIMAL:
        raise NumericalError(LOST)
    if (
        not verified(model, replace(solved, x=x), _CONFIRMED + overshoot, True).status
        == Status.OPTIMAL
    ):
        raise NumericalError(LOST)


def _extend(segments: list[Segment], new: Segment) -> None:
    """A pivot that leaves x on its line makes no breakpoint."""
    if segments:
        last = segments[-1]
        parts = ((last.direction, new.direction), (last.origin, new.origin))
        if all(peak(old - now) <= 1e-8 * peak(old) for old, now in parts):
            segments[-1] = replace(
                last, first=min(last.first, new.first), last=max(last.last, new.last)
            )
            return
    segments.append(new)
