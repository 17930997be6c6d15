"""The optimality conditions, measured on the model's own data. They trust no engine.

Each residual is a ratio of two quantities in one unit, so that the verdict does not depend on the
units of any variable, row or objective. With r = Lx + l, s = |r| and the multipliers (u, y):

    z = -(c + L'u + A'y)    are the multipliers of the bounds
    u'l - penalty*(|u|) - max z'x - max y'Ax    is a lower bound on the objective

A small z_j that points where x_j has no bound does not show that x is near the optimum: on nearly
dependent columns the optimum is arbitrarily far away. Such a z_j must be rounding error. The step
that it implies then sits in u, and the gap measures it.

`floor` is the share of its uncancelled terms by which a sum may be off, over the tolerance.
"""

import math
from dataclasses import dataclass

import numpy as np

from cvxpy_persp import tolerances
from cvxpy_persp.arrays import Flags, Floats, length, peak
from cvxpy_persp.model import Model
from cvxpy_persp.result import Duals, Residuals
from cvxpy_persp.search.face import conjugate

_TINY = 1e-300
# A residual below this passes on every engine, and saves the work of finding natural units.
_PLAINLY_SMALL = 3e-8
# Rows are met less closely than sums are rounded, since ratio tests spend a tolerance on them.
_ROW_FLOOR = 100.0
# Over the tolerance, rounding is forgiven up to this multiple of a value, plus this share of the
# size that the data suggest. A point that cancels more than that is beyond double precision.
_CAP_OF_VALUE, _CAP_OF_DATA = 100.0, 0.1


def bound_multipliers(model: Model, duals: Duals) -> Floats:
    """z = -(c + L'u + A'y)"""
    return -(model.c + model.risk.adjoint(duals.u) + model.polyhedron.matrix.transposed @ duals.y)


def rounding_share(model: Model) -> float:
    """The share of its terms that rounding leaves of a sum, which grows with the model's order."""
    order = model.n + len(model.polyhedron.row_lo) + math.sqrt(len(model.risk.offset))
    return tolerances.EPSILON * max(16.0, order)


def _grown(floor: float, model: Model) -> float:
    return max(floor, 0.25 * rounding_share(model) / tolerances.OPTIMAL)


def _reach(model: Model, x: Floats) -> Floats:
    """Each variable at the size of the largest, in natural units: the scale of its rounding."""
    units = model.natural_units
    return units * max(peak(x / units), 1.0)


def polyhedron_residual(model: Model, x: Floats, floor: float) -> float:
    """max_i  (how far a_i'x is past its side b_i) / min(|a_i|'|x|, |b_i| + floor |a_i|'|x|)

    The second term keeps large variables from hiding a small b_i. It is left out where b_i is
    itself no more than rounding. Bounds are rows with one entry.
    """
    p, activity = model.polyhedron, model.polyhedron.matrix.csr @ x
    below = np.concatenate([p.row_lo - activity, p.lo - x])
    violation = np.maximum(below, np.concatenate([activity - p.row_hi, x - p.hi]))
    at = np.flatnonzero(~(violation <= 0))
    if not len(at):
        return 0.0

    def terms_of(size: Floats) -> Floats:
        return np.concatenate([p.matrix.magnitudes @ size, size])[at]

    sides = np.concatenate([p.row_lo, p.lo])[at], np.concatenate([p.row_hi, p.hi])[at]
    side, terms = np.abs(np.where(below[at] > 0, *sides)), terms_of(np.abs(x))
    floor = _ROW_FLOOR * _grown(floor, model)
    is_significant = side > tolerances.OPTIMAL * floor * terms
    scale = np.where(is_significant, np.minimum(terms, side + floor * terms), terms) + _TINY
    if not (violation[at] <= _PLAINLY_SMALL * scale).all():
        scale += floor * terms_of(_reach(model, x))
    return float((violation[at] / scale).max())


def _usual_risk(model: Model) -> float:
    return length(model.risk.column_norms * model.natural_units) + length(model.risk.offset)


def limit_residual(model: Model, x: Floats, risk: float, floor: float) -> float:
    """(s - its limit) / (s + floor (|L||x| + |l|))"""
    limit = model.sigma
    if model.head is not None:
        limit = min(limit, max(x[model.head], 0.0) ** (1 / model.head_power))
    if risk <= limit:
        return 0.0
    scale = risk
    if risk - limit > _PLAINLY_SMALL * risk and floor:
        usual = _usual_risk(model)
        cap = _CAP_OF_VALUE * risk + _CAP_OF_DATA * usual
        scale += min(_grown(floor, model) * (model.risk.uncancelled(x) + usual), cap)
    return (risk - limit) / scale


def primal_residual(model: Model, x: Floats, risk: float, floor: float) -> float:
    """The worst relative violation of any constraint but integrality."""
    return max(polyhedron_residual(model, x, floor), limit_residual(model, x, risk, floor))


