"""Left-looking Gaussian elimination, which computes the LU factors of a basis.

Singletons cause no fill, and are most of a typical basis: first columns, then rows. What is left
is the nucleus, where the shortest column goes next.
"""

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Ints
from cvxpy_persp.linalg.compressed import Compressed
from cvxpy_persp.linalg.lu import LU, entries

# An entry this small beside its column is below the rounding of every sum that it would join.
_NEGLIGIBLE = 1e-17
# The work of factorising, in the units of a solve's: a fixed part, and a multiple of the entries.
_FIXED_COST, _COST_PER_ENTRY = 200, 12


@kernel
def factorise(lu: LU, columns: Compressed, rows: Compressed, basis: Ints, first_slack: int) -> int:
    """Factorise and reorder the basis, with slacks in place of dependent columns.

    Returns how many columns were replaced, or -1 if the factors do not fit.
    """
    _count_entries(lu, columns, basis)
    _pivot_column_singletons(lu, columns, rows)
    _pivot_row_singletons(lu, columns, rows)
    work = _pivot_nucleus(lu, columns, rows, basis)
    if lu.is_full:
        for i in range(lu.size):
            lu.column_count[basis[i]] = -1
        return -1
    replaced = lu.size - lu.pivots
    _complete_with_slacks(lu, basis, first_slack)
    lu.credit = _FIXED_COST + work + _COST_PER_ENTRY * entries(lu)
    return replaced


@kernel
def _count_entries(lu: LU, columns: Compressed, basis: Ints) -> None:
    lu.pivots = lu.lower_count = lu.updates = lu.queued = lu.first_lower = 0
    lu.is_full = False
    for i in range(lu.size):
        lu.owner[i] = -1
        lu.row_count[i] = 0
    for i in range(lu.size):
        j = basis[i]
        lu.column_count[j] = columns.start[j + 1] - columns.start[j]
        for at in range(columns.start[j], columns.start[j + 1]):
            lu.row_count[columns.index[at]] += 1
        if lu.column_count[j] == 1:
            lu.queue[lu.queued] = j
            lu.queued += 1


@kernel
def _pivot_column_singletons(lu: LU, columns: Compressed, rows: Compressed) -> None:
    while lu.queued > 0 and not lu.is_full:
        lu.queued -= 1
        _pivot(lu, columns, rows, lu.queue[lu.queued], -1)


@kernel
def _pivot_row_singletons(lu: LU, columns: Compressed, rows: Compressed) -> None:
    row = 0
    while row < lu.size and not lu.is_full:
        following = row + 1
        if _is_singleton_row(lu, row):
            j = -1
            for at in range(rows.start[row], rows.start[row + 1]):
                if lu.column_count[rows.index[at]] >= 0:
                    j = rows.index[at]
            _pivot(lu, columns, rows, j, row)
            lu.first_lower = lu.lower_count
            # Removing a column can make a singleton of a row that the scan has passed.
            for at in range(columns.start[j], columns.start[j + 1]):
                if columns.index[at] < following and _is_singleton_row(lu, columns.index[at]):
                    following = columns.index[at]
        row = following


@kernel
def _is_singleton_row(lu: LU, row: int) -> bool:
    return lu.owner[row] < 0 and lu.row_count[row] == 1


@kernel
def _pivot_nucleus(lu: LU, columns: Compressed, rows: Compressed, basis: Ints) -> int:
    """Returns the work of finding the shortest columns."""
    remaining, work = lu.size, 0
    while not lu.is_full:
        # Columns that are done move to the back, so that the scan shrinks.
        shortest, i = -1, 0
        while i < remaining:
            count = lu.column_count[basis[i]]
            if count < 0:
                remaining -= 1
                basis[i], basis[remaining] = basis[remaining], basis[i]
                continue
            if shortest < 0 or count < lu.column_count[shortest]:
                shortest = basis[i]
            i += 1
        work += remaining
        if shortest < 0:
            break
        _pivot(lu, columns, rows, shortest, -1)
    return work


