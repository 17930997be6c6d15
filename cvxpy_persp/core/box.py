"""The bounds on a program's variables, with those that are written as rows."""

import numpy as np

from cvxpy_persp.core.affine import Block
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.program import Program


def box_of(program: Program, x: Floats | None = None) -> tuple[Floats, Floats]:
    """The integers are constants, at their values in x."""
    rows, flat = (
        program.rows,
        program.rows.map.with_blocks_if(lambda block: x is None and _is_wide(block)),
    )
    row, column, a = flat.rows, flat.columns, flat.values
    lo, hi, held = rows.lo.copy(), rows.hi.copy(), np.zeros(len(program.c))
    integer = rows.integer if x is not None else rows.integer[:0]
    lo[integer] = hi[integer] = held[integer] = (held if x is None else x)[integer]
    is_free = ~np.isin(column, integer) & (a != 0)
    row, column, a, constants = row[is_free], column[is_free], a[is_free], rows.map.at(held)
    is_bound = (np.bincount(row)[row] == 1) & ~program.is_term[column]
    for block in flat.blocks:
        is_bound &= ~np.isin(row, block.rows)
    for end, tighten, is_own in ((hi, np.minimum, a > 0), (lo, np.maximum, a < 0)):
        at = is_bound & (is_own | rows.is_equality[row])
        tighten.at(end, column[at], 0.0 - constants[row[at]] / a[at])
    return lo, hi


def _is_wide(block: Block) -> bool:
    """Whether it has no row that is a bound."""
    return bool(len(block.columns) > 1 and block.matrix[:, :2].all())
