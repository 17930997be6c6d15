"""A dense active-set method on orthogonal factors, for models that defeat the other engines.

It never forms L'L, so it loses digits with the condition number and not with its square. Each
step factorises its face afresh, which is slow, and leaves nothing to drift.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from cvxpy_persp.core import certificates, compensated, tolerances
from cvxpy_persp.core.arrays import Flags, Floats, Ints, length, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Status
from cvxpy_persp.engines.protocol import EXACT, Abilities, QPSolution

_NOISE = 4 * tolerances.EPSILON  # of a sum, as a share of its terms
_MAX_ENTRIES = 100_000_000  # of a dense matrix: 0.8 GB
_MAX_WORK = 2e11  # multiplications: about a minute
_MAX_STEPS, _MAX_STEPS_EACH = 200, 50  # in all, and for each row and variable
# Where far more rows meet than there are variables, Bland's rule may need a lifetime to leave. So
# the steps that lower the objective by less than this share are limited for each variable.
_PROGRESS, _MAX_FRUITLESS_EACH = 1e-9, 10
_REFINEMENTS = 4
_SETTLED = 1e-13  # a step this small beside the point is not worth repeating
_MAX_STALLS = 12  # steps that move nothing, before Bland's rule takes over
# Below this share of the largest, a singular value beside a dropped one shows that the dropped one
# is the next of a falling series, and not an exact dependence.
_RANK_GAP = 1e-12


def is_affordable(model: Model) -> bool:
    """Each inequality may take a step, and each step factorises."""
    p, n = model.polyhedron, model.n
    height = len(model.risk.offset) + len(p.row_lo) + n
    steps = 10 + np.count_nonzero(p.row_lo < p.row_hi) + np.isfinite([p.lo, p.hi]).any(axis=0).sum()
    return bool(height * n <= _MAX_ENTRIES and steps * height * n**2 <= _MAX_WORK)


@dataclass(frozen=True, eq=False)
class _Program:
    """Minimise cost'x + |factor x + offset|^2 / 2 subject to lo <= [rows x; x] <= hi."""

    cost: Floats
    factor: Floats
    offset: Floats
    rows: Floats
    lo: Floats
    hi: Floats


class _Face:
    """The factors of a working set: M' = [Y Z] R for its rows M, and LZ = U diag(sigma) V'."""

    def __init__(self, program: _Program, working: Flags) -> None:
        m = len(program.rows)
        self.program, self.working, self.free = program, working, np.flatnonzero(~working[m:])
        active = np.flatnonzero(working[:m])
        held = program.rows[np.ix_(active, self.free)]
        norms = np.maximum(np.linalg.norm(held, axis=1), 1e-300)
        q, r, order = np.eye(len(self.free)), np.zeros((0, 0)), active[:0]
        if held.size:
            q, r, order = scipy.linalg.qr((held / norms[:, None]).T, pivoting=True)
        rank = int(np.count_nonzero(np.abs(r.diagonal()) > 2 * _NOISE * math.sqrt(len(q))))
        self.active: Ints = active[order[:rank]]
        # inverse = Y inv(R'), a right inverse of M
        self.inverse = np.zeros((len(q), 0))
        if rank:
            self.inverse = scipy.linalg.solve_triangular(r[:rank, :rank], q[:, :rank].T).T
        self.error = _NOISE * (1 + length(self.inverse.ravel()))  # of Z's entries
        self.factor, null = program.factor[:, self.free], q[:, rank:]
        noise = _NOISE * (
            length(self.factor.ravel()) + length((self.factor @ self.inverse).ravel())
        )
        self.inverse = self.inverse / norms[order[:rank]]
        image = self.factor @ null
        u, sigma, vt = np.linalg.svd(image, full_matrices=len(image) < null.shape[1])
        kept = int(np.count_nonzero(sigma > noise))
        self.u, self.sigma = u[:, :kept], sigma[:kept]
        self.curved, self.flat = null @ vt[:kept].T, null @ vt[kept:].T
        self.has_clear_rank = kept in (0, len(sigma)) or sigma[kept - 1] > _RANK_GAP * sigma[0]
        self._gradients = np.vstack([self.factor, program.rows[np.ix_(self.active, self.free)]]).T

    def is_of(self, program: _Program, working: Flags) -> bool:
        return program.factor is self.program.factor and bool((working == self.working).all())

    def minimise(self, cost: Floats, r: Floats) -> tuple[Floats, Floats, Floats]:
        """(p, u, y) with M p = 0, u = r + Lp and cost + L'u + M'y = 0, flat directions aside.

        u is built by projection, so it is accurate even where x + p cannot be stored.
        """
        p, u, y = np.zeros(len(self.free)), r, np.zeros(len(self.active))
        along = -(self.u.T @ u)
        for _ in range(_REFINEMENTS):
            p, u = p + self.curved @ (along / self.sigma), u + self.u @ along
            y = y - self.gradient(cost, u, y) @ self.inverse
            along = -(self.gradient(cost, u, y) @ self.curved) / self.sigma
            if length(along) <= _NOISE * length(u):
                break
        step, multipliers = np.zeros(len(cost)), np.zeros(len(self.program.rows))
        step[self.free], multipliers[self.active] = p, y
        return step, u, multipliers

    def gradient(self, cost: Floats, u: Floats, y: Floats) -> Floats:
        return compensated.affine(self._gradients, np.append(u, y), cost[self.free])


