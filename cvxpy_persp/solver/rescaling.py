"""A program in other units, for when an engine's answer has failed the check.

    x = unit x' + shift        each line = its scale * the new line + its origin

Scales are powers of two, so they round nothing. Rotated cones are boosted until their sides are
alike. A term takes its argument in a unit of its own, which its column makes up for:

    |s r|^q = s^q |r|^q        log(s r) = log r + log s        e^(r + a) = e^a e^r

A vast cost on a column that ends at its floor, such as a penalty that is not paid, leaves the
other costs in its rounding. It is lowered. Multipliers that prove the lower cost too high to pay
prove that of the true one.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxpy_persp.check.rotated_cones import RotatedCones
from cvxpy_persp.core import smooth
from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.groups import largest, sums
from cvxpy_persp.core.program import KINK, PERSPECTIVE, Program, Terms
from cvxpy_persp.core.tolerances import ON_FACE, ROUNDING
from cvxpy_persp.solver.units import units_of

_MOST_COST = 1e3  # of one unit of a column that is at its floor, over the objective's terms
_MOST_EXPONENT = 300.0


@dataclass(frozen=True, eq=False)
class Rescaling:
    """`balanced` is the program with only its cones boosted. Answers are judged on that."""

    balanced: Program
    program: Program
    unit: Floats
    shift: Floats
    scale: Floats  # by line
    cones: RotatedCones | None
    boosts: Floats
    waived: Floats  # of each column's cost

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls,
        program: Program,
        x: Floats | None = None,
        is_pointwise: bool = False,
        lowers_costs: bool = False,
        y: Floats | None = None,
    ) -> "Rescaling":
        """With `is_pointwise`, each variable that is not zero at x has its own size for a unit."""
        cones, boosts = RotatedCones.of(program), np.zeros(0)
        if x is not None:
            x = program.completed(np.nan_to_num(x, posinf=0.0, neginf=0.0))
        if cones and x is not None:
            boosts = cones.exponents(x, units_of(program), y)
            program = cones.boosted(boosts)
            x = program.completed(x)
        unit = units_of(program, x)
        if x is not None and is_pointwise:
            unit = _pointwise(program, x, unit)
        unit, shift = _power_of_two(unit), np.zeros(len(unit))
        unit[program.rows.integer] = 1.0
        sizes, bodies, origins = unit.copy(), [], []
        sizes[program.rows.integer] = 0.0  # a big M sizes no line
        for terms in program.terms:
            scale, origin = _of_argument(terms, sizes, shift, x)
            unit[terms.columns], shift[terms.columns] = _of_column(terms, scale, origin)
            sizes[terms.columns] = unit[terms.columns]
            bodies.append(scale[terms.owner])
            origins.append(origin[terms.owner])
        rows = _power_of_two(_peaks(program.rows.map, sizes))
        costs = program.c * unit
        worth = _power_of_two(np.array([_worth(program, costs, unit, x)]))
        waived = _waived(program, costs, unit, x, _MOST_COST * worth[0]) * lowers_costs / unit

        scale, lines = (
            np.concatenate([worth, rows, *bodies]),
            replace(program, c=program.c - waived).lines,
        )
        offset = lines.at(shift) - np.concatenate([[0.0], 0 * rows, *origins])
        lines = replace(lines, offset=offset).with_units(unit).scaled(1 / scale)
        scaled = program.with_lines(lines)
        scaled = replace(
            scaled, rows=replace(scaled.rows, lo=program.rows.lo / unit, hi=program.rows.hi / unit)
        )
        return cls(
            program, scaled, unit, shift, scale, cones if len(boosts) else None, boosts, waived
        )

    @property
    def has_cones(self) -> bool:
        return RotatedCones.of(self.balanced) is not None

    @property
    def worth(self) -> float:
        """The unit of the objective."""
        return float(self.scale[0])

    def scaled_point(self, x: Floats) -> Floats:
        return np.asarray((x[: len(self.unit)] - self.shift) / self.unit)

    def point(self, x: Floats) -> Floats:
        return np.asarray(x[: len(self.unit)] * self.unit + self.shift)

    def multipliers(self, y: Floats) -> Floats:
        """Of the balanced program. A row that is a column's floor takes its waived cost."""
        y, rows = y * self.worth / self.scale[1:], self.balanced.rows.map
        if self.waived.any():
            row, column, value = rows.entries
            is_floor = (np.bincount(row)[row] == 1) & (value * self.waived[column] < 0)
            at = np.flatnonzero(is_floor & (rows.offset[row] == 0))
            at = at[np.unique(column[at], return_index=True)[1]]
            y[row[at]] -= self.waived[column[at]] / value[at]
        return y

    def unboosted(self, y: Floats) -> Floats:
        """From the balanced program's multipliers, those of the original."""
        return self.cones.boosted_multipliers(y, -self.boosts) if self.cones else y