@dataclass(frozen=True, eq=False)
class Stationarity:
    """c + L'u + A'y + z = 0, column by column."""

    z: Floats
    terms: Floats  # |c_j| + |L_j| |u| + |A_j|'|y|
    is_rounding: Flags

    @classmethod
    def of(cls, model: Model, duals: Duals, with_floor: bool) -> "Stationarity":
        """The floor is for columns whose terms are themselves what rounding left of zeros."""
        terms = np.abs(model.c) + length(duals.u) * model.risk.column_norms
        terms += model.polyhedron.matrix.transposed_magnitudes @ np.abs(duals.y)
        if with_floor:
            terms += peak(terms * model.natural_units) / model.natural_units * tolerances.DUAL_FLOOR
        z = bound_multipliers(model, duals)
        return cls(z, terms, np.abs(z) <= rounding_share(model) * terms)


def residuals(model: Model, x: Floats, duals: Duals, floor: float) -> Residuals:
    """How far (x, duals) is from meeting the optimality conditions."""
    found, _ = examine(model, x, duals, floor, thorough=False)
    if found.is_conclusive and max(found.dual, found.gap) <= _PLAINLY_SMALL:
        return found
    return examine(model, x, duals, floor, thorough=True)[0]


def examine(
    model: Model, x: Floats, duals: Duals, floor: float, thorough: bool
) -> tuple[Residuals, Flags]:
    """The residuals, and the columns whose z_j hides an unknown loss.

    `thorough` adds the allowances that take work to find: natural units and implied bounds.
    """
    r = model.risk.accurate_residual(x)
    risk, norm_u, linear = length(r), length(duals.u), float(model.c @ x)
    primal = primal_residual(model, x, risk, floor)
    # value = |c'x| + penalty(s) + |u| s, unless the offset cancels c'x
    value = min(abs(linear), abs(linear + model.offset)) + model.penalty(risk) + norm_u * risk
    gap = 0.0
    if model.head is not None:
        gap = duals.head * (x[model.head] - risk**model.head_power)
    priced = model if model.head is None else model.priced(duals.head)
    p = model.polyhedron

    # u is a subgradient of the penalty:  penalty(s) + penalty*(|u|) - u'r = 0.
    # Under a norm alone penalty* is infinite past omega, and (|u| - omega) / |u| is the residual.
    dual = 0.0
    if priced.gamma == 0 and priced.sigma == math.inf:
        dual = max(norm_u - priced.omega, 0.0) / (norm_u + _TINY)
    else:
        gap += conjugate(norm_u, priced.omega, priced.gamma, priced.sigma)
    gap = abs(gap + priced.penalty(risk) - float(duals.u @ r))

    # Complementarity:  sum |y_i| |a_i'x - b_i|, with b_i the side that y_i points at.
    used = duals.y != 0
    sides = np.where(duals.y > 0, p.row_hi, p.row_lo)
    gap += float(np.abs(duals.y[used]) @ np.abs(sides - p.matrix.csr @ x)[used])

    # scale = value + floor (|c|'|x| + slope (|L||x| + |l|) + |y|'|A||x|)
    columns = Stationarity.of(priced, duals, thorough)
    slope = max(norm_u, priced.omega + 2 * priced.gamma * risk)
    scale = value + _TINY
    if thorough:
        usual = float(np.abs(model.c) @ model.natural_units) + slope * _usual_risk(model)
        terms = max(float(columns.terms @ np.abs(x)), slope * model.risk.uncancelled(x))
        cap = _CAP_OF_VALUE * value + _CAP_OF_DATA * usual
        scale += min(_grown(floor, model) * (terms + usual), cap)

    # Complementarity again:  sum |z_j| |x_j - its bound|, over the z_j that are not rounding.
    z = np.where(columns.is_rounding, 0.0, columns.z)
    relative = np.abs(z) / (columns.terms + _TINY)

    def loss_within(lo: Floats, hi: Floats) -> Floats:
        return np.abs(z) * np.minimum(np.abs(np.where(z > 0, hi, lo) - x), 1e100) / scale

    loss = loss_within(p.lo, p.hi)
    if thorough and (loss > relative).any():
        # A bound that the rows imply limits the loss too, but has no multiplier to offer.
        loss = np.minimum(loss, np.maximum(loss_within(*p.implied_box), relative / model.n))
        dual = max(dual, peak(relative[loss < loss_within(p.lo, p.hi)]))
    # A diagonal row d_j x_j of L can take z_j instead, if u changes by z_j / d_j there.
    absorbed = np.abs(z) / (slope * np.sqrt(model.risk.diagonal_squares) + _TINY)
    is_charged = loss <= np.minimum(absorbed, tolerances.INACCURATE)
    is_absorbed = ~is_charged & (absorbed <= tolerances.INACCURATE)
    is_open = ~(is_charged | is_absorbed)
    dual = max(dual, length(absorbed[is_absorbed]), peak(relative[is_open]))
    found = Residuals(primal, dual, gap / scale + float(loss[is_charged].sum()), not is_open.any())
    return found, np.minimum(loss, absorbed) > _PLAINLY_SMALL / model.n
