"""Lists the segments of a block that hold an optimum of it, whatever the prices are.

1. Each value of the binaries, and each side of each kink, gives a polyhedron.
2. Some directions can only help: they move no risk, and raise no cost and no long row. At some
   optimum each of them runs into a constraint, so only the faces where it does are kept. That
   lowers an epigraph variable, nets a purchase against a sale, and sells the cheapest lot first.
3. Along a direction that moves nothing curved the objective is linear, so one of its two ends is
   optimal. That cuts what is left down to segments.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.structure import local
from cvxpy_persp.integer.structure.local import (
    CANCELLED,
    MOST_LINES,
    MOST_REGIONS,
    NONE,
    WIDTH,
    Local,
)
from cvxpy_persp.integer.structure.usage import Usage, add_column, add_term, forget, term_side

MOST_SEGMENTS = 256
_MOST_FACES = 20_000  # that are looked at for one block
_MOST_DIRECTIONS = WIDTH * WIDTH


class Faces(Record):
    local: Local
    usage: Usage
    visits: int
    # Helpful directions, as  e[first] * first_step + e[second] * second_step.
    directions: int
    first: Ints
    second: Ints
    first_step: Floats
    second_step: Floats
    next_direction: Ints  # for each region on the stack
    # The result:  origin + t direction  for t from lo to hi, where t is the lead column's value.
    count: int
    origin: Floats
    direction: Floats
    has_gone: Ints
    lead: Ints  # or NONE for a point
    lo: Floats
    hi: Floats

    def __init__(self, usage: Usage) -> None:
        super().__init__()
        self.local, self.usage = Local(), usage
        self.first, self.second = np.zeros((2, _MOST_DIRECTIONS), np.int64)
        self.first_step, self.second_step = np.zeros((2, _MOST_DIRECTIONS))
        self.next_direction = np.zeros(MOST_REGIONS, np.int64)
        self.origin, self.direction = np.empty((2, MOST_SEGMENTS * WIDTH))
        self.lo, self.hi = np.zeros((2, MOST_SEGMENTS))
        self.lead, self.has_gone = np.zeros((2, MOST_SEGMENTS), np.int64)


@kernel
def list_segments(f: Faces) -> bool:
    """From region 0. False if the block is too tangled."""
    b, top = f.local, 0
    f.count = f.visits = 0
    while top >= 0:
        if not local.simplify(b, top):
            top -= 1
        elif _split(f, top):
            top += 1
        elif _list_faces(f, top):
            top -= 1
        else:
            return False
        if top + 1 >= MOST_REGIONS:
            return False
    return True


@kernel
def _split(f: Faces, region: int) -> bool:
    """At a binary or a kink, into this region and the next. False if there is none inside."""
    b, u, at = f.local, f.usage, region * MOST_LINES
    for j in range(b.columns):
        lo, hi, point = b.lo[at + j], b.hi[at + j], math.nan
        if b.is_integer[j] and hi - lo == 1.0:
            point = lo + 0.5
        for h in range(u.first_term[b.column[j]], u.first_term[b.column[j] + 1]):
            margin = tolerances.ROUNDING * abs(u.point[h])
            if lo + margin < u.point[h] < hi - margin:
                point = u.point[h]
        if lo < point:
            local.copy_region(b, region, region + 1)
            b.lo[at + j] = np.ceil(point) if b.is_integer[j] else point
            b.hi[at + MOST_LINES + j] = np.floor(point) if b.is_integer[j] else point
            return True
    return False


@kernel
def _list_faces(f: Faces, whole: int) -> bool:
    """Of the polyhedron in this region, depth first on the stack above it."""
    b, top = f.local, whole + 1
    f.directions = 0
    if b.columns > 1 and local.solve_equations(b, whole) > 0:
        _list_directions(f, whole)
    local.copy_region(b, whole, top)
    f.next_direction[top] = 0
    while top > whole:
        f.visits += 1
        if f.visits > _MOST_FACES or top + 2 * b.constraints >= MOST_REGIONS:
            return False
        k = f.next_direction[top]
        while k < f.directions and _is_blocked(f, whole, top, k):
            k += 1
        if k < f.directions:
            end = _add_blocked_faces(f, whole, top, top + 1, 1.0, k + 1)
            if end == NONE:  # nothing stops it, so it tells nothing
                f.next_direction[top] = k + 1
                continue
        else:
            end = _reduce(f, whole, top)
        if end == NONE:
            return False
        if end > top + 1:  # the last face takes its parent's place
            local.copy_region(b, end - 1, top)
            f.next_direction[top] = f.next_direction[end - 1]
        top = end - 2
    return True


@kernel
def _reduce(f: Faces, whole: int, top: int) -> int:
    """Keep a segment, or add both ends of a straight direction. Returns the stack's end."""
    b, dimension = f.local, local.solve_equations(f.local, top)
    if dimension <= 1:
        return top + 1 if dimension == NONE or _keep(f, top) else NONE
    for line in range(b.constraints + b.squares):
        if line >= b.constraints or (line < b.columns and _bends(f, line)):
            local.add_equation(b, top * MOST_LINES, line, 0.0)
    if local.set_direction(b) == NONE:
        return NONE
    end = _add_blocked_faces(f, whole, top, top + 1, 1.0, f.directions)
    return NONE if end == NONE else _add_blocked_faces(f, whole, top, end, -1.0, f.directions)