def _pointwise(program: Program, x: Floats, unit: Floats) -> Floats:
    """A variable that is zero here may not be so in the next leaf. It shrinks as the others do."""
    shares = np.abs(x) / unit
    is_known = shares > ROUNDING
    others = np.setdiff1d(program.variables[is_known[program.variables]], program.rows.integer)
    if len(program.rows.integer) and len(others):
        unit = unit * np.median(shares[others])
    return np.where(is_known, np.abs(x), unit)


def _power_of_two(sizes: Floats) -> Floats:
    is_usable = np.isfinite(sizes) & (sizes > 0)
    return np.exp2(
        np.rint(np.log2(np.where(is_usable, sizes, 1.0))).clip(-_MOST_EXPONENT, _MOST_EXPONENT)
    )


def _peaks(lines: Affine, unit: Floats) -> Floats:
    line, column, value = lines.entries
    return largest(line, np.abs(value) * unit[column], lines.size)


def _of_argument(
    terms: Terms, sizes: Floats, shift: Floats, x: Floats | None
) -> tuple[Floats, Floats]:
    """The scale and the origin of each term's argument."""
    count, none = len(terms.columns), np.zeros(len(terms.columns))
    if terms.function >= smooth.ENTROPY and terms.kind != PERSPECTIVE:
        is_moved = terms.function == smooth.EXP and x is not None
        r = np.nan_to_num(terms.body.at(x)) if x is not None and is_moved else none
        return none + 1.0, np.rint(r).clip(-_MOST_EXPONENT, _MOST_EXPONENT)
    scale = np.sqrt(sums(terms.owner, _peaks(terms.body, sizes) ** 2, count))
    if terms.function != smooth.POWER and terms.kind != PERSPECTIVE:
        scale = np.maximum(scale, np.abs(terms.body.at(shift)))
        if x is not None and terms.has_open_domain:
            scale = np.where((r := terms.body.at(x)) > 0, r, scale)
    return _power_of_two(scale), none


def _of_column(terms: Terms, scale: Floats, origin: Floats) -> tuple[Floats, Floats]:
    """The unit and the shift of each term's column."""
    if terms.kind == PERSPECTIVE:
        return scale, 0 * scale
    if terms.function <= smooth.INVERSE:
        return scale**terms.degree, 0 * scale
    return np.exp(origin), -np.log(scale)


def _worth(program: Program, costs: Floats, unit: Floats, x: Floats | None) -> float:
    """The objective's terms at x, but for those that should be zero. Or else a low cost."""
    if x is not None:
        sizes = np.nan_to_num(np.abs(x) / unit, posinf=0.0)
        sizes[program.rows.integer] = np.minimum(sizes[program.rows.integer], 1.0)
        for terms in program.smooth_terms:
            sizes[terms.columns] = np.maximum(sizes[terms.columns], terms.function == smooth.LOG)
        if worth := float(np.abs(costs) @ (sizes * (sizes > ON_FACE))):
            return worth
    return (
        float(np.quantile(np.abs(costs[costs != 0]), 0.25, method="lower")) if costs.any() else 1.0
    )


def _waived(program: Program, costs: Floats, unit: Floats, x: Floats | None, most: float) -> Floats:
    """The cost above the most, of each column that has zero for its floor and is there."""
    has_floor, (row, column, value) = np.zeros(len(costs), bool), program.rows.map.entries
    has_floor |= np.where(costs > 0, program.rows.lo, program.rows.hi) == 0
    is_floor = (np.bincount(row, minlength=1)[row] == 1) & (value * costs[column] < 0)
    has_floor[column[is_floor & (program.rows.map.offset[row] == 0)]] = True
    for terms in program.terms:
        has_floor[terms.columns] = terms.function == smooth.POWER and terms.kind <= KINK
    if x is not None:
        has_floor &= np.abs(x) <= ON_FACE * unit * max(peak((x / unit)[program.variables]), 1.0)
    has_floor[program.rows.integer] = False
    return np.asarray((costs - costs.clip(-most, most)) * has_floor)
