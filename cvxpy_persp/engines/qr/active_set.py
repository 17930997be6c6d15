"""A primal active-set method, with each face factorised afresh."""

import math

import numpy as np

from cvxpy_persp.core import compensated, tolerances
from cvxpy_persp.core.arrays import Floats, length, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Status
from cvxpy_persp.engines.protocol import QPSolution
from cvxpy_persp.engines.qr.face import NOISE, REFINEMENTS, TINY, Face, Program

_MAX_STEPS, _MAX_STEPS_EACH = 200, 50  # in all, and for each row and variable
# Where far more rows meet than there are variables, Bland's rule may need a lifetime to leave. So
# the steps that lower the objective by less than this share are limited for each variable.
_PROGRESS, _MAX_FRUITLESS_EACH = 1e-9, 10
_SETTLED = 1e-13  # a step this small beside the point is not worth repeating
_MAX_STALLS = 12  # steps that move nothing, before Bland's rule takes over


class ActiveSet:
    """A feasible point, and the side (-1, 0 or 1) at which each row and variable is held."""

    def __init__(self, x: Floats, side: Floats) -> None:
        self.x, self.side = x, side
        self.face: Face | None = None

    def minimise(self, program: Program, monitor: Monitor) -> QPSolution:
        m, stalls, repeats = len(program.rows), 0, 0
        is_equality, released = program.lo == program.hi, -1
        self.side[is_equality] = 1.0
        barred = is_equality.copy()
        lowest, fruitless = math.inf, 0
        for _ in range(_MAX_STEPS + _MAX_STEPS_EACH * len(self.side)):
            if monitor.must_stop:
                return QPSolution(Status.LIMIT, self.x)
            monitor.pivots += 1
            face = self._move_onto_face(program)
            r = compensated.affine(program.factor, self.x, program.offset)
            value = float(program.cost @ self.x + r @ r / 2)
            fruitless = 0 if lowest - value > _PROGRESS * abs(value) else fruitless + 1
            lowest = lowest if fruitless else value
            if fruitless > _MAX_STEPS + _MAX_FRUITLESS_EACH * len(self.x):
                break
            step, u, y = face.minimise(program.cost, r)
            terms = np.abs(program.cost) + np.abs(y) @ np.abs(program.rows)
            terms += length(u) * np.linalg.norm(program.factor, axis=0)
            slopes = face.gradient(program.cost, u, y[face.active]) @ face.flat
            is_flat = length(slopes) > 2 * NOISE * length(terms[face.free])
            if is_flat:
                step[face.free] = -(face.flat @ slopes)
            elif not stalls:
                step[face.free] -= face.idle_part((self.x + step)[face.free])
            blocker, side, reach = self._ratio_test(program, step, face, stalls > _MAX_STALLS)
            if blocker < 0 and is_flat:
                return QPSolution(Status.UNBOUNDED, self.x, ray=step)
            if reach < 1 or is_flat:
                # A constraint that blocks its own release had a multiplier of rounding error.
                barred[blocker] |= blocker == released and reach == 0
                barred &= is_equality | (reach == 0)
                self.x, self.side[blocker] = self.x + reach * step, side
                stalls, released = stalls + 1 if reach == 0 else 0, -1
                continue
            self.x = self.x + step
            if repeats < REFINEMENTS and length(step) > _SETTLED * length(self.x):
                repeats += 1  # a long step is only as accurate as the factors
                continue
            repeats = 0
            wrong = self._wrong_multipliers(program, u, y, terms) * ~barred
            if not wrong.any():
                if not face.has_clear_rank:
                    raise NumericalError(
                        "the columns are too nearly dependent for double precision"
                    )
                y[(y * self.side[:m] < 0) & ~is_equality[:m]] = 0.0
                return QPSolution(Status.OPTIMAL, self.x, y, residual=u)
            released = int((wrong > 0).argmax() if stalls > _MAX_STALLS else wrong.argmax())
            self.side[released] = 0.0
            self.side[:m][~np.isin(np.arange(m), face.active) & ~is_equality[:m]] = 0.0
        raise NumericalError("the qr engine did not converge")

    def _move_onto_face(self, program: Program) -> Face:
        """Make the held constraints hold exactly."""
        m = len(program.rows)
        targets = np.where(self.side > 0, program.hi, program.lo)
        self.x = np.where(self.side[m:] != 0, targets[m:], self.x)
        if self.face is None or not self.face.is_of(program, self.side != 0):
            self.face = Face(program, self.side != 0)
        face = self.face
        missing = compensated.affine(program.rows[face.active], -self.x, targets[face.active])
        self.x[face.free] += face.inverse @ missing
        return face

    def _wrong_multipliers(self, program: Program, u: Floats, y: Floats, terms: Floats) -> Floats:
        """How far each held constraint pulls the wrong way, as a share of the terms it meets."""
        assert self.face is not None
        gradients = np.vstack([program.factor, program.rows]).T
        z = -compensated.affine(gradients, np.append(u, y), program.cost)
        terms = terms + tolerances.EPSILON * peak(terms) + TINY
        noise = np.zeros(len(y))
        noise[self.face.active] = terms[self.face.free] @ np.abs(self.face.inverse)
        shares = np.append(y / (noise + TINY), z / terms) * -self.side
        return np.where(shares > NOISE, shares, 0.0)

    def _ratio_test(
        self, program: Program, step: Floats, face: Face, bland: bool
    ) -> tuple[int, float, float]:
        """The constraint that first blocks the step, its side, and the length that reaches it."""
        rows, size = program.rows, peak(step)
        speed, at = np.append(rows @ step, step), np.append(rows @ self.x, self.x)
        widths = np.append(np.abs(rows[:, face.free]).sum(axis=1), np.ones(len(step)))
        room = np.maximum(np.where(speed > 0, program.hi - at, at - program.lo), 0.0)
        room[room <= NOISE * np.append(np.abs(rows) @ np.abs(self.x), np.abs(self.x))] = 0.0
        moves = (self.side == 0) & (np.abs(speed) > face.error * size * widths) & (room < math.inf)
        if not moves.any():
            return -1, 0.0, math.inf
        lengths = np.where(moves, room / np.where(moves, np.abs(speed), 1.0), math.inf)
        ties = lengths <= lengths.min() * (1 + NOISE)
        blocker = int((ties if bland else ties * np.abs(speed) / (widths + TINY)).argmax())
        return blocker, float(np.sign(speed[blocker])), float(lengths[blocker])
