"""The moves of `face`, for lines that are coupled: each is one sparse least-squares solve.

Every entry changes by the least share of itself, so a zero stays and no unit matters.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.check.face import WHOLE_GAP
from cvxpy_persp.check.record import NONE, Check
from cvxpy_persp.core import smooth
from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Flags, Floats
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.least_change import least_change
from cvxpy_persp.core.program import Terms
from cvxpy_persp.core.tolerances import CANCELLATION, INACCURATE, ON_FACE

_ROUNDS = 3
_SMALL = 20_000  # entries of a matrix, below which LAPACK beats the sparse solver's overhead
_HAVE_AN_END = smooth.ROOT, smooth.ENTROPY  # to their domain, at which a point may rest
_FAR = 1e-2  # a relative gap


def proposals(c: Check, lines: Affine, terms: tuple[Terms, ...]) -> Iterator[None]:
    """Each is left in the record, and the caller measures it before it asks for the next."""
    if not np.isfinite(c.x[c.term_of_column == NONE]).all():
        return
    yield from _further_out(c)
    is_far, may_be_zero = _is_far(c), c.has_multipliers and c.gap_error > WHOLE_GAP
    if is_far and not may_be_zero:
        return
    matrix, x, y = lines.matrix(c.n), c.x.copy(), np.nan_to_num(c.y, posinf=0.0, neginf=0.0)
    matrix = matrix.toarray() if c.n * c.lines < _SMALL else matrix
    if may_be_zero:  # the objective is then what an engine has left of it, and needs exact proof
        counts = np.append(True, np.arange(1, c.lines) > c.rows)
        c.x[abs(matrix).T @ counts > 0] = 0.0
        yield
        if c.primal_error == 0 and c.objective_magnitude == 0:
            yield from _better_multipliers(c, matrix, y, ON_FACE)
        c.x[:], c.y[:] = x, y
        yield
    if is_far:
        return
    is_feasible, has_small_gap = c.primal_error <= c.tolerance, c.gap_error < INACCURATE
    if c.has_multipliers and is_feasible:
        yield from _better_multipliers(c, matrix, y, np.inf)
    for nearness in (ON_FACE, INACCURATE):
        c.x[:], c.y[:] = x, y
        yield
        if not (is_feasible and has_small_gap):
            yield from _better_point(c, matrix, terms, nearness)
        if c.has_multipliers and c.primal_error <= c.tolerance:
            yield from _better_multipliers(c, matrix, y, nearness)


def _further_out(c: Check) -> Iterator[None]:
    """An objective of exponentials alone may have the infimum zero, which doubles do attain."""
    terms = c.term_of_column[c.column[: c.run_length[0]]]
    if not (
        c.has_multipliers
        and len(terms)
        and (terms != NONE).all()
        and c.x[c.term_column[terms]].max() < ON_FACE
    ):
        return
    x, y = c.x.copy(), c.y.copy()
    for factor in (4.0, 64.0) * bool((c.function[terms] >= smooth.EXP).all()):
        c.x[:], c.y[:] = factor * x, 0.0
        yield
    c.x[:], c.y[:] = x, y
    yield


def _is_far(c: Check) -> bool:
    """A wide gap is past mending, unless the objective is what an engine has left of zero."""
    if not c.gap_error > _FAR:
        return False
    costs = np.abs(c.coefficient[: c.run_length[0]] * c.x[c.column[: c.run_length[0]]])
    is_left = np.isin(c.column[: c.run_length[0]], c.term_column[_at_apex(c, INACCURATE)])
    return bool(costs[~is_left].sum() > max(costs[is_left].sum(), _FAR**2 * c.force))


def _at_apex(c: Check, nearness: float) -> Flags:
    """Of each term: whether it is a norm or a power whose body is this near to zero."""
    owner, bodies = c.term_of_line[1 + c.rows :], slice(1 + c.rows, None)
    r, magnitude = (sums(owner, own[bodies] ** 2, c.terms) for own in (c.value, c.magnitude))
    return np.asarray((r <= nearness**2 * magnitude) & (c.function == smooth.POWER))


def _better_point(
    c: Check, matrix: Any, terms: tuple[Terms, ...], nearness: float
) -> Iterator[None]:
    """Newton's method on the lines that are this near to zero, beside their magnitudes."""
    is_zero, is_variable = _lines_at_zero(c, nearness), c.term_of_column == NONE
    for _ in range(_ROUNDS):
        if c.primal_error == 0 and (np.abs(c.value) <= c.noise)[is_zero].all():
            return
        is_zero[1 : 1 + c.rows] |= c.line_error[1 : 1 + c.rows] > 0
        x, values = np.nan_to_num(c.x, posinf=0.0, neginf=0.0), c.value[is_zero]
        sizes = np.where(is_variable, np.abs(x) * ((c.least < x) & (x < c.most)), 0.0)
        # A term's column follows its body:  dt = f'(r) dr.  It has no size, so it is substituted.
        slopes, equations = _slopes(c, terms) @ matrix, matrix[is_zero]
        equations = equations + (equations + equations @ slopes) @ slopes
        x += least_change(equations, -values, sizes)
        c.x[:] = np.where(np.abs(x) <= CANCELLATION * np.abs(c.x), 0.0, x)
        yield


