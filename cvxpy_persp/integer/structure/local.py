"""One block as a small dense system, and regions of it.

Its constraints are its columns' bounds and then its own rows. A region gives each constraint a
lower and an upper side, and is one row of a stack. Integer columns come first, so that a big M
cancels exactly before anything is added to it.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.structure.blocks import MOST_COLUMNS

WIDTH = MOST_COLUMNS  # of a line of any matrix here
MOST_LINES = 128  # constraints and squares together
MOST_REGIONS = 512
CANCELLED = 1e-11  # of its terms: such a sum is zero
NONE = -1


class Local(Record):
    columns: int
    constraints: int
    squares: int  # their lines follow the constraints'
    column: Ints  # the model's
    is_integer: Ints
    is_curved: Ints  # it has a square or a power, or is whole
    matrix: Floats
    lo: Floats  # MOST_LINES for each region
    hi: Floats
    # The equations of a region, solved:  x[pivot[i]] = right[i] - echelon[i]'x.
    rank: int
    echelon: Floats
    right: Floats
    noise: Floats  # in each right side
    pivot: Ints
    is_free: Ints
    origin: Floats
    direction: Floats

    def __init__(self) -> None:
        super().__init__()
        self.column, self.is_integer, self.is_curved = np.zeros((3, WIDTH), np.int64)
        self.pivot, self.is_free = np.zeros((2, WIDTH + 1), np.int64)
        self.matrix, self.echelon = np.zeros(MOST_LINES * WIDTH), np.zeros((WIDTH + 1) * WIDTH)
        self.lo, self.hi = np.empty((2, MOST_REGIONS * MOST_LINES))
        self.right, self.noise, self.origin, self.direction = np.zeros((4, WIDTH + 1))


@kernel
def copy_region(b: Local, source: int, target: int) -> None:
    for c in range(b.constraints):
        b.lo[target * MOST_LINES + c] = b.lo[source * MOST_LINES + c]
        b.hi[target * MOST_LINES + c] = b.hi[source * MOST_LINES + c]


@kernel
def rate(b: Local, line: int, direction: Floats) -> float:
    total = terms = 0.0
    for j in range(b.columns):
        term = b.matrix[line * WIDTH + j] * direction[j]
        total, terms = total + term, terms + abs(term)
    return total if abs(total) > CANCELLED * terms else 0.0


@kernel
def simplify(b: Local, region: int) -> bool:
    """Turn rows into bounds where that loses nothing. False if the region is empty."""
    at, has_changed = region * MOST_LINES, True
    while has_changed:
        has_changed = False
        for c in range(b.columns, b.constraints):
            if b.lo[at + c] > -math.inf or b.hi[at + c] < math.inf:
                if not _simplify_row(b, at, c):
                    return False
                has_changed = has_changed or (b.lo[at + c] == -math.inf == -b.hi[at + c])
    return True


@kernel
def _simplify_row(b: Local, at: int, c: int) -> bool:
    lo, hi, noise, free, last = b.lo[at + c], b.hi[at + c], 0.0, 0, NONE
    least = most = least_noise = most_noise = 0.0  # terms may cancel, and their noise does not
    for j in range(b.columns):
        a, low, high = b.matrix[c * WIDTH + j], b.lo[at + j], b.hi[at + j]
        if a != 0.0 and low == high:
            lo, hi, noise = lo - a * low, hi - a * low, noise + _noise(a * low)
        elif a != 0.0:
            free, last = free + 1, j
            first, end = min(a * low, a * high), max(a * low, a * high)
            least, least_noise = least + first, least_noise + _noise(first)
            most, most_noise = most + end, most_noise + _noise(end)
    above, below = least - hi, lo - most  # NaN where both are infinite, which passes no test
    if above > noise + _noise(hi) + least_noise or below > noise + _noise(lo) + most_noise:
        return False
    if free == 1:
        a = b.matrix[c * WIDTH + last]
        if not narrow(b, at, last, min(lo / a, hi / a), max(lo / a, hi / a), noise / abs(a)):
            return False
    elif above >= 0.0 or below >= 0.0:  # only one corner of the box meets the row
        corner = least if above >= 0.0 else most
        for j in range(b.columns):
            a = b.matrix[c * WIDTH + j] if above >= 0.0 else -b.matrix[c * WIDTH + j]
            # A term that is lost in the row's rounding is held nowhere.
            is_lost = abs(a) * (b.hi[at + j] - b.lo[at + j]) <= tolerances.EPSILON * abs(corner)
            if a != 0.0 and (b.is_integer[j] or not is_lost):
                b.lo[at + j] = b.hi[at + j] = b.lo[at + j] if a > 0.0 else b.hi[at + j]
    elif least < lo or most > hi:
        return True
    b.lo[at + c], b.hi[at + c] = -math.inf, math.inf
    return True


@kernel
def _noise(term: float) -> float:
    """How far a row may be off on account of this term. Whole numbers are exact."""
    return 0.0 if term == np.rint(term) else tolerances.PRIMAL * abs(term)


@kernel
def narrow(b: Local, at: int, j: int, lo: float, hi: float, noise: float) -> bool:
    """Intersect a column's range with another. Ends that differ by noise are one point."""
    if b.is_integer[j]:
        lo = np.ceil(lo - min(noise, 0.5) - tolerances.INTEGRALITY)
        hi = np.floor(hi + min(noise, 0.5) + tolerances.INTEGRALITY)
        b.lo[at + j], b.hi[at + j] = max(lo, b.lo[at + j]), min(hi, b.hi[at + j])
        return b.lo[at + j] <= b.hi[at + j]
    # Later rows have only the bound's own size to judge its noise by, and zero has none.
    lo, hi = 0.0 if 0.0 < lo <= noise else lo, 0.0 if -noise <= hi < 0.0 else hi
    low, high = max(lo, b.lo[at + j]), min(hi, b.hi[at + j])
    if low - high > noise + tolerances.PRIMAL * abs(high) + tolerances.NOUGHT:
        return False
    if high - low < tolerances.ROUNDING * abs(high) or high < low:
        low = high = high if high == b.hi[at + j] else low
    b.lo[at + j], b.hi[at + j] = low, high
    return True


