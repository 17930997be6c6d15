"""What cuts can use in a model: binaries under a norm, switched variables and allocation rows."""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.model import Model

ALWAYS_ON = -1


def binary_columns(model: Model) -> Flags:
    p, is_binary = model.polyhedron, np.zeros(model.n, bool)
    is_binary[model.integer] = True
    return is_binary & (p.lo >= 0) & (p.hi <= 1)


def single_columns(model: Model) -> Ints:
    """For each row of the risks, its only column; or -1 if it has none or several."""
    return np.concatenate([np.full(model.risk.coupling_rows, -1), model.risk.diagonal_column])


def binary_rows(model: Model) -> Flags:
    """The rows of the risks whose square is linear at integer points: one binary, or none."""
    risk, is_binary = model.risk, binary_columns(model)
    is_constant = np.concatenate([~risk.dense.any(axis=1), np.diff(risk.sparse.indptr) == 0])
    return np.concatenate([is_constant, is_binary[risk.diagonal_column]])


def linearised(model: Model, rows: Flags) -> tuple[float, Ints, Floats]:
    """The sum of these binary rows' squares, as a constant, columns and their weights."""
    risk = model.risk
    at = np.flatnonzero(rows[risk.coupling_rows :])
    value, offset = risk.diagonal_value[at], risk.offset[risk.coupling_rows + at]
    # (v z + l)^2 = l^2 + v (v + 2 l) z
    columns, place = np.unique(risk.diagonal_column[at], return_inverse=True)
    weights = np.bincount(place, value * (value + 2 * offset), len(columns)).astype(float)
    return float(np.sum(risk.offset[rows] ** 2)), columns[weights != 0], weights[weights != 0]


@dataclass(frozen=True, eq=False)
class VariableBounds:
    """lo z <= x <= hi z for each column x and its indicator z. One z may serve many."""

    indicator: Ints  # or ALWAYS_ON
    lo: Floats
    hi: Floats
    is_link_row: Flags  # says no more than this


def variable_bounds(model: Model) -> VariableBounds:
    p, csr, is_binary = model.polyhedron, model.polyhedron.matrix.csr, binary_columns(model)
    rows = np.flatnonzero(np.diff(csr.indptr) == 2)
    first = csr.indptr[rows]
    is_swapped = is_binary[csr.indices[first]]
    at_x, at_z = first + is_swapped, first + ~is_swapped
    is_link = is_binary[csr.indices[at_z]] & ~np.isin(csr.indices[at_x], model.integer)
    rows, at_x, at_z = (part[is_link & (csr.data[at_x] != 0)] for part in (rows, at_x, at_z))
    indicator = np.full(model.n, ALWAYS_ON)
    indicator[csr.indices[at_x]] = csr.indices[at_z]
    is_its_own = indicator[csr.indices[at_x]] == csr.indices[at_z]
    rows, at_x, at_z = rows[is_its_own], at_x[is_its_own], at_z[is_its_own]
    x = csr.indices[at_x]

    def range_at(z: float, lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
        sides = np.array([p.row_lo[rows], p.row_hi[rows]]) - z * csr.data[at_z]
        ends, lo, hi = np.sort(sides / csr.data[at_x], axis=0), lo.copy(), hi.copy()
        np.maximum.at(lo, x, ends[0])
        np.minimum.at(hi, x, ends[1])
        return lo, hi

    (off_lo, off_hi), (lo, hi) = range_at(0.0, p.lo, p.hi), range_at(1.0, *p.implied_box)
    is_switched = (indicator != ALWAYS_ON) & (off_lo == 0) & (off_hi == 0) & (lo <= hi)
    is_link_row = np.zeros(len(p.row_lo), bool)
    is_link_row[rows] = is_switched[x]
    box = np.where(is_switched, (lo, hi), p.implied_box)
    return VariableBounds(np.where(is_switched, indicator, ALWAYS_ON), box[0], box[1], is_link_row)


def is_plain_square(model: Model) -> Flags:
    """The risks that cost gamma s^2, and no more."""
    risks = model.risks
    return (risks.omega == 0) & (risks.sigma == np.inf) & (risks.epigraph < 0)


def switched_squares(model: Model, bounds: VariableBounds) -> Flags:
    """Of the risks' diagonal rows, those that cost q x^2 for an x that an indicator turns off."""
    risk, owner = model.risk, model.risks.owner[model.risk.coupling_rows :]
    has_indicator = bounds.indicator[risk.diagonal_column] != ALWAYS_ON
    return has_indicator & (risk.offset[risk.coupling_rows :] == 0) & is_plain_square(model)[owner]


def allocation_rows(model: Model, bounds: VariableBounds) -> Ints:
    """Rows whose variables are bounded and continuous, and meet nothing else but their indicators
    and squares of their own in the objective. Once the integers are fixed, each row stands alone.
    """
    risks, matrix = model.risks, model.polyhedron.matrix
    is_separable = (single_columns(model) >= 0) & is_plain_square(model)[risks.owner]
    is_loose = model.risk.squared.adjoint(np.where(is_separable, 0.0, 1.0)) == 0
    is_loose &= np.isfinite(bounds.lo) & np.isfinite(bounds.hi) & (bounds.lo <= bounds.hi)
    is_loose &= ~model.is_term & (model.body_norms == 0)
    is_loose[model.integer] = False
    columns, rows, m = matrix.csr.indices, matrix.entry_rows, len(bounds.is_link_row)
    is_loose &= np.bincount(columns, ~bounds.is_link_row[rows], model.n) == 1
    is_tied = np.bincount(rows, ~is_loose[columns] | (matrix.csr.data == 0), m) > 0
    has_indicator = np.bincount(rows, bounds.indicator[columns] != ALWAYS_ON, m) > 0
    return np.flatnonzero(~is_tied & has_indicator)


def are_allocated(model: Model, rows: Ints) -> Flags:
    """The columns of these allocation rows."""
    return np.bincount(model.polyhedron.matrix.csr[rows].indices, minlength=model.n) > 0
