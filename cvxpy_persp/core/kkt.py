"""The optimality conditions, measured on the model's own data. They trust no engine.

Each residual is a ratio of two quantities in one unit, so that the verdict does not depend on the
units of any variable, row or objective. With r = Lx + l, s = |r|, the multipliers (u, y),
and the slopes v of the column costs:

    z = -(c + L'u + A'y + v)    are the multipliers of the bounds
    u'l - penalty*(|u|) - max z'x - max y'Ax    is a lower bound on the objective

A small z_j that points where x_j has no bound does not show that x is near the optimum: on nearly
dependent columns the optimum is arbitrarily far away. Such a z_j must be rounding error. The step
that it implies then sits in u, and the gap measures it.

`floor` is the share of its uncancelled terms by which a sum may be off, over the tolerance.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Flags, Floats, length, peak
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.solution import Duals, Residuals

_TINY = 1e-300
# A residual below this passes on every engine, and saves the work of finding natural units.
_PLAINLY_SMALL = 3e-8
# Rows are met less closely than sums are rounded, since ratio tests spend a tolerance on them.
_ROW_FLOOR = 100.0
# Over the tolerance, rounding is forgiven up to this multiple of a value, plus this share of the
# size that the data suggest. A point that cancels more than that is beyond double precision.
_CAP_OF_VALUE, _CAP_OF_DATA = 100.0, 0.1
_LIMIT_SHARE = 1e-3
# An objective gets this multiple, which keeps six digits of it, unless it is itself no more than
# a hundred times the rounding that would be forgiven.
_CAP_OF_OBJECTIVE, _ZERO = 2.0, 100 * tolerances.OPTIMAL


def bound_multipliers(model: Model, duals: Duals, x: Floats | None = None) -> Floats:
    """z = -(c + L'u + A'y + v). Only a model with column costs needs x."""
    return Stationarity.of(model.priced(duals.head), duals, False, x).z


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
    p, activity = model.polyhedron, model.activities(x)
    below = np.concatenate([p.row_lo - activity, p.lo - x])
    violation = np.maximum(below, np.concatenate([activity - p.row_hi, x - p.hi]))
    at = np.flatnonzero(~(violation <= 0))
    if not len(at):
        return 0.0

    def terms_of(size: Floats) -> Floats:
        rows = p.matrix.magnitudes @ size
        if model.costs.count:
            rows += model.costs.in_rows(model.costs.uncancelled(size), len(rows))
        return np.concatenate([rows, size])[at]

    sides = np.concatenate([p.row_lo, p.lo])[at], np.concatenate([p.row_hi, p.hi])[at]
    side, terms = np.abs(np.where(below[at] > 0, *sides)), terms_of(np.abs(x))
    floor = _ROW_FLOOR * _grown(floor, model)
    is_significant = side > tolerances.OPTIMAL * floor * terms
    scale = np.where(is_significant, np.minimum(terms, side + floor * terms), terms) + _TINY
    if not (violation[at] <= _PLAINLY_SMALL * scale).all():
        scale += floor * terms_of(_reach(model, x))
    return float((violation[at] / scale).max())


def limit_residual(model: Model, x: Floats, s: Any, floor: float) -> float:
    """max_k  (s_k - its limit) / (s_k + floor (|L_k||x| + |l_k|))"""
    if not model.risks.has_limits:
        return 0.0
    excess, scale = s - model.risks.limits(x), s + _TINY
    if floor and (excess > _PLAINLY_SMALL * s).any():
        usual = model.risks.uncancelled(model.natural_units)
        cap = _CAP_OF_VALUE * s + _CAP_OF_DATA * usual
        scale = scale + np.minimum(_grown(floor, model) * (model.risks.uncancelled(x) + usual), cap)
    return float((np.maximum(excess, 0.0) / scale).max())


def primal_residual(model: Model, x: Floats, s: Any, floor: float) -> float:
    """The worst relative violation of any constraint but integrality, given the risks s."""
    return max(polyhedron_residual(model, x, floor), limit_residual(model, x, s, floor))


@dataclass(frozen=True, eq=False)
class Stationarity:
    """c + L'u + A'y + v + z = 0, column by column, for a model whose heads are priced."""

    z: Floats
    terms: Floats  # |c_j| + |L_j| |u| + |A_j|'|y| + |v_j|
    is_rounding: Flags
    gap: float  # what the column costs lose by v

    @classmethod
    def of(
        cls, model: Model, duals: Duals, with_floor: bool, x: Floats | None = None
    ) -> "Stationarity":
        """The floor is for columns whose terms are themselves what rounding left of zeros."""
        p, costs, gap = model.polyhedron, model.costs, 0.0
        z = -(model.c + model.risk.adjoint(duals.u) + p.matrix.transposed @ duals.y)
        terms = np.abs(model.c) + model.risks.column_norms(model.risks.norms(duals.u))
        terms += p.matrix.transposed_magnitudes @ np.abs(duals.y)
        if costs.count:
            assert x is not None
            slopes, gaps = costs.subgradient(x, duals.y, z, p.lo, p.hi)
            z -= np.bincount(costs.column, slopes, model.n)
            terms += np.bincount(costs.column, np.abs(slopes), model.n)
            gap = float(gaps.sum())
        if with_floor:
            terms += peak(terms * model.natural_units) / model.natural_units * tolerances.DUAL_FLOOR
        return cls(z, terms, np.abs(z) <= rounding_share(model) * terms, gap)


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
    p, risks, priced = model.polyhedron, model.risks, model.priced(duals.head)
    r = risks.residual(x)
    s, norm_u, linear = risks.norms(r), risks.norms(duals.u), float(model.c @ x)
    primal = primal_residual(model, x, s, floor)
    # value = |c'x| + penalty(s) + column costs, unless the offset cancels c'x. A limit adds |u| s,
    # but little of it where that is far the larger.
    value = min(abs(linear), abs(linear + model.offset)) + risks.cost(s) + model.costs.cost(x)
    held = float(norm_u @ s)
    value += min(held, max(value, _LIMIT_SHARE * held))

    # u is a subgradient of the penalty:  penalty(s) + penalty*(|u|) - u'r = 0.
    # Under a norm alone penalty* is infinite past omega, and (|u| - omega) / |u| is the residual.
    penalties = priced.risks
    dual = float(
        ((norm_u - penalties.omega) / (norm_u + _TINY)).max(initial=0, where=penalties.is_norm)
    )
    gaps = (penalties.omega + penalties.gamma * s) * s - risks.sums(duals.u * r)
    if not penalties.is_norm.all():
        gaps += penalties.conjugates(norm_u)
    if risks.has_heads:
        gaps += duals.head * (risks.head >= 0) * (x[risks.head] - s**risks.power)
    columns = Stationarity.of(priced, duals, thorough, x)
    gap = float(np.abs(gaps).sum()) + columns.gap

    # Complementarity:  sum |y_i| |a_i'x - b_i|, with b_i the side that y_i points at.
    used = duals.y != 0
    sides = np.where(duals.y > 0, p.row_hi, p.row_lo)
    gap += float(np.abs(duals.y[used]) @ np.abs(sides - model.activities(x))[used])

    # scale = value + floor (|c|'|x| + slope (|L||x| + |l|) + |y|'|A||x|)
    slopes, scale = np.maximum(norm_u, penalties.slopes(s)), value + _TINY
    if thorough:
        units = model.natural_units
        usual = float(np.abs(model.c) @ units + slopes @ risks.uncancelled(units))
        terms = max(float(columns.terms @ np.abs(x)), float(slopes @ risks.uncancelled(x)))
        forgiven = _grown(floor, model) * (terms + usual)
        is_zero = value <= _ZERO * forgiven
        scale += min(forgiven, _CAP_OF_DATA * usual if is_zero else _CAP_OF_OBJECTIVE * value)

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
    absorbed = np.abs(z) / (risks.diagonal_norms(slopes) + _TINY)
    is_charged = loss <= np.minimum(absorbed, tolerances.INACCURATE)
    is_absorbed = ~is_charged & (absorbed <= tolerances.INACCURATE)
    is_open = ~(is_charged | is_absorbed)
    dual = max(dual, length(absorbed[is_absorbed]), peak(relative[is_open]))
    gap = gap / scale + float(loss[is_charged].sum())
    found = Residuals(primal, dual, gap, not is_open.any(), gap * scale)
    return found, np.minimum(loss, absorbed) > _PLAINLY_SMALL / model.n
