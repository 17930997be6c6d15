"""Changes of status, with the updates of both factorisations that they need."""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core import tolerances
from cvxpy_persp.engines.simplex import hessian, nullspace
from cvxpy_persp.engines.simplex.codes import BASIC, LOWER, NO_ROOM, OPTIMAL, PARKED, SUPER, UPPER
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.linalg import cholesky, elimination, lu
from cvxpy_persp.linalg.vectors import clear, dot, largest

_USABLE_ERROR = 0.01  # a pivot whose values by row and by column differ by more is not taken
_DEVEX_RESET = 1e6  # a weight beyond this has drifted too far from the true length of its edge
_STEP_NOISE = 100 * tolerances.DROP  # what the entries dropped from a step may add up to


@kernel
def set_status(s: State, j: int, status: int) -> None:
    s.status[j] = status
    movable = s.lo[j] < s.hi[j]
    s.can_rise[j] = 1.0 if movable and (status == LOWER or status == PARKED) else 0.0
    s.can_fall[j] = 1.0 if movable and (status == UPPER or status == PARKED) else 0.0


@kernel
def hold(s: State, j: int) -> None:
    """Make j nonbasic where it stands."""
    status = PARKED
    if s.x[j] <= s.lo[j]:
        status = LOWER
    elif s.x[j] >= s.hi[j]:
        status = UPPER
    set_status(s, j, status)


@kernel
def release(s: State, j: int) -> None:
    """Make j superbasic. If that adds a flat direction, the factor becomes singular."""
    r, h = s.factor, s.hessian
    square, own = 0.0, 0.0
    clear(s.reduced, r.size)
    if s.curved:
        nullspace.step_along_edge(s, j, 1.0)
        for at in range(s.count):
            s.on_face[s.support[at]] = 1.0
        nullspace.multiply_step(s, s.on_face)
        for at in range(s.count):
            own += s.step[at] * s.product[s.support[at]]
        if own != 0.0:
            nullspace.project(s, s.product)
            cholesky.solve_lower(r, s.reduced, 0)
            square = own - dot(s.reduced, 0, s.reduced, 0, r.size)
        s.work += s.total // 4 + r.size * (r.size + 40) // 4
    s.supers[r.size], s.position[j] = j, r.size
    set_status(s, j, SUPER)
    cholesky.append(r, s.reduced, 0.0)
    if own == 0.0:
        return
    if square <= tolerances.CANCELLATION * max(own, _uncancelled(s) ** 2):
        cholesky.flattest_direction(r, s.reduced)
        nullspace.step_on_face(s)
        square = hessian.curvature(h, s.support, s.step, s.count)
    noise = 0.0
    for at in range(s.count):
        if s.support[at] < s.n:
            noise = max(noise, h.column_norm[s.support[at]])
    noise *= _STEP_NOISE * largest(s.step, s.count)
    if math.sqrt(square) > tolerances.FLAT * _uncancelled(s) + noise:
        cholesky.set_last_diagonal(r, math.sqrt(square))


@kernel
def _uncancelled(s: State) -> float:
    """What |L step| would be if its columns were orthogonal."""
    total = 0.0
    for at in range(s.count):
        if s.support[at] < s.n:
            total += (s.hessian.column_norm[s.support[at]] * s.step[at]) ** 2
    return math.sqrt(total)


@kernel
def _close_gap(s: State, k: int) -> None:
    for at in range(k, s.factor.size):
        s.supers[at] = s.supers[at + 1]
        s.position[s.supers[at]] = at


@kernel
def drop_superbasic(s: State, j: int) -> None:
    """Take j off the face. The caller gives it its new status."""
    cholesky.delete(s.factor, s.position[j])
    _close_gap(s, s.position[j])
    s.work += s.factor.size * (s.factor.size + 60) // 3


