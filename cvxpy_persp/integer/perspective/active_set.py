"""Minimises the Quadratic plus the columns' envelopes, by a primal active-set method.

The rows are in the Quadratic as an augmented Lagrangian, so any x within bounds can start it.
"""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.integer.perspective import envelope, quadratic
from cvxpy_persp.integer.perspective.quadratic import FLOPS_PER_WORK
from cvxpy_persp.integer.perspective.state import NOWHERE, State
from cvxpy_persp.linalg import cholesky
from cvxpy_persp.linalg.vectors import dot

# The least pivot, as a share of its diagonal entry. A flat direction then gives a long step, which
# the end of a piece stops.
_LEAST_PIVOT = 1e-12
_REFINEMENTS = 2  # Newton steps on one face, after which what is left is rounding
_FRESH_FACTOR = 2000  # updates


@kernel
def minimise(s: State) -> bool:
    """False if the work or the room in the factor runs out. The gradient is current either way."""
    has_room, refinements = _fit_face(s), 0
    s.qps += 1
    for _ in range(100 + 200 * s.columns.count):
        quadratic.update_gradient(s)
        if not has_room or s.work > s.work_limit:
            return False
        if _set_forces(s) or refinements == _REFINEMENTS:
            j, refinements = _steepest(s), 0
            if j == NOWHERE:
                return True
            has_room = _enter(s, j, s.gradient[j] + s.up[j] < s.down[j] - s.gradient[j])
            _set_forces(s)
        refinements = 0 if _descend(s) else refinements + 1
    quadratic.update_gradient(s)
    return False


@kernel
def _fit_face(s: State) -> bool:
    """Bring x and the face into line with new bounds and knees."""
    c, has_room = s.columns, True
    if s.updates > _FRESH_FACTOR:
        for at in range(s.factor.size):
            s.place[s.member[at]] = NOWHERE
        s.factor.size = s.updates = 0
    for j in range(c.count):
        s.x[j] = min(max(s.x[j], c.lo[j]), c.hi[j])
    for at in range(s.factor.size - 1, -1, -1):
        j = s.member[at]
        lo, hi, slope, curvature = envelope.piece(s, j, s.x[j], 1)
        if max(lo, c.lo[j]) < s.x[j] < min(hi, c.hi[j]) and curvature == s.piece_curvature[j]:
            s.piece_lo[j], s.piece_hi[j], s.piece_slope[j] = lo, hi, slope
        else:
            _leave(s, at)
    for j in range(c.count):
        if s.place[j] == NOWHERE:
            if c.lo[j] < s.x[j] < c.hi[j] and envelope.piece(s, j, s.x[j], 1)[0] < s.x[j]:
                has_room = has_room and _enter(s, j, 1)
            else:
                _rest(s, j)
    s.work += 8 * c.count
    return has_room


@kernel
def _rest(s: State, j: int) -> None:
    """Note the slopes on both sides of a column that is at a knot."""
    c, x = s.columns, s.x[j]
    s.up[j] = s.down[j] = math.inf
    if x < c.hi[j]:
        _, _, slope, curvature = envelope.piece(s, j, x, 1)
        s.up[j] = slope + curvature * x
    if x > c.lo[j]:
        _, _, slope, curvature = envelope.piece(s, j, x, 0)
        s.down[j] = -slope - curvature * x


@kernel
def _enter(s: State, j: int, side: int) -> bool:
    size = s.factor.size
    if size == s.capacity:
        return False
    lo, hi, slope, curvature = envelope.piece(s, j, s.x[j], int(side))
    s.piece_lo[j], s.piece_hi[j], s.piece_slope[j], s.piece_curvature[j] = lo, hi, slope, curvature
    for at in range(size):
        s.step[at] = quadratic.gram_entry(s, j, s.member[at])
    cholesky.solve_lower(s.factor, s.step, 0)
    entry = quadratic.gram_entry(s, j, j) + curvature
    least = _LEAST_PIVOT * max(entry, s.columns.unit[j] ** 2)
    cholesky.append(
        s.factor, s.step, math.sqrt(max(entry - dot(s.step, 0, s.step, 0, size), least))
    )
    s.member[size], s.place[j], s.up[j], s.down[j] = j, size, math.inf, math.inf
    s.pivots, s.updates = s.pivots + 1, s.updates + 1
    s.work += 50 + size * (size + 40) // FLOPS_PER_WORK
    return True


@kernel
def _leave(s: State, at: int) -> None:
    s.place[s.member[at]] = NOWHERE
    cholesky.delete(s.factor, at)
    for later in range(at, s.factor.size):
        s.member[later], s.force[later] = s.member[later + 1], s.force[later + 1]
        s.place[s.member[later]] = later
    s.pivots, s.updates = s.pivots + 1, s.updates + 1
    s.work += 50 + (s.factor.size - at) * (s.factor.size + 30)


@kernel
def _set_forces(s: State) -> bool:
    """The negative slope on the face, and whether that is as good as zero."""
    is_level = True
    for at in range(s.factor.size):
        j = s.member[at]
        s.force[at] = -(s.gradient[j] + s.piece_slope[j] + s.piece_curvature[j] * s.x[j])
        is_level = is_level and abs(s.force[at]) <= s.tolerance * s.columns.unit[j]
    return is_level


@kernel
def _steepest(s: State) -> int:
    best, choice, unit = s.tolerance, NOWHERE, s.columns.unit
    for j in range(s.columns.count):
        fall = max(-s.gradient[j] - s.up[j], s.gradient[j] - s.down[j])
        if fall > best * unit[j]:
            best, choice = fall / unit[j], j
    s.work += s.columns.count
    return choice


@kernel
def _descend(s: State) -> bool:
    """Newton steps, until one is not stopped by the end of a piece. True if the face shrank."""
    before = s.factor.size
    while s.factor.size > 0:
        size, length, blocking = s.factor.size, 1.0, NOWHERE
        for at in range(size):
            s.step[at] = s.force[at]
        cholesky.solve_lower(s.factor, s.step, 0)
        cholesky.solve_upper(s.factor, s.step, size)
        for at in range(size):
            j, step = s.member[at], s.step[at]
            room = s.piece_hi[j] - s.x[j] if step > 0.0 else s.x[j] - s.piece_lo[j]
            if room < length * abs(step):
                length, blocking = room / abs(step), at
        for at in range(size):
            j = s.member[at]
            s.x[j] = min(max(s.x[j] + length * s.step[at], s.piece_lo[j]), s.piece_hi[j])
            s.force[at] *= 1.0 - length
        s.work += 50 + size * (2 * size + 80) // FLOPS_PER_WORK
        if blocking == NOWHERE:
            break
        j = s.member[blocking]
        s.x[j] = s.piece_hi[j] if s.step[blocking] > 0.0 else s.piece_lo[j]
        _leave(s, blocking)
        _rest(s, j)
    return s.factor.size < before