class _ActiveSet:
    """A feasible point, and the side (-1, 0 or 1) at which each row and variable is held."""

    def __init__(self, x: Floats, side: Floats) -> None:
        self.x, self.side = x, side
        self.face: _Face | None = None

    def minimise(self, program: _Program, monitor: Monitor) -> QPSolution:
        m, stalls, repeats = len(program.rows), 0, 0
        is_equality, released = program.lo == program.hi, -1
        self.side[is_equality] = 1.0
        barred = is_equality.copy()
        lowest, fruitless = math.inf, 0
        for _ in range(_MAX_STEPS + _MAX_STEPS_EACH * len(self.side)):
            if monitor.must_stop:
                return QPSolution(Status.LIMIT, self.x)
            monitor.pivots += 1
            targets = np.where(self.side > 0, program.hi, program.lo)
            self.x = np.where(self.side[m:] != 0, targets[m:], self.x)
            if self.face is None or not self.face.is_of(program, self.side != 0):
                self.face = _Face(program, self.side != 0)
            face = self.face
            missing = compensated.affine(program.rows[face.active], -self.x, targets[face.active])
            self.x[face.free] += face.inverse @ missing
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
            is_flat = length(slopes) > 2 * _NOISE * length(terms[face.free])
            if is_flat:
                step[face.free] = -(face.flat @ slopes)
            elif (idle := (self.x + step)[face.free] @ face.flat).any() and not stalls:
                # Of equally good points the smallest cancels least.
                if length(idle) > 0.9 * length((self.x + step)[face.free]):
                    step[face.free] -= face.flat @ idle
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
            if repeats < _REFINEMENTS and length(step) > _SETTLED * length(self.x):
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

    def _wrong_multipliers(self, program: _Program, u: Floats, y: Floats, terms: Floats) -> Floats:
        """How far each held constraint pulls the wrong way, as a share of the terms it meets."""
        assert self.face is not None
        gradients = np.vstack([program.factor, program.rows]).T
        z = -compensated.affine(gradients, np.append(u, y), program.cost)
        terms = terms + tolerances.EPSILON * peak(terms) + 1e-300
        noise = np.zeros(len(y))
        noise[self.face.active] = terms[self.face.free] @ np.abs(self.face.inverse)
        shares = np.append(y / (noise + 1e-300), z / terms) * -self.side
        return np.where(shares > _NOISE, shares, 0.0)

    def _ratio_test(
        self, program: _Program, step: Floats, face: _Face, bland: bool
    ) -> tuple[int, float, float]:
        """The constraint that first blocks the step, its side, and the length that reaches it."""
        rows, size = program.rows, peak(step)
        speed, at = np.append(rows @ step, step), np.append(rows @ self.x, self.x)
        widths = np.append(np.abs(rows[:, face.free]).sum(axis=1), np.ones(len(step)))
        room = np.maximum(np.where(speed > 0, program.hi - at, at - program.lo), 0.0)
        room[room <= _NOISE * np.append(np.abs(rows) @ np.abs(self.x), np.abs(self.x))] = 0.0
        moves = (self.side == 0) & (np.abs(speed) > face.error * size * widths) & (room < math.inf)
        if not moves.any():
            return -1, 0.0, math.inf
        lengths = np.where(moves, room / np.where(moves, np.abs(speed), 1.0), math.inf)
        ties = lengths <= lengths.min() * (1 + _NOISE)
        blocker = int((ties if bland else ties * np.abs(speed) / (widths + 1e-300)).argmax())
        return blocker, float(np.sign(speed[blocker])), float(lengths[blocker])