@kernel
def strongest_superbasic(s: State) -> int:
    """The superbasic variable with the largest entry in the tableau row, or -1 if all are zero."""
    best, choice = tolerances.STEP_PIVOT, -1
    for k in range(s.factor.size):
        size = abs(s.tableau_row[s.supers[k]])
        if size >= best:
            best, choice = size, s.supers[k]
    return choice


@kernel
def exchange(s: State, leaving: int, entering: int, status: int) -> bool:
    """Swap a basic variable, whose tableau row is at hand, for a superbasic or nonbasic one.

    A nonbasic one may enter only if no superbasic moves the leaving variable. Returns false, and
    asks for new factors, if the pivot is too doubtful to use.
    """
    row, at = s.tableau_row, s.position[leaving]
    nullspace.solve_column(s, entering)
    pivot = s.entering_column[at]
    error = abs(pivot - row[entering])
    if not error < _USABLE_ERROR * abs(pivot):
        s.stale_factors = True
        return False
    if s.status[entering] == SUPER:
        size = s.factor.size
        for k in range(size):
            s.reduced[k] = row[s.supers[k]] / row[entering]
        cholesky.eliminate(s.factor, s.position[entering], s.reduced)
        _close_gap(s, s.position[entering])
        s.work += size * (size + 60)

    _update_prices(s, leaving, entering, pivot)
    lu.replace_column(s.lu, at, s.entering_column)
    if error > tolerances.PIVOT_AGREEMENT * abs(pivot):
        s.lu.credit = -1
    s.basis[at], s.position[entering], s.entering = entering, at, -1
    set_status(s, entering, BASIC)
    set_status(s, leaving, status)
    s.work += s.total // 2 + s.m
    return True


@kernel
def _update_prices(s: State, leaving: int, entering: int, pivot: float) -> None:
    """The reduced costs and Devex weights after an exchange."""
    row = s.tableau_row
    change = s.reduced_cost[entering] / row[entering]
    reference = s.devex[entering] / (pivot * pivot)
    if change != 0.0:
        for j in range(s.total):
            s.reduced_cost[j] -= change * row[j]
            weight = reference * row[j] * row[j]
            s.devex[j] = weight if weight > s.devex[j] else s.devex[j]
    s.reduced_cost[entering], s.reduced_cost[leaving] = 0.0, -change
    s.devex[leaving] = max(reference, 1.0)
    if reference > _DEVEX_RESET:
        for j in range(s.total):
            s.devex[j] = 1.0


@kernel
def refactorise(s: State) -> int:
    """Renew the LU factors, and repair the basis if it is singular."""
    replaced = elimination.factorise(s.lu, s.columns, s.rows, s.basis, s.n)
    s.entering = -1
    s.work += s.lu.credit
    if replaced < 0:
        s.stale_factors = True
        return NO_ROOM
    if replaced > 0:
        s.stale_factors = True
        for j in range(s.total):
            if s.status[j] == BASIC:
                hold(s, j)
    for i in range(s.m):
        s.position[s.basis[i]] = i
        if replaced > 0:
            set_status(s, s.basis[i], BASIC)
    return OPTIMAL


@kernel
def rebuild(s: State) -> int:
    """Derive both factorisations from the statuses. Superbasics with no curvature are parked."""
    count = 0
    for j in range(s.total):
        set_status(s, j, s.status[j])
        if s.status[j] == BASIC:
            s.basis[count] = j
            count += 1
    if refactorise(s) == NO_ROOM:
        return NO_ROOM
    s.factor.size = 0
    clear(s.on_face, s.total)
    for j in range(s.total):
        if s.status[j] == SUPER:
            if s.factor.size == s.factor.stride:
                s.stale_factors = True
                return NO_ROOM
            release(s, j)
            if cholesky.is_singular(s.factor):
                s.factor.size -= 1
                hold(s, j)
    s.stale_factors, s.stale_point = False, True
    s.work += 2 * s.total
    return OPTIMAL