@kernel
def _bends(f: Faces, j: int) -> bool:
    return f.local.is_integer[j] == 1 or f.usage.has_power[f.local.column[j]] == 1


@kernel
def _side_ahead(b: Local, whole: int, c: int, sign: float) -> float:
    """The side of the polyhedron's constraint c that the direction moves towards, or infinity."""
    speed = sign * local.rate(b, c, b.direction)
    if speed == 0.0:
        return math.inf
    return b.hi[whole * MOST_LINES + c] if speed > 0.0 else b.lo[whole * MOST_LINES + c]


@kernel
def _is_blocked(f: Faces, whole: int, face: int, k: int) -> bool:
    """Whether direction k, which becomes the current one, runs into a constraint of the face."""
    b, at = f.local, face * MOST_LINES
    for j in range(b.columns):
        b.direction[j] = 0.0
    b.direction[f.second[k]], b.direction[f.first[k]] = f.second_step[k], f.first_step[k]
    for c in range(b.constraints):
        if b.lo[at + c] == b.hi[at + c] and b.lo[at + c] == _side_ahead(b, whole, c, 1.0):
            return True
    return False


@kernel
def _add_blocked_faces(f: Faces, whole: int, face: int, end: int, sign: float, after: int) -> int:
    """One for each constraint that can stop the direction. NONE if there is none at all."""
    b, can_stop = f.local, False
    for c in range(b.constraints):
        side = _side_ahead(b, whole, c, sign)
        can_stop = can_stop or abs(side) < math.inf
        if abs(side) < math.inf and b.lo[face * MOST_LINES + c] < b.hi[face * MOST_LINES + c]:
            local.copy_region(b, face, end)
            b.lo[end * MOST_LINES + c] = b.hi[end * MOST_LINES + c] = side
            f.next_direction[end], end = after, end + 1
    return end if can_stop else NONE


@kernel
def _list_directions(f: Faces, whole: int) -> None:
    """Those of one or two continuous columns that can only help."""
    b, at = f.local, whole * MOST_LINES
    for i in range(b.columns):
        if b.is_integer[i] or b.lo[at + i] == b.hi[at + i]:
            continue
        if _cancelling_step(f, at, i, i) == 0.0:
            _keep_if_helpful(f, at, i, i, 1.0)
            continue
        for j in range(i + 1, b.columns):
            if not b.is_integer[j] and b.lo[at + j] < b.hi[at + j]:
                step = _cancelling_step(f, at, i, j)
                if abs(step) < math.inf:
                    _keep_if_helpful(f, at, i, j, step)


@kernel
def _cancelling_step(f: Faces, at: int, i: int, j: int) -> float:
    """The step in column j that undoes a unit step in i on every equation, risk and two-sided row.

    It is infinite if there is none, and 0 if there is nothing to undo.
    """
    b, u, step = f.local, f.usage, 0.0
    for line in range(b.columns - u.fingerprints, b.constraints + b.squares):
        of_i, of_j = 0.0, 0.0
        if line < b.columns:
            first = (b.columns - 1 - line) * u.n
            of_i, of_j = u.fingerprint[first + b.column[i]], u.fingerprint[first + b.column[j]]
        elif line >= b.constraints or b.lo[at + line] == b.hi[at + line]:
            of_i, of_j = b.matrix[line * WIDTH + i], b.matrix[line * WIDTH + j]
        if step == 0.0 and of_i != 0.0 and of_j != 0.0:
            step = -of_i / of_j
        if abs(of_i + step * of_j) > CANCELLED * abs(of_i) or (of_i == 0.0) != (of_j == 0.0):
            return math.inf
    return step


