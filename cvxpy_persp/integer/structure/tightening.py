"""Implied bounds, and the tightest form of each row that they allow."""

import weakref
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core import rounding, tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.groups import parts, sums
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix

_ROUNDS = 10
_PROGRESS = 0.01  # a round counts if some range loses this share
_WORTH_CUTTING = 0.9  # a coefficient is changed only if it falls below this share of itself
_LEAST_COEFFICIENT = 1e-4  # of the row's continuous terms at a typical point
_DUST = 1e-10  # of a variable's size: what another solver leaves in yesterday's holdings
_OF_LEAST_TERM = 1e-5
_SLIVER = 0.01  # of the noise in a side: so little room is none
_BIG = 1e5  # times a typical variable: a further bound says nothing of a variable's size
_MARGIN = 1 + 1e-12  # for rounding

_implied: weakref.WeakKeyDictionary[Model, tuple[Floats, Floats]] = weakref.WeakKeyDictionary()


@np.errstate(invalid="ignore")
def implied_bounds(model: Model) -> tuple[Floats, Floats]:
    """A box around the integer-feasible points, from what each row leaves for each variable."""
    if model not in _implied:
        p, whole = model.polyhedron, model.integer
        lo, hi = _within_limits(model, p.lo.copy(), p.hi.copy())
        for _ in range(_ROUNDS):
            before = hi - lo, np.isinf(lo).sum() + np.isinf(hi).sum()
            lo, hi = _within_terms(model, *_within_shares(model, *p.tightened(lo, hi)))
            lo[whole] = np.ceil(lo[whole] - tolerances.INTEGRALITY)
            hi[whole] = np.floor(hi[whole] + tolerances.INTEGRALITY)
            has_shrunk = (hi - lo < (1 - _PROGRESS) * before[0]).any()
            has_new_bound = np.isinf(lo).sum() + np.isinf(hi).sum() < before[1]
            if (lo > hi).any() or not (has_shrunk or has_new_bound):
                break
        # Continuous bounds may cross by rounding, which is for a relaxation to judge.
        is_crossed = (lo > hi) & (np.bincount(whole, minlength=model.n) == 0)
        lo, hi = np.where(is_crossed, p.lo, lo), np.where(is_crossed, p.hi, hi)
        # A range that has shrunk to a point has been through the rounding of many rows.
        noise = tolerances.PRIMAL * (np.abs(lo) + np.abs(hi) + (plain_size(model) or 1.0))
        thin = np.setdiff1d(np.flatnonzero(hi - lo < noise), whole)
        lo[thin], hi[thin] = np.maximum(lo - noise, p.lo)[thin], np.minimum(hi + noise, p.hi)[thin]
        if model.risks.has_epigraphs:  # an epigraph variable gains nothing by rising above its risk
            epigraphs, is_own = (
                model.risks.epigraph[model.risks.epigraph >= 0],
                model.risks.epigraph >= 0,
            )
            highest = (largest_risks(model, lo, hi) ** model.risks.power)[is_own]
            hi[epigraphs] = np.minimum(hi[epigraphs], np.maximum(highest, lo[epigraphs]))
        _implied[model] = lo, hi
    return _implied[model]


