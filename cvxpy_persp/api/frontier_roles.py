"""What a frontier's Parameter does: it weighs the risk, limits it, or moves other constraints."""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api.user_errors import InputError
from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.program import Program
from cvxpy_persp.presolve.presolver import Presolved, presolve
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.dependence import Dependence
from cvxpy_persp.reduction.perspective_reduction import require_qps
from cvxpy_persp.reduction.program_reader import ProgramReader

_ROUNDING = 1e-13  # relative: numbers that differ by less are the same


@dataclass(frozen=True)
class Role:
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

    @property
    def moves_sides(self) -> bool:
        """If so, the model's last variable is u."""
        return not self.slope.any()

    def u(self, w: float) -> float:
        if w < self.least_w:
            raise InputError(f"cvxpy-persp: the Parameter must be nonnegative, not {w}.")
        with np.errstate(all="ignore"):
            return float(np.float64(w) ** self.exponent)

    def w(self, u: float) -> float:
        """NaN if there is none."""
        is_reached = u > 0 or (self.exponent == 1 and u >= self.least_w)
        return float(u ** (1 / self.exponent)) if is_reached else math.nan

    def weights(self, w: float) -> tuple[float, float, float]:
        u = self.u(w)
        with np.errstate(all="ignore"):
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
        return self.w(u)


def _require_covered(model: Model) -> None:
    """Only then is the path of optima piecewise linear."""
    for is_in_the_way, what in (
        (len(model.integer), "integer variables"),
        (model.risks.count > 1, f"{model.risks.count:,} risks"),
        (model.risks.has_epigraphs, "a chance constraint, or another limit that varies"),
        (not model.costs.is_kink.all(), "a 3/2 power"),
    ):
        if is_in_the_way:
            raise OutsideClassError(
                f"frontier covers continuous models with one risk and piecewise linear terms, and "
                f"this one has {what}. Solve it at each value instead; each solve starts warm"
            )


class _MisplacedError(OutsideClassError):
    def __init__(self) -> None:
        super().__init__(
            "for a frontier, the Parameter or one power of it must multiply the risk term, limit "
            "it, or be the side of other constraints, and appear nowhere else"
        )


def read_role(prob: cp.Problem, parameter: Any, reader: ProgramReader) -> tuple[Role, Presolved]:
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
    require_qps(one)
    if one.offset != two.offset or not all(map(Affine.equals, before, after)):
        raise _MisplacedError
    rates = (rows.offset - two.rows.map.offset)[moved] / step
    if not len(moved):
        role, presolved = _as_weight(one, (two.c - one.c) / step, step)
    elif not np.array_equal(one.c, two.c):
        raise _MisplacedError
    else:
        role, presolved = _as_side(one, moved, rates)
    least_w = 0.0 if dependence.needs_nonnegative else -math.inf
    role = replace(role, exponent=dependence.exponent, least_w=least_w)
    return role, replace(presolved, model=replace(presolved.model, sense=reader.sense))


def _as_weight(program: Program, function: Floats, step: float) -> tuple[Role, Presolved]:
    """The role of u in the cost  c'x + (u - 1) function'x,  which is convex at u = 1 + step."""
    presolved, slope, constant = _in_terms_of_risk(program, function, step)
    least, most = _range_of_signs(program.c, function)
    if constant or not least < 1 + step < most:
        raise _MisplacedError
    base = _difference(np.array(presolved.model.penalty), np.append(slope, 0.0))
    return Role(base, np.append(slope, 0.0), 1, u_range=(least, most)), presolved


def _as_limit(program: Program, row: int, rate: float) -> tuple[Role, Presolved]:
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
    role = Role(
        base=np.append(_difference(np.array(model.penalty[:2]), slope), room / slope.sum()),
        slope=np.array([0.0, 0.0, rate / slope.sum()]),
        power=1 if slope[0] else 2,
        cap=model.penalty.sigma,
    )
    return role, replace(presolved, model=replace(model, offset=model.offset - constant))


def _as_side(program: Program, moved: Ints, rates: Floats) -> tuple[Role, Presolved]:
    """The role of u in rows whose right sides rise at these rates.

    Unless it limits the risk, u becomes a variable. The risk may hide behind an epigraph variable.
    """
    if len(moved) == 1 and not program.rows.is_equality[moved[0]]:
        with contextlib.suppress(_MisplacedError):
            return _as_limit(program, moved[0], rates[0])
    # The rows get a copy of u, which an equality keeps presolve from taking for an epigraph.
    n, rows = len(program.c), program.rows
    change = Affine(sums(moved, rates, rows.map.size), moved, np.full(len(moved), n), -rates)
    copy = Affine(np.zeros(1), np.zeros(2, np.int64), np.array([n, n + 1]), np.array([1.0, -1.0]))
    lines, is_equality = stack([total([rows.map, change]), copy]), np.append(rows.is_equality, True)
    wider = replace(program, rows=replace(rows, map=lines, is_equality=is_equality))
    presolved = presolve(wider.with_columns(np.zeros(2)), keep_variables=True)
    is_limit = (
        presolved.model.risks.has_epigraphs and not presolve(program).model.risks.has_epigraphs
    )
    if is_limit or presolved.kept[-1] != n + 1:
        raise _MisplacedError
    _require_covered(presolved.model)
    return Role(np.array(presolved.model.penalty), np.zeros(3), 1), presolved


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