@kernel
def _keep_if_helpful(f: Faces, at: int, i: int, j: int, step: float) -> None:
    """The direction e_i + step e_j, or e_i if j is i, or else its opposite."""
    b, u = f.local, f.usage
    rises = falls = False
    for k in range(1 if i == j else 2):
        own, speed = (j, step) if k else (i, 1.0)
        column = b.column[own]
        add_column(u, column, 0.0, speed)
        if u.has_smooth_term[column] and speed != 0.0:
            rises = falls = True
        for h in range(u.first_term[column], u.first_term[column + 1]):
            slope = speed * term_side(u, h, b.lo[at + own], b.hi[at + own])
            if u.power[h] == 1.0:
                add_term(u, h, 0.0, slope, 0.0)
            else:  # its size is not known, so it must help by itself
                rises, falls = rises or slope > 0.0, falls or slope < 0.0
    for k in range(u.count):
        harm = u.sum[4 * k + 1] * u.harm[u.feature[k]]
        rises, falls = rises or harm > 0.0, falls or harm < 0.0
    forget(u)
    if not (rises and falls):
        # One that changes nothing goes towards a bound of column i.
        is_reversed = rises or (not falls and b.lo[at + i] > -math.inf)
        k, sign, f.directions = f.directions, -1.0 if is_reversed else 1.0, f.directions + 1
        f.first[k], f.second[k], f.first_step[k], f.second_step[k] = i, j, sign, sign * step


@kernel
def _keep(f: Faces, face: int) -> bool:
    """Add the solved face to the segments, unless it is empty. False if there is no room."""
    b, new = f.local, f.count
    lead = local.set_direction(b)
    is_possible, lo, hi = local.segment(b, face)
    if lead != NONE and b.is_integer[lead]:
        lo, hi = np.ceil(lo - tolerances.INTEGRALITY), np.floor(hi + tolerances.INTEGRALITY)
    is_point = lead == NONE or lo == hi
    for j in range(b.columns):
        x = b.origin[j] + (lo * b.direction[j] if lead != NONE and is_point else 0.0)
        if b.is_integer[j] and j != lead:
            is_possible = is_possible and abs(x - np.rint(x)) <= tolerances.INTEGRALITY
            x = np.rint(x)
        f.origin[new * WIDTH + j] = x
        f.direction[new * WIDTH + j] = 0.0 if is_point else b.direction[j]
    f.lead[new], f.lo[new], f.hi[new] = (NONE, 0.0, 0.0) if is_point else (lead, lo, hi)
    f.count += is_possible and lo <= hi
    return f.count < MOST_SEGMENTS


@kernel
def is_repeated(f: Faces, k: int) -> bool:
    """Whether segment k lies within a longer one, or equals an earlier one. Ask for each in turn.

    To within rounding, three can each lie in the next. So one that has gone counts no longer.
    """
    for other in range(f.count):
        if other == k or (other < k and f.has_gone[other]) or not _contains(f, other, k):
            continue
        if other < k or not _contains(f, k, other):
            f.has_gone[k] = 1
            return True
    f.has_gone[k] = 0
    return False


@kernel
def _contains(f: Faces, outer: int, inner: int) -> bool:
    lead = f.lead[outer]
    for end in (f.lo[inner], f.hi[inner]):
        t = 0.0
        if lead != NONE:
            t = f.origin[inner * WIDTH + lead] + end * f.direction[inner * WIDTH + lead]
            t = min(max(t, f.lo[outer]), f.hi[outer])
        for j in range(f.local.columns):
            base, step = f.origin[outer * WIDTH + j], t * f.direction[outer * WIDTH + j]
            x = f.origin[inner * WIDTH + j] + end * f.direction[inner * WIDTH + j]
            if not abs(base + step - x) <= tolerances.ROUNDING * (abs(base) + abs(step)) < math.inf:
                return False
    return True