class QREngine:
    name = "qr"
    accuracy = EXACT
    abilities = Abilities(proves_bounds=True)

    def __init__(self, model: Model) -> None:
        self.model = model
        self._state: _ActiveSet | None = None
        self._scale(model.natural_units)

    def _scale(self, units: Floats) -> None:
        model, p = self.model, self.model.polyhedron
        self._column = np.exp2(np.round(np.log2(units)))
        rows = p.matrix.csr.toarray() * self._column
        peaks = np.abs(rows).max(axis=1, initial=0.0)
        self._row = np.exp2(-np.round(np.log2(np.where(peaks > 0, peaks, 1.0))))
        scale = np.append(self._row, 1 / self._column)
        self._program = _Program(
            model.c * self._column,
            model.risk.matrix().toarray() * self._column,
            model.risk.offset,
            rows * self._row[:, None],
            np.append(p.row_lo, p.lo) * scale,
            np.append(p.row_hi, p.hi) * scale,
        )

    def load(self, model: Model) -> None:
        before, self.model = self.model, model
        if model.polyhedron is not before.polyhedron:
            self._state = None
        self._scale(self._column if model.has_matrices_of(before) else model.natural_units)

    def rough_point(self, monitor: Monitor) -> Floats | None:
        return None if self._state is None else self._state.x * self._column

    def recover(self, attempt: int) -> bool:
        """Once more, in units where L's columns are alike, and then in those of the last point."""
        norms, units = self.model.risk.column_norms, self.model.natural_units
        if attempt == 0 and norms.any():
            typical = np.median((norms * units)[norms > 0])
            units = np.where(norms > 0, typical / np.where(norms > 0, norms, 1.0), units)
        elif self._state is not None:
            units = np.maximum(np.abs(self._state.x * self._column), 1e-3 * units)
        self._state = None
        self._scale(units)
        return attempt < 2

    def solve(self, tau: float, monitor: Monitor) -> QPSolution:
        if self._state is None and (verdict := self._find_feasible_point(monitor)):
            return verdict
        assert self._state is not None
        program, p = self._program, self.model.polyhedron
        if tau == math.inf:
            program = replace(program, factor=program.factor[:0], offset=program.offset[:0])
        else:
            program = replace(program, cost=tau * program.cost)
        found = self._state.minimise(program, monitor)
        return QPSolution(
            found.status,
            np.clip(self._state.x * self._column, p.lo, p.hi),
            None if found.y is None else found.y * self._row,
            None if found.ray is None else found.ray * self._column,
            None if tau == math.inf else found.residual,
        )

    def tangent(self) -> Floats | None:
        if self._state is None or (face := self._state.face) is None:
            return None
        return face.minimise(self._program.cost, np.zeros(len(face.factor)))[0] * self._column

    def refine(self, gradient: Floats, y: Floats) -> None:
        return None

    def _find_feasible_point(self, monitor: Monitor) -> QPSolution | None:
        """Minimise a over Ax + a e in the rows' ranges, where e is what the start lacks."""
        program, n = self._program, self.model.n
        m = len(program.rows)
        x = np.clip(0.0, program.lo[m:], program.hi[m:])
        lack = np.clip(program.rows @ x, program.lo[:m], program.hi[:m]) - program.rows @ x
        state = _ActiveSet(np.append(x, peak(lack)), np.zeros(m + n + 1))
        if lack.any():
            elastic = _Program(
                np.append(np.zeros(n), 1.0),
                np.zeros((0, n + 1)),
                np.zeros(0),
                np.column_stack([program.rows, lack / peak(lack)]),
                np.append(program.lo, 0.0),
                np.append(program.hi, math.inf),
            )
            found = state.minimise(elastic, monitor)
            if found.y is None:
                if found.status == Status.LIMIT:
                    return QPSolution(Status.LIMIT)
                raise NumericalError("the qr engine found no feasible point")
            if state.x[n] > tolerances.PRIMAL * peak(lack):
                if certificates.proves_infeasible(self.model, found.y * self._row):
                    return QPSolution(Status.INFEASIBLE)
        self._state = _ActiveSet(state.x[:n], state.side[:-1])
        return None
