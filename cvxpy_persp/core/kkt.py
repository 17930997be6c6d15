"""The optimality conditions of a Model, measured on its own data. They trust no engine.

With r = Lx + l and s = |r|, multipliers u of the risks and y of the rows, and slopes v of the
column costs, stationarity defines the multipliers of the bounds:

    z = -(c + L'u + A'y + v)

The objective exceeds the dual bound of (u, y, z) by the sum of three gaps, each nonnegative:

    risks      penalty(s) + penalty*(|u|) - u'r     zero if u is a subgradient of the penalty
    rows       |y_i| |a_i'x - b_i|                  b_i is the side that y_i points at
    columns    |z_j| |x_j - b_j|                    b_j is the bound that z_j points at

Every residual is a ratio of two quantities in one unit, so no verdict depends on the units of a
variable, a row or the objective. `floor` is explained in `rounding`.
"""

import math
from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core import feasibility, rounding, tolerances
from cvxpy_persp.core.arrays import Flags, Floats, length, peak
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.risks import Risks
from cvxpy_persp.core.rounding import CLEARLY_SMALL
from cvxpy_persp.core.solution import Duals, Residuals
from cvxpy_persp.core.tolerances import TINY

# Where a limit's price times its risk dwarfs the objective, only this share of it counts.
_LIMIT_SHARE = 1e-3
# And no more than this many times the objective: a cone with no interior has vast multipliers.
_CAP_OF_LIMITS = 1e3
# The allowance for rounding may at most triple the gap's scale, so the objective keeps six digits.
_CAP_OF_OBJECTIVE = 2.0
# An objective below this share of that allowance is zero. Its gap is then judged beside a share of
# the objective at a typical point.
_ZERO, _CAP_OF_TYPICAL = 100 * tolerances.OPTIMAL, 0.1
_FAR = 1e100  # stands for the distance to a bound that is missing


@dataclass(frozen=True, eq=False)
class Stationarity:
    """z, column by column, for a model whose epigraph variables are priced."""

    z: Floats
    terms: Floats  # |c_j| + |L_j| |u| + |A_j|'|y| + |v_j|
    is_rounding: Flags  # of z_j
    gap: float  # Fenchel's, of the column costs at the slopes v

    @classmethod
    def of(
        cls, model: Model, duals: Duals, with_floor: bool, x: Floats | None = None
    ) -> "Stationarity":
        """Only column costs need x. The floor is for columns whose terms are all rounding error."""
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
            units = model.natural_units
            terms += tolerances.DUAL_FLOOR * peak(terms * units) / units
        return cls(z, terms, np.abs(z) <= rounding.relative_error(model) * terms, gap)


def bound_multipliers(model: Model, duals: Duals, x: Floats | None = None) -> Floats:
    """z. Only a model with column costs needs x."""
    return Stationarity.of(model.priced(duals.epigraph), duals, False, x).z


def residuals(model: Model, x: Floats, duals: Duals, floor: float) -> Residuals:
    """How far (x, duals) is from meeting the optimality conditions."""
    found, _ = examine(model, x, duals, floor, thorough=False)
    if found.is_conclusive and max(found.dual, found.gap) <= CLEARLY_SMALL:
        return found
    return examine(model, x, duals, floor, thorough=True)[0]


def examine(
    model: Model, x: Floats, duals: Duals, floor: float, thorough: bool
) -> tuple[Residuals, Flags]:
    """The residuals, and the columns whose z_j is to blame for them.

    `thorough` adds the allowances that take work to find: natural units and implied bounds.
    """
    risks, priced = model.risks, model.priced(duals.epigraph)
    r = risks.residual(x)
    s, norm_u = risks.norms(r), risks.norms(duals.u)
    slopes = np.maximum(norm_u, priced.risks.slopes(s))
    columns = Stationarity.of(priced, duals, thorough, x)

    scale = _size_of_objective(model, x, s, norm_u)
    if thorough:
        scale += _rounding_of_objective(model, x, scale, slopes, columns, floor)
    scale += TINY

    gap = _risk_gap(model, priced.risks, x, duals, r) + _row_gap(model, x, duals.y) + columns.gap
    verdict = _judge_columns(model, x, columns, slopes, scale, thorough)
    gap = gap / scale + verdict.gap

    # Under a norm alone penalty* is infinite past omega, so |u| <= omega is a dual constraint.
    overshoot = (norm_u - priced.risks.omega) / (norm_u + TINY)
    dual = max(verdict.dual, float(overshoot.max(initial=0, where=priced.risks.is_norm)))
    if not scale < math.inf or math.isnan(gap + dual):  # multipliers that overflow prove nothing
        gap = dual = math.inf
    primal = feasibility.residual(model, x, s, floor)
    return Residuals(primal, dual, gap, verdict.is_conclusive, gap * scale), verdict.is_to_blame


