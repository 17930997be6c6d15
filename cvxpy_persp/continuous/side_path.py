"""The optimum for every value u of one fixed column, such as a return target, face by face.

On a face, the solution and the multipliers of QP(tau) are affine in u and tau, and the best tau for
each u has a closed form. So a face ends where one of those numbers first passes a bound.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxpy_persp.continuous import start
from cvxpy_persp.continuous.path import LOST, MAX_ENTRIES, confirm, is_rounding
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
_CANCELLED = 1e-3  # of the terms of a gradient: the least that its own size is taken to be
_NEAR_END = 0.99  # of a piece, where its point is checked
_LEAST_STEP = 1e-15
_VECTORS = "origin", "shift", "direction"
# Of a typical tau: for the face on which the risk is zero, and for that of the LP.
_LEAST_TAU, _LARGE_TAU = 1e-6, 1e3
_BULGE = 3.0  # an arc lies under the tent whose top is this many times as far from its chord

Test = Callable[[float, float], bool]  # whether a face is optimal from one value of u to another


class _OnEdgeError(Exception):
    """No face was found that holds at this very value."""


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

    def in_units_of(self, unit: float) -> "Piece":
        """For a u that is this many times the one that was traced."""
        first, last, anchor, centre = (
            unit * own for own in (self.first, self.last, self.anchor, self.centre)
        )
        moved = replace(self, first=first, last=last, anchor=anchor, centre=centre)
        return replace(moved, shift=self.shift / unit, growth=self.growth / unit**2)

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
            unit, end = max(tracer.unit, abs(u)), u
            with contextlib.suppress(_OnEdgeError):
                if (found := tracer.face_at(u)) is None:
                    break
                piece, holds = found
                end = _end(holds, u, sign * unit)
                tracer.confirm(
                    piece, u + _NEAR_END * (end - u) if abs(end) < math.inf else u + sign * unit
                )
                seen: Any = {name: visible(getattr(piece, name)) for name in _VECTORS}
                first, last = sorted((reached, end))
                _extend(pieces, replace(piece, first=first, last=last, **seen))
                reached = end
            if 2 * len(pieces) * model.n > MAX_ENTRIES:
                raise TooLargeError("the frontier has too many breakpoints to keep in memory")
            # Where rounding ends one face after another, the steps must grow.
            has_moved = abs(end - u) > _FIRST_OVERSHOOT * unit
            if (overshoot := _FIRST_OVERSHOOT if has_moved else 2 * overshoot) > _MOST_OVERSHOOT:
                raise NumericalError(LOST)
    if not pieces:
        raise PerspectiveError("the problem is feasible for only one value of the Parameter")
    return pieces


def _end(holds: Test, u: float, unit: float) -> float:
    """The first value past u, the way that the unit points, at which the face no longer holds."""
    near, step, has_failed = 0.0, _FIRST_OVERSHOOT, False
    while step > _LEAST_STEP * max(near, 1.0):
        if near > _ENDLESS:
            return math.inf * unit
        if holds(u + near * unit, u + (near + step) * unit):
            near, step, has_failed = near + step, step * (1 if has_failed else 2), False
        else:
            step, has_failed = step / 2, True
    return u + near * unit


def _extend(pieces: list[Piece], new: Piece) -> None:
    """A pivot that leaves x in its plane makes no breakpoint."""
    if pieces and (last := pieces[-1]):
        parts = [(last.shift, new.shift), (last.direction, new.direction)]
        parts.append((last.point(new.anchor, 0.0), new.origin))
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
        self._longest_column = peak(model.risk.column_norms * scale)
        self.unit = float(scale[column] * (peak(np.delete(x / scale, column)) or 1.0))

    def _at(self, u: float) -> Model:
        lo, hi = self._model.polyhedron.lo.copy(), self._model.polyhedron.hi.copy()
        lo[self._column] = hi[self._column] = u
        return self._model.with_bounds(lo, hi)

    def confirm(self, piece: Piece, u: float) -> None:
        model, tau = self._at(u), piece.tau_and_risk(u, self._model.penalty)[0]
        confirm(model, piece.point(u, tau), self._solver.solve(model, self._monitor))

    def face_at(self, u: float) -> tuple[Piece, Test] | None:
        """The piece, and a test of where else it is optimal. None if infeasible."""
        engine, p = self._engine, self._model.polyhedron
        if not p.lo[self._column] <= u <= p.hi[self._column]:
            return None
        result = self._solver.solve(fixed := self._at(u), self._monitor)
        if result.status == Status.INFEASIBLE:
            return None
        if result.duals is None:
            raise PerspectiveError(f"the problem is {result.status} where it is feasible")
        for tau in self._taus(result.duals.tau):
            engine.load(fixed)
            found = engine.solve(tau, self._monitor)
            if tau < math.inf and (engine.state.status == codes.PARKED).any():
                engine.solve(tau / 2, self._monitor)  # which frees those that move with tau
                found = engine.solve(tau, self._monitor)
            if found.x is not None and found.y is not None and found.status == Status.OPTIMAL:
                piece, holds = self._piece(u, tau, found.x, found.y)
                if holds(u, u):
                    return piece, holds
        raise _OnEdgeError

    def _taus(self, optimal: float) -> list[float]:
        """At which to look for the face. Under a slack limit, that of least risk lasts longest."""
        typical = self._typical_tau
        if not self._model.c.any():  # every tau has the same solution
            return [typical]
        if optimal == math.inf:
            return [_LARGE_TAU * typical, optimal] if self._longest_column else [optimal]
        return [_LEAST_TAU * typical] * (optimal < _LEAST_TAU * typical) + [optimal] * (optimal > 0)

    def _piece(self, u: float, tau: float, x: Floats, y: Floats) -> Any:
        model, engine, risk = self._model, self._engine, self._model.risk
        shift, none, scale = engine.edge(self._column), 0 * y, engine.scaling.column
        direction, y_of_u, y_of_tau = 0 * x, none, none
        if is_curved := tau < math.inf:
            # The engine stops within a tolerance of its largest cost, which may be a penalty.
            x, y = self._settled(x, tau * model.c + risk.adjoint(risk.residual(0 * x)))
            shift, y_of_u = self._settled(shift, 0 * x)
            direction, y_of_tau = self._settled(direction, model.c)
        if is_rounding(model, direction, risk.linear(direction)):
            direction = 0 * x
        origin = x - tau * direction if is_curved else x
        shift[np.abs(shift / scale) < _ROUNDING * peak(shift / scale)] = 0.0
        r, along, moving = risk.residual(origin), risk.linear(shift), risk.linear(direction)
        if length(along) <= _ROUNDING * self._risk_size(shift):
            along, y_of_u = 0 * along, none
        if length(r) <= _ROUNDING * self._risk_size(origin):
            r = 0 * r
        growth = float(along @ along)
        centre = -float(r @ along) / growth if growth else 0.0
        squares = length(r + centre * along) ** 2, growth, centre, float(moving @ moving)
        piece = Piece(u, u, u, origin, shift, direction, *squares)

        # Each of these has a row for the constant, for the change of u, and for tau.
        points = np.array([origin, shift, direction])
        prices = np.array([y - (tau if is_curved else 0) * y_of_tau, y_of_u, y_of_tau])
        gradients = np.array([*map(risk.adjoint, (r, along)), risk.adjoint(moving) + model.c])
        return piece, self._test(piece, points, prices, gradients, is_curved)

    def _settled(self, move: Floats, cost: Floats) -> tuple[Floats, Floats]:
        """With the step on the face that cancels  cost + L'L move,  and the multipliers there."""
        none = np.zeros_like(self._model.polyhedron.row_lo)
        for _ in range(2):  # the engine's multipliers are exact only after a short step
            gradient = cost + self._model.risk.adjoint(self._model.risk.linear(move))
            step, prices = self._engine.refine(gradient, none)
            move = move + step
        return move, prices

    def _risk_size(self, x: Floats) -> float:
        """The risk of x if nothing cancelled. Any entry may hold the rounding of the largest."""
        return self._longest_column * peak(x / self._engine.scaling.column)

    def _test(
        self, piece: Piece, points: Floats, prices: Floats, gradients: Floats, is_curved: bool
    ) -> Test:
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
            + [sign * costs[:, status > codes.UPPER] for sign in (1, -1)]
        )
        # Where the risk is zero, so is its gradient, but not the terms that are summed for it.
        terms = _CANCELLED * self._longest_column * np.array([*map(self._risk_size, points)])
        # A penalty that holds its column at a bound rounds nothing.
        pulls = np.abs(gradients * scaling.column) * ~is_held[: len(scaling.column)]
        sizes = np.abs(values).max(axis=1), pulls.max(axis=1) + terms
        has_cost = bool(self._model.c.any()) and is_curved

        def holds_at(u: float, tau: float) -> bool:
            at = np.array([1.0, u - piece.anchor, tau if has_cost and tau < math.inf else 0.0])
            v, noise = at @ values, _ROUNDING * (np.abs(at) @ sizes[0])
            if ((v < lo - noise) | (v > hi + noise)).any():
                return False
            if self._model.c.any() and tau == math.inf:  # an LP's multipliers do not move with u
                at = np.array([0.0, 0.0, 1.0])
            noise = tolerances.DUAL * (np.abs(at) @ sizes[1])
            return not is_curved or bool((at @ margins >= -noise).all())

        def holds(first: float, last: float) -> bool:
            """In (u, tau) the face is a polygon. The arc of best taus may leave it and rejoin."""
            tau, risk = piece.tau_and_risk(last, weights)
            is_allowed = risk < math.inf and risk <= weights.sigma * (1 + _ROUNDING)
            if not (is_allowed and holds_at(last, tau)):
                return False
            middle = (first + last) / 2
            chord = (piece.tau_and_risk(first, weights)[0] + tau) / 2
            bulge = piece.tau_and_risk(middle, weights)[0] - chord
            return not abs(bulge) > _ROUNDING * chord or holds_at(middle, chord + _BULGE * bulge)

        return holds