@kernel
def _complete_with_slacks(lu: LU, basis: Ints, first_slack: int) -> None:
    for i in range(lu.size):
        if lu.owner[i] < 0:
            lu.owner[i] = first_slack + i
            lu.pivot_row[lu.pivots] = i
            lu.inverse_pivot[lu.pivots] = -1.0
            lu.upper.start[lu.pivots + 1] = lu.upper.start[lu.pivots]
            lu.pivots += 1
        basis[i] = lu.owner[i]


@kernel
def _pivot(lu: LU, columns: Compressed, rows: Compressed, j: int, row: int) -> None:
    """Pivot column j on the given row, or on the best if that is -1. A dependent one is dropped."""
    if max(lu.lower.start[lu.lower_count], lu.upper.start[lu.pivots]) + lu.size > lu.capacity:
        lu.is_full = True
        return
    size = _load_column(lu, columns, j)
    if row < 0:
        row = _choose_row(lu)
    if row >= 0 and abs(lu.dense[row]) <= tolerances.LU_SINGULAR * size:
        row = -1
    _store_column(lu, row, _NEGLIGIBLE * size)
    if row >= 0:
        lu.owner[row] = j
        for at in range(rows.start[row], rows.start[row + 1]):
            other = rows.index[at]
            if lu.column_count[other] > 0:
                lu.column_count[other] -= 1
                if lu.column_count[other] == 1:
                    lu.queue[lu.queued] = other
                    lu.queued += 1


@kernel
def _load_column(lu: LU, columns: Compressed, j: int) -> float:
    """dense = inv(L) a_j. Returns the largest entry of a_j."""
    dense, pattern, seen, lower = lu.dense, lu.pattern, lu.seen, lu.lower
    count, size = 0, 0.0
    lu.column_count[j] = -1
    for at in range(columns.start[j], columns.start[j + 1]):
        i = columns.index[at]
        dense[i], seen[i], pattern[count] = columns.value[at], 1, i
        size = max(size, abs(dense[i]))
        lu.row_count[i] -= 1
        count += 1
    for line in range(lu.first_lower, lu.lower_count):
        factor = dense[lu.lower_row[line]]
        if factor != 0.0:
            for at in range(lower.start[line], lower.start[line + 1]):
                i = lower.index[at]
                dense[i] -= factor * lower.value[at]
                if seen[i] == 0:
                    seen[i], pattern[count] = 1, i
                    count += 1
    lu.count = count
    return size


@kernel
def _choose_row(lu: LU) -> int:
    """Among the entries that are large enough to be stable, one in a short row."""
    biggest = 0.0
    for at in range(lu.count):
        if lu.owner[lu.pattern[at]] < 0:
            biggest = max(biggest, abs(lu.dense[lu.pattern[at]]))
    row, best = -1, 0.0
    for at in range(lu.count):
        i = lu.pattern[at]
        if lu.owner[i] < 0 and abs(lu.dense[i]) >= tolerances.LU_THRESHOLD * biggest:
            merit = abs(lu.dense[i]) / (1.0 + lu.row_count[i]) ** 2
            if merit > best:
                row, best = i, merit
    return row


@kernel
def _store_column(lu: LU, row: int, negligible: float) -> None:
    """Move `dense` into the factors, or just clear it if there is no pivot row."""
    dense, lower, upper = lu.dense, lu.lower, lu.upper
    inverse = 1.0 / dense[row] if row >= 0 else 0.0
    lower_end, upper_end = lower.start[lu.lower_count], upper.start[lu.pivots]
    for at in range(lu.count):
        i = lu.pattern[at]
        value = dense[i]
        dense[i], lu.seen[i] = 0.0, 0
        if i == row or abs(value) <= negligible:
            continue
        if lu.owner[i] >= 0:
            upper.index[upper_end], upper.value[upper_end] = i, value
            upper_end += 1
        else:
            lower.index[lower_end], lower.value[lower_end] = i, value * inverse
            lower_end += 1
    if row >= 0:
        lu.pivot_row[lu.pivots], lu.inverse_pivot[lu.pivots] = row, inverse
        lu.pivots += 1
        upper.start[lu.pivots] = upper_end
        if lower_end > lower.start[lu.lower_count]:
            lu.lower_row[lu.lower_count] = row
            lu.lower_count += 1
            lower.start[lu.lower_count] = lower_end
