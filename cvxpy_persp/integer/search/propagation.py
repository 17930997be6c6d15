"""Tightens a node's integer bounds from the rows of the variables that have changed."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import tolerances
from cvxpy_persp.integer.search.domain import LONGEST_REACH, Domain, restrict

_VISITS, _VISITS_EACH = 100, 4  # of rows in one call, and more for each row


@kernel
def propagate(d: Domain) -> bool:
    """Tighten integer bounds from the queued rows. False if some row cannot hold."""
    feasible, visits = True, 0
    while d.waiting > 0:
        i = d.queue[d.front]
        visits += 1
        # Wide integer ranges can shrink by one at a time for ever.
        if feasible and visits < _VISITS + _VISITS_EACH * d.m:
            feasible = _propagate_side(d, i, 1.0, d.row_hi[i])
            feasible = feasible and _propagate_side(d, i, -1.0, -d.row_lo[i])
        d.is_queued[i], d.front, d.waiting = 0, (d.front + 1) % d.m, d.waiting - 1
    return feasible


@kernel
def _propagate_side(d: Domain, i: int, sign: float, side: float) -> bool:
    """For sign * row <= side."""
    if side == math.inf:
        return True
    rows, least, terms, widest = d.rows, 0.0, _inexact(side), 0.0
    exact = 0.0
    d.work += 6 * (rows.start[i + 1] - rows.start[i])
    for at in range(rows.start[i], rows.start[i + 1]):
        j, value = rows.index[at], sign * rows.value[at]
        term = value * (d.lo[j] if value > 0 else d.hi[j])
        least, exact = (least + term, exact) if _inexact(term) else (least, exact + term)
        terms += _inexact(term)
        widest = max(widest, abs(value) * (d.hi[j] - d.lo[j]))
    if exact == -math.inf:
        return True
    slack = (side - exact) - least + tolerances.PRIMAL * terms + tolerances.NOUGHT
    if slack < 0:
        return False
    if widest > slack:
        for at in range(rows.start[i], rows.start[i + 1]):
            j, value = rows.index[at], sign * rows.value[at]
            reach = np.floor(slack / abs(value) + tolerances.INTEGRALITY)
            if d.is_integer[j] and reach < d.hi[j] - d.lo[j] and reach < LONGEST_REACH:
                if value > 0:
                    restrict(d, j, d.lo[j], d.lo[j] + reach)
                else:
                    restrict(d, j, d.hi[j] - reach, d.hi[j])
    return True


@kernel
def _inexact(term: float) -> float:
    """Its magnitude, unless it is whole: such terms add up exactly, however big an M they hold."""
    return 0.0 if term == np.rint(term) else abs(term)