def _risk_gap(model: Model, penalties: Risks, x: Floats, duals: Duals, r: Floats) -> float:
    """penalty(s) + penalty*(|u|) - u'r,  and  mu (h - s^p)  for an epigraph variable h."""
    risks, s = model.risks, model.risks.norms(r)
    gaps = (penalties.omega + penalties.gamma * s) * s - risks.sums(duals.u * r)
    if not penalties.is_norm.all():
        gaps += penalties.conjugates(risks.norms(duals.u))
    if risks.has_epigraphs:
        gaps += duals.epigraph * (risks.epigraph >= 0) * (x[risks.epigraph] - s**risks.power)
    return float(np.abs(gaps).sum())


def _row_gap(model: Model, x: Floats, y: Floats) -> float:
    p, used = model.polyhedron, y != 0
    slack = np.where(y > 0, p.row_hi, p.row_lo) - model.activities(x)
    return float(np.abs(y[used]) @ np.abs(slack[used]))


def _size_of_objective(model: Model, x: Floats, s: Floats, norm_u: Floats) -> float:
    """|c'x| + penalty(s) + column costs + |u| s, where the offset may cancel c'x."""
    linear = float(model.c @ x)
    size = min(abs(linear), abs(linear + model.offset)) + model.risks.cost(s) + model.costs.cost(x)
    of_limits = float(norm_u @ s)
    of_limits = min(of_limits, max(size, _LIMIT_SHARE * of_limits))
    if of_limits > _CAP_OF_LIMITS * size and model.c.any():
        typical = float(np.abs(model.c) @ model.natural_units)
        of_limits = min(of_limits, _CAP_OF_LIMITS * (size + typical))
    return size + of_limits


def _rounding_of_objective(
    model: Model, x: Floats, size: float, slopes: Floats, columns: Stationarity, floor: float
) -> float:
    """floor (magnitudes of the Lagrangian's terms at x + those of a typical objective), capped."""
    risks, units = model.risks, model.natural_units
    typical = float(np.abs(model.c) @ units + slopes @ risks.magnitudes(units))
    at_x = max(float(columns.terms @ np.abs(x)), float(slopes @ risks.magnitudes(x)))
    allowance = rounding.floor_for(model, floor) * (at_x + typical)
    is_zero = size <= _ZERO * allowance
    return min(allowance, _CAP_OF_TYPICAL * typical if is_zero else _CAP_OF_OBJECTIVE * size)


@dataclass(frozen=True, eq=False)
class _Verdict:
    gap: float  # relative
    dual: float
    is_conclusive: bool
    is_to_blame: Flags


def _judge_columns(
    model: Model, x: Floats, columns: Stationarity, slopes: Floats, scale: float, thorough: bool
) -> _Verdict:
    """Account for each z_j that is more than rounding, in the cheaper of two ways.

    1. It is the multiplier of a bound, and adds |z_j| |x_j - b_j| to the gap.
    2. A diagonal row d_j x_j of L takes it, if u changes by z_j / d_j there: a dual residual.

    If neither is small, nothing is known. However small z_j is, the optimum may be arbitrarily far
    away along nearly dependent columns.
    """
    p, z = model.polyhedron, np.where(columns.is_rounding, 0.0, columns.z)
    relative, dual = np.abs(z) / (columns.terms + TINY), 0.0

    def gaps_within(lo: Floats, hi: Floats) -> Floats:
        return np.abs(z) * np.minimum(np.abs(np.where(z > 0, hi, lo) - x), _FAR) / scale

    by_bound = gaps_within(p.lo, p.hi)
    if thorough and (by_bound > relative).any():
        # A bound that the rows imply limits the gap too. It has no multiplier to offer, so its
        # z_j stays a dual residual.
        by_implied = np.maximum(gaps_within(*p.implied_box), relative / model.n)
        dual, by_bound = peak(relative[by_implied < by_bound]), np.minimum(by_bound, by_implied)
    by_diagonal = np.abs(z) / (model.risks.diagonal_norms(slopes) + TINY)

    is_in_gap = by_bound <= np.minimum(by_diagonal, tolerances.INACCURATE)
    is_in_u = ~is_in_gap & (by_diagonal <= tolerances.INACCURATE)
    is_unexplained = ~(is_in_gap | is_in_u)
    return _Verdict(
        gap=float(by_bound[is_in_gap].sum()),
        dual=max(dual, length(by_diagonal[is_in_u]), peak(relative[is_unexplained])),
        is_conclusive=not is_unexplained.any(),
        is_to_blame=np.minimum(by_bound, by_diagonal) > CLEARLY_SMALL / model.n,
    )
