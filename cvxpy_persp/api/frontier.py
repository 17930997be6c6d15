"""`frontier`: the optimum for every value of a risk weight or a risk limit."""

import math
from dataclasses import astuple, dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api.user_errors import InputError, as_solver_errors
from cvxpy_persp.continuous import path
from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import BadDataError, OutsideClassError
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.model import Model
from cvxpy_persp.presolve import lowering
from cvxpy_persp.presolve.presolver import Presolved, presolve
from cvxpy_persp.presolve.program import Program, Terms
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.columns import Columns, shaped
from cvxpy_persp.reduction.dependence import Dependence
from cvxpy_persp.reduction.program_reader import ProgramReader

_ROUNDING = 1e-13  # relative: numbers that differ by less are the same


@dataclass(frozen=True)
class _Role:
    """(omega, gamma, sigma^power) = base + u slope, where u = w^exponent.

    Pickles hold the fields in this order, and older ones hold only the first three.
    """

    base: Floats
    slope: Floats
    power: int
    cap: float = math.inf  # a fixed limit beside one that varies
    exponent: float = 1.0
    least_w: float = -math.inf
    u_range: tuple[float, float] = (-math.inf, math.inf)  # in which no weight changes its sign

    def weights(self, w: float) -> tuple[float, float, float]:
        if w < self.least_w:
            raise InputError(f"cvxpy-persp: the Parameter must be nonnegative, not {w}.")
        with np.errstate(all="ignore"):
            u = np.float64(w) ** self.exponent
            omega, gamma, limit = (self.base + np.where(self.slope, u * self.slope, 0.0)).tolist()
        is_in_range = self.u_range[0] <= u <= self.u_range[1]
        if not (0 <= omega < math.inf and 0 <= gamma < math.inf and is_in_range):
            raise InputError(
                f"cvxpy-persp: the risk weight must be finite and nonnegative, not {w}."
            )
        return omega, gamma, min(math.copysign(abs(limit) ** (1 / self.power), limit), self.cap)

    def fixed(self) -> tuple[float, float, float]:
        """The weights and the limit that do not vary."""
        omega, gamma, sigma = np.where(self.slope, [0.0, 0.0, self.cap], self.base).tolist()
        return omega, gamma, sigma

    def reaching(self, risk: float, tau: float) -> float:
        """The w whose optimum is at this point of the path, or NaN."""
        if self.slope[2]:
            u = float((risk**self.power - self.base[2]) / self.slope[2])
        else:
            pull = np.array([1.0, 2 * risk])
            u = float((risk / tau - self.base[:2] @ pull) / (self.slope[:2] @ pull or math.nan))
        is_reached = u > 0 or (self.exponent == 1 and u >= self.least_w)
        return float(u ** (1 / self.exponent)) if is_reached else math.nan