@kernel
def solve_equations(b: Local, region: int) -> int:
    """Eliminate the region's equations. Returns its dimension, or NONE if they conflict."""
    at, b.rank, dimension = region * MOST_LINES, 0, 0
    for j in range(b.columns):
        b.is_free[j] = b.lo[at + j] < b.hi[at + j]
        b.origin[j] = 0.0 if b.is_free[j] else b.lo[at + j]
        dimension += b.is_free[j]
    for c in range(b.columns, b.constraints):
        if b.lo[at + c] == b.hi[at + c] and not add_equation(b, at, c, b.lo[at + c]):
            if abs(b.right[b.rank]) > b.noise[b.rank] + tolerances.NOUGHT:
                return NONE
    for i in range(b.rank):
        b.origin[b.pivot[i]] = b.right[i]
    return dimension - b.rank


@kernel
def add_equation(b: Local, at: int, line: int, side: float) -> bool:
    """A step of Gauss and Jordan's elimination. False if the line depends on the earlier ones."""
    new, row, noise, pivot = b.rank, b.rank * WIDTH, 0.0, NONE
    for j in range(b.columns):
        a = b.echelon[row + j] = b.matrix[line * WIDTH + j]
        if b.lo[at + j] == b.hi[at + j]:
            side, noise = side - a * b.lo[at + j], noise + _noise(a * b.lo[at + j])
            b.echelon[row + j] = 0.0
    b.right[new], b.noise[new] = side, noise + _noise(side)
    for i in range(new):
        _subtract(b, new, i)
    for j in range(b.columns):  # curved columns are left free if they can be
        if b.echelon[row + j] != 0.0 and (
            pivot == NONE or b.is_curved[pivot] or not b.is_curved[j]
        ):
            pivot = j
    if pivot == NONE:
        return False
    scale = 1.0 / b.echelon[row + pivot]
    for j in range(b.columns):
        b.echelon[row + j] *= scale
    b.right[new], b.noise[new] = b.right[new] * scale, b.noise[new] * abs(scale)
    b.echelon[row + pivot], b.pivot[new], b.is_free[pivot], b.rank = 1.0, pivot, 0, new + 1
    for i in range(new):
        _subtract(b, i, new)
    return True


@kernel
def _subtract(b: Local, target: int, source: int) -> None:
    factor = b.echelon[target * WIDTH + b.pivot[source]]
    for j in range(b.columns if factor != 0.0 else 0):
        before = b.echelon[target * WIDTH + j]
        after = before - factor * b.echelon[source * WIDTH + j]
        b.echelon[target * WIDTH + j] = after if abs(after) > CANCELLED * abs(before) else 0.0
    b.right[target] -= factor * b.right[source]
    b.noise[target] += abs(factor) * b.noise[source]


@kernel
def set_direction(b: Local) -> int:
    """The step that keeps the equations and moves the first free column by 1. Returns that."""
    lead = NONE
    for j in range(b.columns):
        b.direction[j] = 0.0
        if b.is_free[j] and lead == NONE:
            lead, b.direction[j] = j, 1.0
    for i in range(b.rank if lead != NONE else 0):
        b.direction[b.pivot[i]] = -b.echelon[i * WIDTH + lead]
    return lead


@kernel
def segment(b: Local, region: int) -> tuple[bool, float, float]:
    """Whether origin + t direction meets the region, and from which t to which."""
    at, first, last, first_noise, last_noise = region * MOST_LINES, -math.inf, math.inf, 0.0, 0.0
    for c in range(b.constraints):
        lo, hi, noise = b.lo[at + c], b.hi[at + c], tolerances.NOUGHT
        if lo == hi or (lo == -math.inf and hi == math.inf):
            continue
        for j in range(b.columns):
            term = b.matrix[c * WIDTH + j] * b.origin[j]
            lo, hi, noise = lo - term, hi - term, noise + _noise(term)
        for i in range(b.rank):  # the origin may itself be what is left of terms that cancel
            noise += abs(b.matrix[c * WIDTH + b.pivot[i]]) * b.noise[i]
        speed = rate(b, c, b.direction)
        if speed == 0.0:
            if lo > noise or hi < -noise:
                return False, 0.0, 0.0
            continue
        if min(lo / speed, hi / speed) > first:
            first, first_noise = min(lo / speed, hi / speed), noise / abs(speed)
        if max(lo / speed, hi / speed) < last:
            last, last_noise = max(lo / speed, hi / speed), noise / abs(speed)
    is_empty = first - last > first_noise + last_noise + tolerances.PRIMAL * abs(last)
    # As in `narrow`: an end of 1e-17 must not contradict a long row that asks for zero.
    first = 0.0 if 0.0 < first <= first_noise else first
    last = 0.0 if -last_noise <= last < 0.0 else last
    return not is_empty, min(first, last), last
