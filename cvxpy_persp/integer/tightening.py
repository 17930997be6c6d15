"""What can be learnt about an integer model before the search."""

from dataclasses import replace

import numpy as np

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.polyhedron import Polyhedron

_ROUNDS = 10


def implied_bounds(model: Model) -> tuple[Floats, Floats]:
    """A box around the integer-feasible points, from what each row leaves for each variable."""
    p = model.polyhedron
    lo, hi = p.lo.copy(), p.hi.copy()
    for _ in range(_ROUNDS):
        before = lo, hi
        lo, hi = p.tightened(lo, hi)
        lo[model.integer] = np.ceil(lo[model.integer] - tolerances.INTEGRALITY)
        hi[model.integer] = np.floor(hi[model.integer] + tolerances.INTEGRALITY)
        if (lo > hi).any() or (np.array_equal(lo, before[0]) and np.array_equal(hi, before[1])):
            break
    return lo, hi


def tightened(model: Model) -> Model | None:
    """The model with whole, implied bounds on its integer variables, or None if infeasible."""
    p, whole = model.polyhedron, model.integer
    if (p.lo > p.hi).any() or (p.row_lo > p.row_hi).any():
        return None
    implied_lo, implied_hi = implied_bounds(model)
    lo, hi = p.lo.copy(), p.hi.copy()
    lo[whole], hi[whole] = implied_lo[whole], implied_hi[whole]
    sides = _rounded_sides(p, whole)
    if (lo > hi).any() or (sides[0] > sides[1]).any():
        return None
    return replace(model, polyhedron=Polyhedron(p.matrix, *sides, lo, hi))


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
    step = divisors[pure]
    row_lo[pure] = step * np.ceil(row_lo[pure] / step - tolerances.INTEGRALITY)
    row_hi[pure] = step * np.floor(row_hi[pure] / step + tolerances.INTEGRALITY)
    return row_lo, row_hi


def without_objective(model: Model) -> Model:
    """The model that asks only whether there is a feasible point."""
    return (model if model.risks.has_limits else model.without_risks()).without_objective()