def _lines_at_zero(c: Check, nearness: float) -> Flags:
    """Equalities, active rows, and the bodies of terms that are at their apex."""
    is_zero = (np.abs(c.value) <= nearness * c.magnitude) & np.isfinite(c.value)
    is_zero &= (c.y != 0) | (not c.has_multipliers)
    is_zero |= c.is_equality > 0
    owner, bodies = c.term_of_line[1 + c.rows :], slice(1 + c.rows, None)
    has_end = np.isin(c.function, _HAVE_AN_END)
    is_zero[bodies] = _at_apex(c, nearness)[owner] | (has_end[owner] & (c.value[bodies] < 0))
    is_zero[0] = False
    return np.asarray(is_zero)


def _slopes(c: Check, terms: tuple[Terms, ...]) -> Any:
    """The derivative of each term's column in the lines."""
    lines = np.arange(1 + c.rows, c.lines)
    bodies = np.split(c.value[lines], np.cumsum([own.body.size for own in terms], dtype=int))
    slopes = np.concatenate([c.x[:0], *map(Terms.gradient, terms, bodies)])
    slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    t = c.term_of_line[lines]
    slopes[(c.value[lines] <= 0) & np.isin(c.function[t], _HAVE_AN_END)] = 0.0
    return sp.csr_array((slopes, (c.term_column[t], lines)), shape=(c.n, c.lines))


def _better_multipliers(c: Check, matrix: Any, y: Floats, nearness: float) -> Iterator[None]:
    """Rows with more slack than this get no multiplier. The rest cancel the reduced costs."""
    if c.objective_magnitude == 0:
        c.y[:] = 0.0
        yield
    is_row = (c.term_of_line == NONE) & (c.is_equality == 0)
    y = np.where(is_row & (-c.value > nearness * c.magnitude), 0.0, y)
    y[0], is_variable, columns = 1.0, c.term_of_column == NONE, np.zeros(c.n, bool)
    for _ in range(_ROUNDS):
        gradient, magnitude = matrix.T @ y, abs(matrix).T @ np.abs(y)
        distance = np.where(gradient > 0, c.x - c.least, c.most - c.x)
        is_free = np.minimum(c.x - c.least, c.most - c.x) > 0
        is_costly = np.abs(gradient) * distance > c.tolerance * c.objective_scale / c.n
        columns |= is_variable & (is_costly | (is_free & (np.abs(gradient) < ON_FACE * magnitude)))
        sizes, owner = np.abs(y), c.term_of_line[1 + c.rows :]
        sizes[0], sizes[1 + c.rows :] = (
            0.0,
            np.sqrt(sums(owner, y[1 + c.rows :] ** 2, c.terms))[owner],
        )
        moved = y + least_change(matrix.T[columns], -gradient[columns], sizes)
        is_gone = (np.abs(moved) <= CANCELLATION * np.abs(y)) | (is_row & (moved < 0))
        c.y[:] = y = np.where(is_gone, 0.0, moved)
        yield
