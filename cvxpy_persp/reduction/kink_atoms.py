"""abs, norm1, maximum and minimum as kinks, and their 3/2 powers."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.program import INFINITE, KINK, POWER
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.linear_atoms import reduction_targets, spread
from cvxpy_persp.reduction.term_table import TermTable

_RISING = (1.0, 0.0)


def apply(
    table: TermTable, atom: Any, arguments: list[Any], is_curved: list[bool]
) -> Affine | None:
    """The atom in terms of columns of its own, or None if it is not made of kinks."""
    first = arguments[0]
    if isinstance(atom, cp.abs | cp.norm1):
        # By the rules of DCP, an argument that is not affine has a known sign.
        if is_curved[0]:
            kinks = first.scaled(1.0 if atom.args[0].is_nonneg() else -1.0)
        else:
            kinks = table.add(atom, KINK, first, np.arange(first.size))
        if isinstance(atom, cp.abs):
            return kinks
        return kinks.merged(reduction_targets(atom.args[0].shape, atom.axis), atom.size)
    if isinstance(atom, cp.maximum | cp.minimum):
        pieces = [spread(table.columns.definitions, atom, at, a) for at, a in enumerate(arguments)]
        if isinstance(atom, cp.maximum):
            return _maximum(table, atom, pieces, is_curved)
        highest = _maximum(table, atom, [piece.scaled(-1.0) for piece in pieces], is_curved)
        return highest and highest.scaled(-1.0)
    if isinstance(atom, cvx.Power) and atom.p.value == 1.5 and atom.args[0].is_nonneg():
        return _power(table, atom, first)
    return None


def _maximum(
    table: TermTable, atom: Any, pieces: list[Affine], is_curved: list[bool]
) -> Affine | None:
    if not all((np.abs(piece.offset) < INFINITE).all() for piece in pieces):
        return None
    if len(pieces) == 2 and not all(is_curved):
        # max(a, b) = b + pos(a - b), where b is affine, and the shorter if both are.
        lengths = [len(piece.used_columns()) for piece in pieces]
        is_last = not is_curved[1] and (is_curved[0] or lengths[1] <= lengths[0])
        a, b = pieces if is_last else pieces[::-1]
        excess = total([a, b.scaled(-1.0)])
        return total([b, table.add(atom, KINK, excess, np.arange(a.size), _RISING)])
    moving = [piece for piece in pieces if len(piece.rows) or piece.blocks]
    if not moving or any(is_curved):
        return None
    columns = moving[0].columns
    if not all(piece.one_per_row and np.array_equal(piece.columns, columns) for piece in moving):
        return None
    return _envelope(table, atom, pieces, Affine.of_columns(columns))


def _envelope(table: TermTable, atom: Any, pieces: list[Affine], x: Affine) -> Affine:
    """With rising slopes s_i,  max_i (s_i x + b_i) = s_0 x + b_0 + sum (s_i+1 - s_i) pos(x - t_i).

    t_i is where line i + 1 crosses line i. A line that is never highest puts these out of order.
    Their isotonic regression, weighted by the steps in slope, then gives the true breakpoints.
    """
    slopes = np.array([piece.values if len(piece.rows) else 0 * x.values for piece in pieces])
    intercepts = np.array([piece.offset for piece in pieces])
    order = np.lexsort((-intercepts, slopes), axis=0)
    slopes, intercepts = (np.take_along_axis(part, order, axis=0) for part in (slopes, intercepts))
    steps = np.diff(slopes, axis=0)
    rises = steps > 0
    for i, is_steeper in enumerate(rises):  # of parallel lines, the first is the highest
        intercepts[i + 1] = np.where(is_steeper, intercepts[i + 1], intercepts[i])
    points = np.divide(-np.diff(intercepts, axis=0), steps, out=np.zeros(steps.shape), where=rises)
    highest = np.maximum.accumulate(np.where(rises, points, -np.inf))
    for j in np.flatnonzero((rises & (points < highest)).any(axis=0)):
        from scipy.optimize import isotonic_regression

        own = rises[:, j]
        points[own, j] = isotonic_regression(points[own, j], weights=steps[own, j]).x
    excess = total([stack([x] * len(steps)), Affine.constant(-points.ravel())])
    kinks = table.add(atom, KINK, excess, np.arange(steps.size), _RISING)
    changes = kinks.scaled(steps.ravel()).merged(np.tile(np.arange(x.size), len(steps)), x.size)
    return total([x.scaled(slopes[0]), Affine.constant(intercepts[0]), changes])


def _power(table: TermTable, atom: Any, base: Affine) -> Affine:
    """Of a nonnegative base. The power of a kink is a term of the kink's own argument."""
    each = np.arange(base.size)
    if inner := table.under_kinks(base):
        return table.add(atom, POWER, inner.body, each, (inner.up, inner.down))
    return table.add(atom, POWER, base, each, _RISING)