class Frontier:
    """The optimal path of a problem as one Parameter varies. Made by `frontier`."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.__setstate__(state)

    def __getstate__(self) -> dict[str, Any]:
        """Numbers and arrays alone, so that a pickle outlives this version's classes."""
        return self._state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._state, role = state, _Role(*state["role"])
        self._role, self._segments = role, [path.Segment(*fields) for fields in state["segments"]]
        # A weight or limit that does not vary ends the path where it takes over.
        segment, end = path.locate(self._segments, *role.fixed())
        corners = [(s.risk(s.last), s.last) for s in self._segments if s.last < end]
        if 0 < end < math.inf:
            corners.append((segment.risk(end), end))
        values = np.sort([role.reaching(*corner) for corner in corners])
        values = values[np.isfinite(values)]
        self.breakpoints: Floats = values[np.diff(values, prepend=-np.inf) > 1e-8 * np.abs(values)]
        """The values of the Parameter, ascending, at which the active constraints change."""

    def value(self, w: Any) -> Any:
        """The problem's optimal value when the Parameter is w, a number or an array of them."""
        if np.ndim(w):
            return np.vectorize(self.value, otypes=[float])(w)
        return self._as_user_sees(self._solve(float(w))[1])

    def weights(self, w: Any, variable: cp.Variable | None = None) -> Any:
        """The optimal value of a variable, by default the largest; None if there is no optimum."""
        if np.ndim(w):
            return np.array([self.weights(one, variable) for one in w])
        x, _ = self._solve(float(w))
        return None if x is None else self._read(x, variable)

    def plot(self) -> Any:
        """A matplotlib Figure of return against risk, and of the holdings along the frontier."""
        from cvxpy_persp.api import plots

        points, corners = [], []
        risks: list[float] = []
        steps = max(2, 200 // len(self._segments))
        for segment in self._segments:
            last = segment.last
            if last == math.inf:
                last = 2 * segment.first or 1.0
            corners.append(len(risks))
            for tau in np.linspace(segment.first, last, steps):
                risks.append(segment.risk(tau))
                points.append(segment.point(tau))
        returns = [self._as_user_sees(x[-1]) for x in points]
        holdings = np.array([np.ravel(self._read(x, None)) for x in points])
        label = "return" if self._state["sense"] < 0 else "cost"
        return plots.plot_frontier(np.array(risks), np.array(returns), holdings, corners[1:], label)

    def _solve(self, w: float) -> tuple[Floats | None, float]:
        omega, gamma, sigma = self._role.weights(w)
        if sigma < self._segments[0].risk(0.0) * (1 - 1e-9):
            return None, math.inf
        segment, tau = path.locate(self._segments, omega, gamma, sigma)
        if tau == math.inf and segment.b:
            return None, -math.inf
        x, risk = segment.point(tau), segment.risk(tau)
        return x, float(x[-1]) + (omega + gamma * risk) * risk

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
    """The optimum of a continuous problem for every value of its risk weight or risk limit.

    Other Parameters are read now. Neither the problem nor the Parameter is changed.
    """
    with as_solver_errors():
        if not any(parameter is own for own in prob.parameters()) or parameter.size != 1:
            raise BadDataError("frontier needs a scalar Parameter of the problem")
        reader = ProgramReader(prob.objective, prob.constraints)
        with np.errstate(all="ignore"):
            role, presolved = _read_role(prob, parameter, reader)
        main = max(prob.variables(), key=lambda variable: variable.size)
        state = _trace(presolved.model) | _recovery(presolved, reader.walker.columns)
        return Frontier(state | {"role": astuple(role), "main": main.id})


def _require_covered(model: Model) -> None:
    """Only then is the path of optima piecewise linear."""
    for is_in_the_way, what in (
        (len(model.integer), "integer variables"),
        (model.risks.count > 1, f"{model.risks.count:,} risks"),
        (model.risks.has_heads, "a chance constraint, or another limit that varies"),
        (not model.costs.is_kink.all(), "a 3/2 power"),
    ):
        if is_in_the_way:
            raise OutsideClassError(
                f"frontier covers continuous models with one risk and piecewise linear terms, and "
                f"this one has {what}. Solve it at each value instead; each solve starts warm"
            )


def _trace(model: Model) -> dict[str, Any]:
    """The path. Each point has the model's columns, and then the cost of all but the risk."""
    lowered = lowering.with_segments(model)

    def gathered(x: Floats) -> Floats:
        return np.append(sums(lowered.source, x, model.n), lowered.model.c @ x)

    segments = [
        astuple(replace(own, origin=gathered(own.origin), direction=gathered(own.direction)))
        for own in path.trace(lowered.model)
    ]
    bounds, offset = (model.polyhedron.lo, model.polyhedron.hi), lowered.model.offset
    return {"segments": segments, "bounds": bounds, "offset": offset, "sense": model.sense}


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


class _MisplacedError(OutsideClassError):
    def __init__(self) -> None:
        super().__init__(
            "for a frontier, the Parameter or one power of it must multiply the risk term or limit "
            "it, and appear nowhere else"
        )


def _read_role(prob: cp.Problem, parameter: Any, reader: ProgramReader) -> tuple[_Role, Presolved]:
    """The Parameter's role, and the model whose path is to be traced.

    The trees prove that the Program is affine in u = w^exponent, so two readings give it for all u.
    """
    dependence = Dependence(prob, parameter)
    if math.isnan(dependence.exponent):
        raise _MisplacedError
    with cvx.trying(parameter, 1.0):
        one = reader.read()
    with cvx.trying(parameter, 2.0):
        two = reader.read()
    step, rows = 2.0**dependence.exponent - 1, one.rows.map  # the step is in u
    moved = np.flatnonzero(rows.offset != two.rows.map.offset)
    before, after = ([own.rows.map, *(terms.body for terms in own.terms)] for own in (one, two))
    after[0] = replace(after[0], offset=rows.offset)
    if one.offset != two.offset or not all(map(Affine.equals, before, after)):
        raise _MisplacedError
    if not len(moved):
        role, presolved = _as_weight(one, (two.c - one.c) / step, step)
    elif len(moved) == 1 and np.array_equal(one.c, two.c) and not one.rows.is_equality[moved[0]]:
        rate = (rows.offset - two.rows.map.offset)[moved[0]] / step
        role, presolved = _as_limit(one, moved[0], rate)
    else:
        raise _MisplacedError
    least_w = 0.0 if dependence.needs_nonnegative else -math.inf
    role = replace(role, exponent=dependence.exponent, least_w=least_w)
    return role, replace(presolved, model=replace(presolved.model, sense=reader.sense))


def _as_weight(program: Program, function: Floats, step: float) -> tuple[_Role, Presolved]:
    """The role of u in the cost  c'x + (u - 1) function'x,  which is convex at u = 1 + step."""
    presolved, slope, constant = _in_terms_of_risk(program, function, step)
    least, most = _range_of_signs(program.c, function)
    if constant or not least < 1 + step < most:
        raise _MisplacedError
    base = _difference(np.array(presolved.model.penalty), np.append(slope, 0.0))
    return _Role(base, np.append(slope, 0.0), 1, u_range=(least, most)), presolved


def _as_limit(program: Program, row: int, rate: float) -> tuple[_Role, Presolved]:
    """The role of u in a row whose right side rises at this rate.

    The row is moved into the cost. Left in place, it could hide a second limit or hide behind one.
    """
    rows, is_chosen = program.rows, np.arange(program.rows.map.size) == row
    function = rows.map.adjoint(1.0 * is_chosen, len(program.c))
    others = replace(
        rows,
        map=rows.map.taken(np.flatnonzero(~is_chosen)),
        is_equality=rows.is_equality[~is_chosen],
    )
    priced = replace(program, c=program.c + function, rows=others)
    presolved, slope, constant = _in_terms_of_risk(priced, function, 1.0)
    least, most = _range_of_signs(priced.c, function)
    if slope.all() or least > 0 or most < math.inf:
        raise _MisplacedError
    model, room = presolved.model, _difference(-rows.map.offset[row], rate + constant)
    role = _Role(
        base=np.append(_difference(np.array(model.penalty[:2]), slope), room / slope.sum()),
        slope=np.array([0.0, 0.0, rate / slope.sum()]),
        power=1 if slope[0] else 2,
        cap=model.penalty.sigma,
    )
    return role, replace(presolved, model=replace(model, offset=model.offset - constant))


def _in_terms_of_risk(
    program: Program, function: Floats, step: float
) -> tuple[Presolved, Floats, float]:
    """The presolved program, (a, b) and k, where  function'x = a s + b s^2 + k  for its risk s.

    They are the change in the model when `step` times the function is added to the cost.
    """
    presolved = presolve(program, keep_variables=True)
    first = presolved.model
    _require_covered(first)
    second = presolve(replace(program, c=program.c + step * function), keep_variables=True).model
    _require_covered(second)
    if not all(map(np.array_equal, _all_but_risk(first), _all_but_risk(second))):
        raise _MisplacedError
    # Presolve merges squares by their weights, so the risks may be multiples of each other.
    # Two quadratics whose ratio is the same at random points have that ratio everywhere.
    points = np.random.default_rng(0).standard_normal((4, first.n)) * [[1], [1], [1e4], [1e-4]]
    ours, theirs = (np.array([m.risks.values(x)[0] for x in points]) for m in (first, second))
    ratio = theirs[0] / ours[0]
    change = _difference(np.array(second.penalty) * ratio ** np.array([1, 2, -1]), first.penalty)
    if _difference(theirs, ratio * ours).any() or change[2] or not change.any():
        raise _MisplacedError
    return presolved, change[:2] / step, float(_difference(second.offset, first.offset)) / step


def _all_but_risk(model: Model) -> list[Any]:
    p, costs, csr = model.polyhedron, model.costs, model.polyhedron.matrix.csr
    kinks = costs.column, costs.point, costs.up, costs.down, costs.weight, *costs.shares
    return [model.c, csr.indptr, csr.indices, csr.data, p.row_lo, p.row_hi, p.lo, p.hi, *kinks]


def _range_of_signs(c: Floats, function: Floats) -> tuple[float, float]:
    """The u around 1 for which no entry of  c + (u - 1) function  changes its sign.

    Only there does a variable that presolve took for the terms under it go on standing for them.
    """
    zeros = (_difference(function, c) / function)[function != 0]
    least, most = zeros[zeros <= 1].max(initial=-np.inf), zeros[zeros >= 1].min(initial=np.inf)
    return float(least), float(most)


def _difference(a: Any, b: Any) -> Any:
    """a - b, or zero where that is only rounding."""
    return np.where(np.isclose(a, b, rtol=_ROUNDING, atol=0), 0.0, np.subtract(a, b))
