"""A sparse LU factorisation of the basis, with product-form updates.

Factorising reorders the basis so that the column at position i is the one pivoted on row i. Rows
and positions are then the same thing, and solves work in place.
"""

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.linalg.compressed import Compressed, gather, scatter

MAX_UPDATES = 100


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
    queue: Ints
    pattern: Ints
    seen: Ints
    dense: Floats

    def __init__(self, size: int, variables: int, entries: int) -> None:
        super().__init__()
        self.size = size
        self.pivot_row, self.lower_row, self.owner, self.row_count = np.zeros((4, size), np.int64)
        self.queue, self.pattern, self.seen = np.zeros((3, size), np.int64)
        self.inverse_pivot, self.dense = np.zeros((2, size))
        self.column_count = np.full(variables, -1)
        self.eta_row = np.zeros(MAX_UPDATES, np.int64)
        self.eta_inverse = np.zeros(MAX_UPDATES)
        self.reserve(min(size * size, 4 * entries) + 32 * size + 32)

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
def factorise(lu: LU, columns: Compressed, rows: Compressed, basis: Ints, first_slack: int) -> int:
    """Factorise and reorder the basis, with slacks in place of dependent columns.

    Returns how many columns were replaced, or -1 if the factors do not fit.
    """
    m = lu.size
    lu.pivots = lu.lower_count = lu.updates = 0
    for i in range(m):
        lu.owner[i] = -1
        lu.row_count[i] = 0
    for i in range(m):
        j = basis[i]
        lu.column_count[j] = columns.start[j + 1] - columns.start[j]
        for at in range(columns.start[j], columns.start[j + 1]):
            lu.row_count[columns.index[at]] += 1

    # Singletons cause no fill, and are most of a typical basis: first columns, then rows. What is
    # left is the nucleus, where the shortest column goes next.
    waiting = 0
    for i in range(m):
        if lu.column_count[basis[i]] == 1:
            lu.queue[waiting] = basis[i]
            waiting += 1
    next_row, remaining, first_lower, work = 0, m, 0, 0
    while True:
        j, row = -1, -1
        if waiting > 0:
            waiting -= 1
            j = lu.queue[waiting]
        elif next_row < m:
            row = _singleton_row(lu, next_row)
            next_row = row + 1
            if row >= m:
                continue
            for at in range(rows.start[row], rows.start[row + 1]):
                if lu.column_count[rows.index[at]] >= 0:
                    j = rows.index[at]
        else:
            # Move the columns still waiting to the front, so that the scan shrinks.
            i = 0
            while i < remaining:
                count = lu.column_count[basis[i]]
                if count < 0:
                    remaining -= 1
                    basis[i], basis[remaining] = basis[remaining], basis[i]
                    continue
                if j < 0 or count < lu.column_count[j]:
                    j = basis[i]
                i += 1
            work += remaining
            if j < 0:
                break
        if max(lu.lower.start[lu.lower_count], lu.upper.start[lu.pivots]) + m > lu.capacity:
            for i in range(m):
                lu.column_count[basis[i]] = -1
            return -1
        in_nucleus = remaining < m or (row < 0 and next_row >= m)
        row = _eliminate(lu, columns, j, row, first_lower)
        if not in_nucleus:
            first_lower = lu.lower_count  # a singleton's multipliers touch no later column
        if row >= 0:
            for at in range(rows.start[row], rows.start[row + 1]):
                other = rows.index[at]
                if lu.column_count[other] > 0:
                    lu.column_count[other] -= 1
                    if lu.column_count[other] == 1 and next_row == 0:
                        lu.queue[waiting] = other
                        waiting += 1
        if next_row > 0 and not in_nucleus:
            # Removing a column can make a singleton of a row that the scan has passed.
            for at in range(columns.start[j], columns.start[j + 1]):
                i = columns.index[at]
                if i < next_row and lu.owner[i] < 0 and lu.row_count[i] == 1:
                    next_row = i

    replaced = m - lu.pivots
    for i in range(m):
        if lu.owner[i] < 0:
            lu.owner[i] = first_slack + i
            lu.pivot_row[lu.pivots] = i
            lu.inverse_pivot[lu.pivots] = -1.0
            lu.upper.start[lu.pivots + 1] = lu.upper.start[lu.pivots]
            lu.pivots += 1
        basis[i] = lu.owner[i]
    lu.credit = 200 + work + 12 * entries(lu)
    return replaced


@kernel
def _singleton_row(lu: LU, row: int) -> int:
    while row < lu.size and (lu.owner[row] >= 0 or lu.row_count[row] != 1):
        row += 1
    return row


@kernel
def _eliminate(lu: LU, columns: Compressed, j: int, row: int, first_lower: int) -> int:
    """Pivot column j on the given row, or on the best if that is -1. Returns -1 if dependent."""
    dense, pattern, seen, lower, upper = lu.dense, lu.pattern, lu.seen, lu.lower, lu.upper
    count, original = 0, 0.0
    lu.column_count[j] = -1
    for at in range(columns.start[j], columns.start[j + 1]):
        i = columns.index[at]
        dense[i], seen[i], pattern[count] = columns.value[at], 1, i
        original = max(original, abs(dense[i]))
        lu.row_count[i] -= 1
        count += 1
    for line in range(first_lower, lu.lower_count):
        factor = dense[lu.lower_row[line]]
        if factor != 0.0:
            for at in range(lower.start[line], lower.start[line + 1]):
                i = lower.index[at]
                dense[i] -= factor * lower.value[at]
                if seen[i] == 0:
                    seen[i], pattern[count] = 1, i
                    count += 1

    if row < 0:
        biggest = 0.0
        for at in range(count):
            if lu.owner[pattern[at]] < 0:
                biggest = max(biggest, abs(dense[pattern[at]]))
        best = 0.0
        for at in range(count):
            i = pattern[at]
            if lu.owner[i] < 0 and abs(dense[i]) >= tolerances.LU_THRESHOLD * biggest:
                merit = abs(dense[i]) / (1.0 + lu.row_count[i]) ** 2
                if merit > best:
                    row, best = i, merit
    if row >= 0 and abs(dense[row]) <= tolerances.LU_SINGULAR * original:
        row = -1

    inverse = 1.0 / dense[row] if row >= 0 else 0.0
    lower_end, upper_end = lower.start[lu.lower_count], upper.start[lu.pivots]
    for at in range(count):
        i = pattern[at]
        value = dense[i]
        dense[i], seen[i] = 0.0, 0
        if i == row or abs(value) <= 1e-17 * original:
            continue
        if lu.owner[i] >= 0:
            upper.index[upper_end], upper.value[upper_end] = i, value
            upper_end += 1
        else:
            lower.index[lower_end], lower.value[lower_end] = i, value * inverse
            lower_end += 1
    if row >= 0:
        lu.owner[row] = j
        lu.pivot_row[lu.pivots], lu.inverse_pivot[lu.pivots] = row, inverse
        lu.pivots += 1
        upper.start[lu.pivots] = upper_end
        if lower_end > lower.start[lu.lower_count]:
            lu.lower_row[lu.lower_count] = row
            lu.lower_count += 1
            lower.start[lu.lower_count] = lower_end
    return row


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
    lu.credit -= end + 4 * lu.updates
    if lu.updates == MAX_UPDATES or end + lu.size > lu.capacity:
        lu.credit = -1


@kernel
def entries(lu: LU) -> int:
    """Roughly the work of one solve."""
    stored = lu.lower.start[lu.lower_count] + lu.upper.start[lu.pivots]
    return 2 * lu.size + stored + lu.etas.start[lu.updates]