def _within_limits(model: Model, lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
    """No row of a risk is larger than the risk's limit."""
    risk, rows = model.risk, slice(model.risk.coupling_rows, None)
    reach = _MARGIN * model.risks.sigma[model.risks.owner[rows]] / np.abs(risk.diagonal_value)
    centre = -risk.offset[rows] / risk.diagonal_value
    np.maximum.at(lo, risk.diagonal_column, centre - reach - (_MARGIN - 1) * np.abs(centre))
    np.minimum.at(hi, risk.diagonal_column, centre + reach + (_MARGIN - 1) * np.abs(centre))
    return lo, hi


def _within_shares(model: Model, lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
    """No column cost is larger than the room in a row that counts it, as under a leverage limit."""
    p, costs, (row, term, share) = model.polyhedron, model.costs, model.costs.shares
    if len(row):
        values, columns = p.matrix.csr.data, p.matrix.csr.indices
        least = values * np.where(values > 0, lo[columns], hi[columns])
        room = p.row_hi - sums(p.matrix.entry_rows, least, len(p.row_hi))
        most = np.maximum(room[row], 0.0) / share
        with np.errstate(divide="ignore"):
            down, up = ((most / a[term]) ** (1 / costs.power[term]) for a in (costs.down, costs.up))
        np.fmax.at(lo, costs.column[term], costs.point[term] - _MARGIN * down)
        np.fmin.at(hi, costs.column[term], costs.point[term] + _MARGIN * up)
    return lo, hi


@np.errstate(all="ignore")
def _within_terms(model: Model, lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
    """A smooth term's column gains nothing above the term, and its argument keeps to its domain."""
    for terms in model.smooth:
        ends = terms.domain
        if not ends.blocks and np.array_equal(ends.rows, np.arange(ends.size)):
            j, side = ends.columns, 0.0 - ends.offset / ends.values
            if terms.has_open_domain:  # a whole number must take one step inside
                side -= np.sign(ends.values) * np.isin(j, model.integer) * (side % 1 == 0)
            np.maximum.at(lo, j[ends.values < 0], side[ends.values < 0])
            np.minimum.at(hi, j[ends.values > 0], side[ends.values > 0])
        least, most = terms.ranges(lo, hi)
        j, margin = terms.columns, _MARGIN - 1
        lo[j] = np.fmax(lo[j], least - margin * np.abs(least))
        hi[j] = np.maximum(np.fmin(hi[j], most + margin * np.abs(most)), lo[j])
    return lo, hi


def largest_risks(model: Model, lo: Floats, hi: Floats) -> Floats:
    """Over the box, and within each risk's own limits."""
    risk = model.risk
    reach = np.minimum(np.maximum(np.abs(lo), np.abs(hi)), 1e100)
    parts = np.abs(risk.dense), abs(risk.sparse), np.abs(risk.diagonal_value)
    magnitudes = replace(risk, dense=parts[0], sparse=parts[1], diagonal_value=parts[2])
    largest = model.risks.norms(magnitudes.linear(reach) + np.abs(risk.offset))
    return np.minimum(np.where(largest < 1e50, _MARGIN * largest, np.inf), model.risks.limits(hi))


def plain_size(model: Model) -> float:
    """The size of a variable that the rows without a big M typically demand, or 0."""
    p, matrix = model.polyhedron, model.polyhedron.matrix
    of_continuous = matrix.magnitudes @ (np.bincount(model.integer, minlength=model.n) == 0)
    has_big_m = (of_continuous > 0) & (matrix.row_peaks > _BIG * of_continuous)
    if not has_big_m.any():
        return p.plain_sizes[0]
    peaks = np.where(has_big_m | (matrix.row_peaks == 0), np.inf, matrix.row_peaks)
    return p.sizes_of_points(1.0, 1 / peaks)[0]


def demanded_sizes(model: Model) -> Floats:
    """For each variable, the largest size that a row demands of the continuous ones tied to it.

    Rows tie no variables together through an integer. So a budget in dollars says nothing of the
    size of a weight with which it only shares a binary.
    """
    p, csr = model.polyhedron, model.polyhedron.matrix.csr
    is_tie, peaks = ~np.isin(csr.indices, model.integer), np.zeros(len(p.row_lo))
    rows = p.matrix.entry_rows[is_tie]
    np.maximum.at(peaks, rows, np.abs(csr.data[is_tie]))
    of_rows, of_columns = parts(rows, csr.indices[is_tie], len(peaks), model.n)
    largest, at = np.zeros(len(peaks) + model.n), np.flatnonzero(peaks > 0)
    np.maximum.at(largest, of_rows[at], np.maximum(p.row_lo, -p.row_hi)[at] / peaks[at])
    return np.asarray(largest[of_columns])


def tightened(model: Model) -> Model | None:
    """With whole, implied bounds on its integers, and no big M that those of the others make
    needless. None if it is infeasible.
    """
    if (model.risks.sigma < 0).any():
        return None
    noise = _noise(model)
    model = _with_whole_sides(_without_noise(model, *noise))
    p, whole = model.polyhedron, model.integer
    if (p.lo > p.hi).any() or (p.row_lo > p.row_hi).any():
        return None
    implied = implied_bounds(model)
    lo, hi = p.lo.copy(), p.hi.copy()
    lo[whole], hi[whole] = implied[0][whole], implied[1][whole]
    if (lo > hi).any():
        return None
    p = _with_least_coefficients(model, *implied, noise[0])
    row_lo, row_hi = _rounded_sides(p, whole)
    row_hi[model.costs.shares[0]] = p.row_hi[model.costs.shares[0]]
    if (row_lo > row_hi).any():
        return None
    tight = replace(model, polyhedron=Polyhedron(p.matrix, row_lo, row_hi, lo, hi))
    _implied[tight] = implied
    return tight


def _without_noise(model: Model, of_rows: Floats, of_columns: Floats) -> Model:
    """A side that is what rounding left of zero, as in x <= Mz - 3e-17, must forbid nothing.

    A side that is mistaken for noise fails the check. Only the very least are tightened.
    """
    p, sides = model.polyhedron, []
    for lo, hi, noise in ((p.row_lo, p.row_hi, of_rows), (p.lo, p.hi, of_columns)):
        demands = np.maximum(lo, -hi)
        is_noise = (-_SLIVER * noise < demands) & (demands < noise)
        sides += [np.where(is_noise & (abs(side) == abs(demands)), 0.0, side) for side in (lo, hi)]
    if all(map(np.array_equal, sides, (p.row_lo, p.row_hi, p.lo, p.hi))):
        return model
    return replace(model, polyhedron=Polyhedron(p.matrix, *sides))


def _with_whole_sides(model: Model) -> Model:
    """The bounds of integer variables, and the sides that rounding has left just short of one."""
    p, csr, whole = model.polyhedron, model.polyhedron.matrix.csr, model.integer
    entries = p.matrix.entry_rows, csr.data, np.isin(csr.indices, whole)
    meant = [rounding.whole_sides(*entries, side) for side in (p.row_lo, p.row_hi)]
    is_equality, lo, hi = p.row_lo == p.row_hi, p.lo.copy(), p.hi.copy()
    row_lo = np.where(is_equality | (meant[0] < p.row_lo), meant[0], p.row_lo)
    row_hi = np.where(is_equality | (meant[1] > p.row_hi), meant[1], p.row_hi)
    lo[whole], hi[whole] = np.ceil(lo[whole]) + 0.0, np.floor(hi[whole])
    if all(map(np.array_equal, (row_lo, row_hi, lo, hi), (p.row_lo, p.row_hi, p.lo, p.hi))):
        return model
    return replace(model, polyhedron=Polyhedron(p.matrix, row_lo, row_hi, lo, hi))


def _noise(model: Model) -> tuple[Floats, Floats]:
    """What rounding may leave in each row's side, and in each bound. No big M has a say in it."""
    p, csr, rows = model.polyhedron, model.polyhedron.matrix.csr, model.polyhedron.matrix.entry_rows
    is_whole, peaks = np.isin(csr.indices, model.integer), np.zeros(len(p.row_lo))
    np.maximum.at(peaks, rows, np.abs(csr.data) * ~is_whole)
    demanded = np.maximum(p.row_lo, -p.row_hi)[peaks > 0] / peaks[peaks > 0]
    is_budget = (peaks > 0) & (sums(rows, is_whole, len(peaks)) == 0) & (p.row_hi < _BIG * peaks)
    permitted = (p.row_hi[is_budget] / peaks[is_budget]).max(initial=1.0)
    typical = max(demanded.max(initial=0), plain_size(model) or permitted)
    if demanded.max(initial=0) > 1:
        typical = np.maximum(demanded_sizes(model), 1.0)
    reach = np.abs(implied_bounds(model)).max(axis=0)
    sizes = np.where(
        reach < np.inf, np.clip(reach, typical, _BIG * np.maximum(typical, 1.0)), typical
    )
    of_columns = np.maximum(tolerances.NOUGHT * sizes, _DUST * np.minimum(reach, typical))
    of_columns[model.integer] = sizes[model.integer] = 0.0
    # A side that matters beside the row's least term is no noise: its largest may be misjudged.
    terms, least = np.abs(csr.data) * sizes[csr.indices], np.full(len(peaks), np.inf)
    counts = terms > tolerances.NOUGHT * sums(rows, terms, len(peaks))[rows]
    np.minimum.at(least, rows[counts], terms[counts])
    # A variable that is banned has no reach, and only its switch still tells its size.
    of_switches = tolerances.NOUGHT * sums(rows, np.abs(csr.data) * is_whole, len(peaks))
    of_switches = np.minimum(of_switches, _DUST * sums(rows, terms, len(peaks)))
    of_rows = np.maximum(p.matrix.magnitudes @ of_columns, of_switches)
    of_rows = np.minimum(of_rows, _OF_LEAST_TERM * least)
    of_columns[model.integer] = tolerances.NOUGHT
    return of_rows + rounding.noise_of_whole_rows(rows, csr.data, is_whole, len(peaks)), of_columns


@np.errstate(invalid="ignore")
def _with_least_coefficients(model: Model, lo: Floats, hi: Floats, noise: Floats) -> Polyhedron:
    """In a row  r(x) + a z <= b,  let U be the most that r can be.

    a < 0, z >= 0    from z = 1 on the row need only be redundant, so a can be b - U
    a > 0, z binary  at z = 0 likewise, so b can be U, and a can be (a - b) + U
    """
    p, csr, costs = model.polyhedron, model.polyhedron.matrix.csr, model.costs
    rows, columns, side = p.matrix.entry_rows, csr.indices, p.row_hi.copy()
    of_costs = costs.in_rows(np.fmax(costs.values(lo), costs.values(hi)), len(side))
    is_integer = np.bincount(model.integer, minlength=model.n) > 0
    sign = np.where(is_integer & (hi == 0), -1.0, 1.0)  # a z that is never positive counts as -z
    lo, hi = np.sort([sign * lo, sign * hi], axis=0)
    is_switch = (is_integer & (lo == 0) & (hi > 0))[columns]
    is_switch &= (np.isinf(p.row_lo) & np.isfinite(side))[rows]
    if not is_switch.any():
        return p
    values = sign[columns] * csr.data
    floor = least_coefficients(model)
    for _ in range(_ROUNDS):
        most = values * np.where(values > 0, hi[columns], lo[columns])
        # The largest positive one in each row is left out of U, so that it does not round it.
        rising = np.flatnonzero(is_switch & (values > 0) & (hi[columns] == 1))
        rising = rising[np.argsort(-values[rising], kind="stable")]
        rising = rising[np.unique(rows[rising], return_index=True)[1]]
        own, most[rising] = rows[rising], 0.0
        top = sums(rows, most, len(side)) + of_costs
        when_on = side[own] - values[rising]
        when_on[(-noise[own] - noise_of_term(values[rising]) < when_on) & (when_on < 0)] = 0.0
        least = np.maximum(top[own] - when_on, floor[own])
        # A row that fails only by rounding must not become one of rounding errors, which binds.
        dust = noise_of_term(values[rising]) + noise_of_term(np.abs(side[own]))
        is_cut = (dust * (floor[own] == 0) < least) & (least < _WORTH_CUTTING * values[rising])
        values[rising[is_cut]], side[own[is_cut]] = least[is_cut], (when_on + least)[is_cut]
        top[own] += values[rising]
        # A row of integers that fails only by rounding must keep a coefficient of some size too.
        is_rounding = (floor == 0) & (top - side <= noise_of_term(np.abs(side)))
        least = np.where(is_rounding, np.abs(side), floor)
        needed = np.where(side >= top, 0.0, np.minimum(side - top, -least))[rows]
        falls = is_switch & (_WORTH_CUTTING * values < needed)
        values[falls] = needed[falls]
        if not is_cut.any():
            break
    values *= sign[columns]
    if np.array_equal(values, csr.data):
        return p
    matrix = sp.csr_array((values, columns.copy(), csr.indptr.copy()), shape=csr.shape)
    matrix.eliminate_zeros()
    return replace(p, matrix=RowMatrix(matrix), row_hi=side)


def least_coefficients(model: Model) -> Floats:
    """By row. Bounds that are zero but for rounding must not leave a coefficient of that size."""
    is_continuous = np.bincount(model.integer, minlength=model.n) == 0
    sizes = model.polyhedron.matrix.magnitudes @ is_continuous
    return np.asarray(_LEAST_COEFFICIENT * (plain_size(model) or 1.0) * sizes)


def noise_of_term(a: Floats) -> Floats:
    """What may be left when it cancels a side. Of a big M that is only its last places."""
    noise = np.maximum(tolerances.PRIMAL * np.minimum(a, 1.0), 4 * tolerances.EPSILON * a)
    return np.asarray(noise * (a % 1 != 0))


def _rounded_sides(p: Polyhedron, whole: np.ndarray) -> tuple[Floats, Floats]:
    """A row of whole multiples of integer variables is a multiple of their common divisor."""
    csr, row_lo, row_hi = p.matrix.csr, p.row_lo.copy(), p.row_hi.copy()
    is_whole = np.isin(csr.indices, whole) & (csr.data == np.round(csr.data))
    is_whole &= np.abs(csr.data) < 2**53
    counts = np.diff(csr.indptr)
    pure = np.bincount(p.matrix.entry_rows, is_whole, len(counts)) == counts
    divisors = np.zeros(len(counts), np.int64)
    np.gcd.at(divisors, p.matrix.entry_rows[is_whole], csr.data[is_whole].astype(np.int64))
    pure &= divisors > 0
    step, entries = divisors[pure], (p.matrix.entry_rows, csr.data, is_whole)
    row_lo[pure] = step * np.ceil(rounding.whole_sides(*entries, row_lo)[pure] / step)
    row_hi[pure] = step * np.floor(rounding.whole_sides(*entries, row_hi)[pure] / step)
    return row_lo, row_hi


def without_objective(model: Model) -> Model:
    """The model that asks only whether there is a feasible point."""
    return (model if model.risks.has_limits else model.without_risks()).without_objective()
