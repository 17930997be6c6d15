"""`frontier`: the optimum for every value of a risk weight, a risk limit, or a side."""

import bisect
import math
from dataclasses import astuple, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.api.frontier_roles import Role, read_role
from cvxpy_persp.api.user_errors import InputError, as_solver_errors
from cvxpy_persp.continuous import path, side_path
from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import BadDataError
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.model_as_program import as_program
from cvxpy_persp.core.penalty import Penalty
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix
from cvxpy_persp.core.program import Terms
from cvxpy_persp.presolve import lowering
from cvxpy_persp.presolve.presolver import Presolved
from cvxpy_persp.reduction.columns import Columns, shaped
from cvxpy_persp.reduction.program_reader import ProgramReader
from cvxpy_persp.solver.units import units_of

_SAMPLES = 200  # in a plot
_ZERO = 1e-12  # of the terms that cancel in a risk
Samples = tuple[list[float], list[Floats], list[int]]  # x axis, points, and where each piece starts


class _AlongRisk:
    """Each point has the model's columns, and then the cost of all but the risk."""

    def __init__(self, state: dict[str, Any], role: Role) -> None:
        self._role, self._segments = role, [path.Segment(*fields) for fields in state["segments"]]
        least = self._segments[0].risk(0.0)
        self._least_limit = 0.0 if least <= state.get("zero_risk", 0.0) else least * (1 - 1e-9)

    def breakpoints(self) -> list[float]:
        # A weight or limit that does not vary ends the path where it takes over.
        segment, end = path.locate(self._segments, *self._role.fixed())
        corners = [(s.risk(s.last), s.last) for s in self._segments if s.last < end]
        if 0 < end < math.inf:
            corners.append((segment.risk(end), end))
        return [self._role.reaching(*corner) for corner in corners]

    def solve(self, w: float) -> tuple[Floats | None, float]:
        omega, gamma, sigma = self._role.weights(w)
        if sigma < self._least_limit:
            return None, math.inf
        segment, tau = path.locate(self._segments, omega, gamma, sigma)
        if tau == math.inf and segment.b:
            return None, -math.inf
        x, risk = segment.point(tau), segment.risk(tau)
        return x, float(x[-1]) + (omega + gamma * risk) * risk

    def samples(self) -> Samples:
        steps, risks, points = max(2, _SAMPLES // len(self._segments)), [], []
        for segment in self._segments:
            last = segment.last if segment.last < math.inf else 2 * segment.first or 1.0
            for tau in np.linspace(segment.first, last, steps):
                risks.append(segment.risk(tau))
                points.append(segment.point(tau))
        return risks, points, list(range(0, len(risks), steps))


class _AlongSide:
    def __init__(self, state: dict[str, Any], role: Role) -> None:
        self._role, self._weights = role, Penalty(*role.base.tolist())
        self._pieces = [side_path.Piece(*fields) for fields in state["pieces"]]
        self._ends = [self._pieces[0].first, *(piece.last for piece in self._pieces)]

    def breakpoints(self) -> list[float]:
        return [self._role.w(u) for u in self._ends[1:-1]]

    def solve(self, w: float) -> tuple[Floats | None, float]:
        u, ends = self._role.u(w), self._ends
        slack = 1e-9 * max((abs(end) for end in ends if math.isfinite(end)), default=0.0)
        if not ends[0] - slack <= u <= ends[-1] + slack:
            return None, math.inf
        piece = self._pieces[bisect.bisect_left(ends, u, 1, len(ends) - 1) - 1]
        tau, risk = piece.tau_and_risk(u, self._weights)
        x = piece.point(u, tau)
        return x, float(x[-1]) + self._weights.value(risk)

    def samples(self) -> Samples:
        """A piece that never ends is drawn a little way."""
        finite = [end for end in self._ends if math.isfinite(end)] or [0.0]
        room = 0.1 * (finite[-1] - finite[0]) or abs(finite[0]) or 1.0
        ends = np.clip(self._ends, finite[0] - room, finite[-1] + room)
        steps = max(2, _SAMPLES // len(finite))
        along = np.array([*map(self._role.w, np.linspace(ends[:-1], ends[1:], steps).T.ravel())])
        is_drawn = np.isfinite(along)
        corners = np.flatnonzero((np.arange(len(along)) % steps == 0)[is_drawn]).tolist()
        points: Any = [self.solve(w)[0] for w in along[is_drawn]]
        return along[is_drawn].tolist(), points, corners


class Frontier:
    """The optimal path of a problem as one Parameter varies. Made by `frontier`."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.__setstate__(state)

    def __getstate__(self) -> dict[str, Any]:
        """Numbers and arrays alone, so that a pickle outlives this version's classes."""
        return self._state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._state, role = state, Role(*state["role"])
        self._role, self._path = role, (_AlongSide if role.moves_sides else _AlongRisk)(state, role)
        values = np.sort(self._path.breakpoints())
        values = values[np.isfinite(values)]
        self.breakpoints: Floats = values[np.diff(values, prepend=-np.inf) > 1e-8 * np.abs(values)]
        """The values of the Parameter, ascending, at which the active constraints change."""

    def value(self, w: Any) -> Any:
        """The problem's optimal value when the Parameter is w, a number or an array of them."""
        if np.ndim(w):
            return np.vectorize(self.value, otypes=[float])(w)
        return self._as_user_sees(self._path.solve(float(w))[1])

    def weights(self, w: Any, variable: cp.Variable | None = None) -> Any:
        """The optimal value of a variable, by default the largest; None if there is no optimum."""
        if np.ndim(w):
            return np.array([self.weights(one, variable) for one in w])
        x, _ = self._path.solve(float(w))
        return None if x is None else self._read(x, variable)

    def plot(self) -> Any:
        """A matplotlib Figure of return against risk, and of the holdings along the frontier."""
        from cvxpy_persp.api import plots

        along, points, corners = self._path.samples()
        holdings = np.array([np.ravel(self._read(x, None)) for x in points])
        labels = "risk", "return" if self._state["sense"] < 0 else "cost"
        values = np.array([self._as_user_sees(x[-1]) for x in points])
        if self._role.moves_sides:
            labels, values = ("the Parameter", "optimal value"), self.value(along)
        return plots.plot_frontier(np.array(along), values, holdings, corners[1:], labels)

    def _as_user_sees(self, value: float) -> float:
        return float(self._state["sense"] * (value + self._state["offset"]))

    def _read(self, point: Floats, variable: cp.Variable | None) -> Any:
        state = self._state
        if variable is not None and variable.id not in state["variables"]:
            raise InputError(f"cvxpy-persp: {variable.name()} is not a variable of the problem.")
        x, kept = np.zeros(state["width"]), state["kept"]
        x[kept] = point[:-1].clip(*state["bounds"])[: len(kept)]
        for kind, columns, owner, body, up, down in state["definitions"]:
            x[columns] = Terms(kind, columns, owner, Affine(*body), up, down).values(x)
        return shaped(x, *state["variables"][state["main"] if variable is None else variable.id])


def frontier(prob: cp.Problem, parameter: cp.Parameter) -> Frontier:
    """The optimum of a continuous problem for every value of a risk weight, limit or target.

    Other Parameters are read now. Neither the problem nor the Parameter is changed.
    """
    with as_solver_errors():
        if not any(parameter is own for own in prob.parameters()) or parameter.size != 1:
            raise BadDataError("frontier needs a scalar Parameter of the problem")
        reader = ProgramReader(prob.objective, prob.constraints)
        with np.errstate(all="ignore"):
            role, presolved = read_role(prob, parameter, reader)
        main = max(prob.variables(), key=lambda variable: variable.size)
        state = _trace(presolved, role) | _recovery(presolved, reader.walker.columns)
        return Frontier(state | {"role": astuple(role), "main": main.id})


def _trace(presolved: Presolved, role: Role) -> dict[str, Any]:
    """The path, in the model's own columns."""
    model, lowered = presolved.model, lowering.with_segments(presolved.model)

    even, unit = _in_even_units(lowered.model)

    def gathered(x: Floats) -> Floats:
        return np.append(sums(lowered.source, unit * x, model.n), even.c @ x)

    state: dict[str, Any]
    if role.moves_sides:
        column = int(lowered.source.searchsorted(len(presolved.kept) - 1))
        pieces = side_path.trace(even, column, gathered)
        state = {"pieces": [astuple(piece.in_units_of(unit[column])) for piece in pieces]}
    else:
        traced, risk = path.trace(even), even.risk
        segments = [
            astuple(replace(own, origin=gathered(own.origin), direction=gathered(own.direction)))
            for own in traced
        ]
        state = {
            "segments": segments,
            "zero_risk": _ZERO * risk.column_norms @ abs(traced[0].origin),
        }
    bounds, offset = (model.polyhedron.lo, model.polyhedron.hi), lowered.model.offset
    return state | {"bounds": bounds, "offset": offset, "sense": model.sense}


def _in_even_units(model: Model) -> tuple[Model, Floats]:
    """The same risk and objective, of x over the units that are returned: powers of two."""
    unit = np.exp2(np.rint(np.log2(units_of(as_program(model))[: model.n])))
    p, risk = model.polyhedron, model.risk
    matrix = p.matrix.csr @ sp.diags_array(unit)
    peaks = RowMatrix(matrix).row_peaks
    rows = np.exp2(-np.rint(np.log2(np.where(peaks > 0, peaks, 1.0))))
    sides = p.row_lo * rows, p.row_hi * rows, p.lo / unit, p.hi / unit
    polyhedron = Polyhedron(RowMatrix(sp.csr_array(sp.diags_array(rows) @ matrix)), *sides)
    risk = replace(
        risk,
        dense=risk.dense * unit[risk.first : risk.first + risk.dense.shape[1]],
        sparse=sp.csr_array(risk.sparse @ sp.diags_array(unit)),
        diagonal_value=risk.diagonal_value * unit[risk.diagonal_column],
    )
    risks = replace(model.risks, map=risk)
    return replace(model, c=model.c * unit, polyhedron=polyhedron, risks=risks), unit


def _recovery(presolved: Presolved, columns: Columns) -> dict[str, Any]:
    """What turns a point of the model into the values of the user's variables."""
    variables = {key: columns.layout(v) for key, (v, _) in columns.of_variable.items()}
    wanted = np.concatenate([own[own >= 0] for _, own in columns.of_variable.values()])
    definitions = [
        (t.kind, t.columns, t.owner, (t.body.offset, *t.body.entries), t.up, t.down)
        for t in presolved.definitions(wanted)
    ]
    kept, width = presolved.compaction.kept, presolved.compaction.work.n
    return {"variables": variables, "definitions": definitions, "kept": kept, "width": width}
