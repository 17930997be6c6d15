"""The optimum for every value u of one fixed column, such as a return target, face by face.

On a face, the solution and the multipliers of QP(tau) are affine in u and tau, and the best tau for
each u has a closed form. So a face ends where one of those numbers first passes a bound.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxpy_persp.continuous import start
from cvxpy_persp.continuous.path import MAX_ENTRIES
from cvxpy_persp.continuous.solver import ContinuousSolver
from cvxpy_persp.core import penalty, tolerances
from cvxpy_persp.core.arrays import Floats, length, peak
from cvxpy_persp.core.errors import NumericalError, PerspectiveError, TooLargeError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.penalty import HALF_SQUARE, Penalty
from cvxpy_persp.core.solution import Status
from cvxpy_persp.engines.simplex import codes

# As shares of u's unit: how far past a face's end the next is sought, and a face that never ends.
_FIRST_OVERSHOOT, _MOST_OVERSHOOT, _ENDLESS = 1e-7, 1e-3, 1e9
_ROUNDING = 1e-12  # of the largest number of its kind
_HALVINGS = 50
_VECTORS = "origin", "shift", "direction"
_LEAST_TAU = 1e-6  # of a typical one, for the face on which the risk is zero


@dataclass(frozen=True, eq=False)
class Piece:
    """With d = u - anchor:  x = origin + d shift + tau direction,  for u from `first` to `last`.

    s^2 = least + growth (d - centre)^2 + b tau^2.  Pickles hold the fields in this order.
    """

    first: float
    last: float
    anchor: float
    origin: Floats
    shift: Floats
    direction: Floats
    least: float
    growth: float
    centre: float
    b: float

    def tau_and_risk(self, u: float, weights: Penalty) -> tuple[float, float]:
        a = self.least + self.growth * (u - self.anchor - self.centre) ** 2
        tau = penalty.face_tau(a, self.b, *weights)
        return tau, math.sqrt(a + (self.b * tau * tau if self.b else 0.0))

    def point(self, u: float, tau: float) -> Floats:
        return (
            self.origin + (u - self.anchor) * self.shift + (tau if self.b else 0) * self.direction
        )


def trace(model: Model, column: int, visible: Callable[[Floats], Floats]) -> list[Piece]:
    """Pieces, in order, that cover every u at which the model is feasible. The column is free.

    Their points go through `visible`, a linear map.
    """
    tracer, pieces = _Tracer(model, column), list[Piece]()
    for sign in (-1.0, 1.0):
        pieces.reverse()
        reached, overshoot = tracer.middle, _FIRST_OVERSHOOT
        while abs(reached) < math.inf:
            u = reached + sign * overshoot * max(tracer.unit, abs(reached))
            if (found := tracer.face_at(u)) is None:
                break
            piece, holds = found
            if not holds(u):  # u is on the very edge of it
                if (overshoot := 2 * overshoot) > _MOST_OVERSHOOT:
                    raise NumericalError("the frontier could not be followed accurately")
                continue
            end = _end(holds, u, sign * max(tracer.unit, abs(u)))
            seen: Any = {name: visible(getattr(piece, name)) for name in _VECTORS}
            _extend(pieces, replace(piece, first=min(reached, end), last=max(reached, end), **seen))
            if 2 * len(pieces) * model.n > MAX_ENTRIES:
                raise TooLargeError("the frontier has too many breakpoints to keep in memory")
            reached, overshoot = end, _FIRST_OVERSHOOT
    if not pieces:
        raise PerspectiveError("the problem is feasible for only one value of the Parameter")
    return pieces


def _end(holds: Callable[[float], bool], u: float, unit: float) -> float:
    """The first value past u, the way that the unit points, at which the face no longer holds."""
    near, far = 0.0, _FIRST_OVERSHOOT
    while holds(u + far * unit):
        if far > _ENDLESS:
            return math.inf * unit
        near, far = far, 2 * far
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        near, far = (middle, far) if holds(u + middle * unit) else (near, middle)
    return u + near * unit


def _extend(pieces: list[Piece], new: Piece) -> None:
    """A pivot that leaves x in its plane makes no breakpoint."""
    if pieces and (last := pieces[-1]):
        parts = (last.shift, new.shift), (last.direction, new.direction)
        parts += ((last.point(new.anchor, 0.0), new.origin),)
        if all(peak(old - now) <= 1e-8 * peak(old) for old, now in parts):
            pieces[-1] = replace(
                last, first=min(last.first, new.first), last=max(last.last, new.last)
            )
            return
    pieces.append(new)


class _Tracer:
    def __init__(self, model: Model, column: int) -> None:
        from cvxpy_persp.engines.simplex.engine import SimplexEngine

        self._model, self._column, self._monitor = model, column, Monitor().quiet()
        self._engine = SimplexEngine(model)
        self._solver = ContinuousSolver(self._engine)
        self._typical_tau = start.suited_to(model.with_penalty(Penalty()), 0.0)
        least_risk = replace(model, c=0 * model.c).with_penalty(HALF_SQUARE)
        x = self._solver.solve(least_risk, self._monitor).x
        if x is None or model.risks.values(x)[0] > model.penalty.sigma:
            raise PerspectiveError("the problem is infeasible at every value of the Parameter")
        self.middle, scale = float(x[column]), self._engine.scaling.column
        self.unit = float(scale[column] * (peak(np.delete(x / scale, column)) or 1.0))

    def face_at(self, u: float) -> tuple[Piece, Callable[[float], bool]] | None:
        """The piece, and a test of whether it is optimal at another value. None if infeasible."""
        model, engine, p = self._model, self._engine, self._model.polyhedron
        if not p.lo[self._column] <= u <= p.hi[self._column]:
            return None
        lo, hi = p.lo.copy(), p.hi.copy()
        lo[self._column] = hi[self._column] = u
        result = self._solver.solve(fixed := model.with_bounds(lo, hi), self._monitor)
        if result.status == Status.INFEASIBLE:
            return None
        if result.duals is None:
            raise PerspectiveError(f"the problem is {result.status} where it is feasible")
        tau = max(result.duals.tau, _LEAST_TAU * self._typical_tau)
        if not model.c.any():  # every tau has the same solution
            tau = self._typical_tau
        engine.load(fixed)
        found = engine.solve(tau, self._monitor)
        if found.x is None or found.y is None or found.status != Status.OPTIMAL:
            raise NumericalError("the frontier could not be followed accurately")
        return self._piece(u, tau, found.x, found.y)

    def _piece(self, u: float, tau: float, x: Floats, y: Floats) -> Any:
        model, engine, risk = self._model, self._engine, self._model.risk
        shift, none = engine.edge(self._column), 0 * y
        direction, y_of_u, y_of_tau = 0 * x, none, none
        if is_curved := tau < math.inf:
            step, y_of_u = engine.refine(risk.adjoint(risk.linear(shift)), none)
            shift, (direction, y_of_tau) = shift + step, engine.refine(model.c, none)
        if length(risk.linear(direction)) * peak(risk.column_norms) <= 1e-11 * peak(model.c):
            direction = 0 * x
        origin = x - tau * direction if is_curved else x
        r, along, moving = risk.residual(origin), risk.linear(shift), risk.linear(direction)
        growth = float(along @ along) * (length(along) > _ROUNDING * risk.magnitudes(shift))
        centre = -float(r @ along) / growth if growth else 0.0
        squares = length(r + centre * along) ** 2, growth, centre, float(moving @ moving)
        piece = Piece(u, u, u, origin, shift, direction, *squares)

        # Each of these has a row for the constant, for the change of u, and for tau.
        points = np.array([origin, shift, direction])
        prices = np.array([y - (tau if is_curved else 0) * y_of_tau, y_of_u, y_of_tau])
        gradients = np.array([*map(risk.adjoint, (r, along)), risk.adjoint(moving) + model.c])
        return piece, self._test(piece, points, prices, gradients, is_curved)

    def _test(
        self, piece: Piece, points: Floats, prices: Floats, gradients: Floats, is_curved: bool
    ) -> Callable[[float], bool]:
        """In the engine's units, where one tolerance suits all the numbers of a kind."""
        s, scaling, weights = self._engine.state, self._engine.scaling, self._model.penalty
        matrix = self._model.polyhedron.matrix.csr
        values = np.hstack([points / scaling.column, (matrix @ points.T).T * scaling.row])
        costs = np.hstack([(gradients + prices @ matrix) * scaling.column, -prices / scaling.row])
        lo, hi, status = s.true_lo.copy(), s.true_hi.copy(), s.status
        lo[self._column], hi[self._column] = -math.inf, math.inf
        is_held = (status <= codes.UPPER) & (s.true_lo < s.true_hi)
        margins = np.hstack(
            [(costs * np.where(status == codes.LOWER, 1, -1))[:, is_held]]
            + [sign * costs[:, status == codes.PARKED] for sign in (1, -1)]
        )
        sizes = np.abs(values).max(axis=1), np.abs(gradients * scaling.column).max(axis=1)
        has_cost = bool(self._model.c.any()) and is_curved

        def holds(u: float) -> bool:
            tau, risk = piece.tau_and_risk(u, weights)
            if not risk <= weights.sigma * (1 + _ROUNDING):
                return False
            at = np.array([1.0, u - piece.anchor, tau if has_cost and tau < math.inf else 0.0])
            v, noise = at @ values, _ROUNDING * (np.abs(at) @ sizes[0])
            if ((v < lo - noise) | (v > hi + noise)).any():
                return False
            if self._model.c.any() and tau == math.inf:  # an LP's multipliers do not move with u
                at = np.array([0.0, 0.0, 1.0])
            noise = tolerances.DUAL * (np.abs(at) @ sizes[1])
            return not is_curved or bool((at @ margins >= -noise).all())

        return holds
