"""The active-set method behind the engine protocol: scaling, and a first feasible point."""

import math
from dataclasses import replace

import numpy as np

from cvxpy_persp.core import certificates, tolerances
from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Status
from cvxpy_persp.engines.protocol import EXACT, Abilities, QPSolution
from cvxpy_persp.engines.qr.active_set import ActiveSet
from cvxpy_persp.engines.qr.face import Program

_MAX_ENTRIES = 100_000_000  # of a dense matrix: 0.8 GB
_MAX_WORK = 2e11  # multiplications: about a minute
_LEAST_UNIT = 1e-3  # of the natural one, for a variable that was zero at the last point


def is_affordable(model: Model) -> bool:
    """Each inequality may take a step, and each step factorises."""
    p, n = model.polyhedron, model.n
    height = len(model.risk.offset) + len(p.row_lo) + n
    steps = 10 + np.count_nonzero(p.row_lo < p.row_hi) + np.isfinite([p.lo, p.hi]).any(axis=0).sum()
    return bool(height * n <= _MAX_ENTRIES and steps * height * n**2 <= _MAX_WORK)


class QREngine:
    name = "qr"
    accuracy = EXACT
    abilities = Abilities()

    def __init__(self, model: Model) -> None:
        self.model = model
        self._state: ActiveSet | None = None
        self._scale(model.natural_units)

    def _scale(self, units: Floats) -> None:
        model, p = self.model, self.model.polyhedron
        self._column = np.exp2(np.round(np.log2(units)))
        rows = p.matrix.csr.toarray() * self._column
        peaks = np.abs(rows).max(axis=1, initial=0.0)
        self._row = np.exp2(-np.round(np.log2(np.where(peaks > 0, peaks, 1.0))))
        scale = np.append(self._row, 1 / self._column)
        self._program = Program(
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
            units = np.maximum(np.abs(self._state.x * self._column), _LEAST_UNIT * units)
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
        state = ActiveSet(np.append(x, peak(lack)), np.zeros(m + n + 1))
        if lack.any():
            elastic = Program(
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
        self._state = ActiveSet(state.x[:n], state.side[:-1])
        return None
