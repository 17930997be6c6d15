"""A sparse LU factorisation of the basis, with product-form updates.

`elimination.factorise` reorders the basis so that the column at position i is the one pivoted on
row i. Rows and positions are then the same thing, and solves work in place.
"""

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.linalg.compressed import Compressed, gather, scatter

MAX_UPDATES = 100
_COST_PER_ETA = 4  # of starting on an eta in a solve, beside its entries
# The first guess at the room for the factors: fill for each entry, and spare entries for each row.
_FILL, _SPARE = 4, 32


class LU(Record):
    size: int
    capacity: int  # entries in each of lower, upper and etas
    pivots: int
    pivot_row: Ints
    inverse_pivot: Floats
    upper: Compressed  # a line for each pivot
    lower: Compressed  # a line for each pivot that eliminates something
    lower_row: Ints
    lower_count: int
    etas: Compressed
    eta_row: Ints
    eta_inverse: Floats
    updates: int
    credit: int  # work that the updates may still cost before factorising again is cheaper
    # Scratch for factorising.
    owner: Ints  # the column pivoted on each row, or -1
    row_count: Ints
    column_count: Ints  # by variable: entries in unpivoted rows, or -1 if it awaits no pivot
    queue: Ints  # of column singletons
    queued: int
    first_lower: int  # the lines of `lower` before this one touch no column that is still waiting
    is_full: bool
    dense: Floats  # the column being eliminated
    pattern: Ints  # the rows of its entries
    count: int
    seen: Ints

    def __init__(self, size: int, variables: int, entries: int) -> None:
        super().__init__()
        self.size = size
        self.pivot_row, self.lower_row, self.owner, self.row_count = np.zeros((4, size), np.int64)
        self.queue, self.pattern, self.seen = np.zeros((3, size), np.int64)
        self.inverse_pivot, self.dense = np.zeros((2, size))
        self.column_count = np.full(variables, -1)
        self.eta_row = np.zeros(MAX_UPDATES, np.int64)
        self.eta_inverse = np.zeros(MAX_UPDATES)
        self.reserve(min(size * size, _FILL * entries) + _SPARE * (size + 1))

    def reserve(self, capacity: int) -> None:
        """Make room for this many entries. The factors are lost."""
        self.capacity = capacity
        self.lower, self.upper, self.etas = (
            Compressed(
                np.zeros(lines + 1, np.int64), np.empty(capacity, np.int64), np.empty(capacity)
            )
            for lines in (self.size, self.size, MAX_UPDATES)
        )


@kernel
def solve(lu: LU, vector: Floats) -> None:
    """vector <- inv(B) vector"""
    for line in range(lu.lower_count):
        value = vector[lu.lower_row[line]]
        if value != 0.0:
            scatter(lu.lower, line, -value, vector)
    for line in range(lu.size - 1, -1, -1):
        row = lu.pivot_row[line]
        if vector[row] != 0.0:
            vector[row] *= lu.inverse_pivot[line]
            scatter(lu.upper, line, -vector[row], vector)
    for line in range(lu.updates):
        row = lu.eta_row[line]
        if vector[row] != 0.0:
            vector[row] *= lu.eta_inverse[line]
            scatter(lu.etas, line, -vector[row], vector)


@kernel
def solve_transposed(lu: LU, vector: Floats) -> None:
    """vector <- inv(B') vector"""
    for line in range(lu.updates - 1, -1, -1):
        row = lu.eta_row[line]
        vector[row] = (vector[row] - gather(lu.etas, line, vector)) * lu.eta_inverse[line]
    for line in range(lu.size):
        row = lu.pivot_row[line]
        vector[row] = (vector[row] - gather(lu.upper, line, vector)) * lu.inverse_pivot[line]
    for line in range(lu.lower_count - 1, -1, -1):
        vector[lu.lower_row[line]] -= gather(lu.lower, line, vector)


@kernel
def replace_column(lu: LU, row: int, solved: Floats) -> None:
    """Put a new column a at this position, given inv(B) a."""
    end = lu.etas.start[lu.updates]
    for i in range(lu.size):
        if abs(solved[i]) > tolerances.DROP and i != row:
            lu.etas.index[end], lu.etas.value[end] = i, solved[i]
            end += 1
    lu.eta_row[lu.updates], lu.eta_inverse[lu.updates] = row, 1.0 / solved[row]
    lu.updates += 1
    lu.etas.start[lu.updates] = end
    lu.credit -= end + _COST_PER_ETA * lu.updates
    if lu.updates == MAX_UPDATES or end + lu.size > lu.capacity:
        lu.credit = -1


@kernel
def entries(lu: LU) -> int:
    """Roughly the work of one solve."""
    stored = lu.lower.start[lu.lower_count] + lu.upper.start[lu.pivots]
    return 2 * lu.size + stored + lu.etas.start[lu.updates]
