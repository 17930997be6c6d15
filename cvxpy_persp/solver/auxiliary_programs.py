"""Programs whose solutions say why another is infeasible or unbounded."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Floats, Ints, peak
from cvxpy_persp.core.program import KINK, NORM, PERSPECTIVE, SMOOTH, SQUARE, Program, Rows, Terms

# Far out along a ray, a smooth term is a kink with these slopes. All but the last are vast.
_FAR_SLOPES = {
    smooth.ROOT: (0.0, 1.0),
    smooth.INVERSE: (0.0, 1.0),
    smooth.LOG: (0.0, 1.0),
    smooth.ENTROPY: (1.0, 1.0),
    smooth.EXP: (1.0, 0.0),
    smooth.LOGISTIC: (1.0, 0.0),
}


class Elastic:
    """Minimise s, where row i may be off by stretch_i s, and no variable need be whole.

    If s > 0 at the optimum, its multipliers are Farkas's.
    """

    def __init__(self, program: Program, stretch: Floats) -> None:
        rows, self._count = program.rows, len(stretch)
        self._mirrored = np.flatnonzero(rows.is_equality & (stretch > 0))
        both = stack([rows.map, rows.map.taken(self._mirrored).scaled(-1.0)])
        stretch = np.append(stretch, stretch[self._mirrored])
        at = np.flatnonzero(stretch)
        slack = Affine(0 * stretch, at, np.full(len(at), len(program.c)), -stretch[at])
        is_equality = np.append(rows.is_equality, np.ones(len(self._mirrored), bool))
        rows = replace(rows, map=total([both, slack]), is_equality=is_equality & (stretch == 0))
        elastic = replace(program, rows=rows, sense=1.0).relaxed().without_objective()
        self.program = elastic.with_columns(np.ones(1), lo=0.0)

    def multipliers(self, own: Floats) -> Floats:
        """Of the original rows and bodies, from those of this program."""
        mirrors = np.arange(self._count, self._count + len(self._mirrored))
        y = np.delete(own, mirrors)
        y[self._mirrored] -= own[mirrors]
        return y


def stretches(program: Program) -> Iterator[Floats]:
    """For a program in even units: first for all rows but the bounds, and then for those too."""
    rows, stretch = program.rows.map, np.ones(program.rows.map.size)
    row, column, _ = rows.entries
    is_bound = np.bincount(row, np.where(program.is_term[column], 2, 1), rows.size) == 1
    if is_bound.any() and not is_bound.all():
        yield stretch * ~is_bound
    yield stretch


def recession_cone(program: Program, free: Ints) -> Program:
    """The directions that lead from feasible points to feasible points for ever, and their cost.

    A term that grows faster than linearly must stay at zero, as must the like term that does not.
    The terms in the columns `free` are left out.
    """
    rows = program.rows
    used = [program.c.nonzero()[0], rows.map.used_columns()]
    used += [terms.body.used_columns() for terms in program.terms]
    used += [terms.columns for terms in program.terms if terms.needs_positive]
    curved = (t for t in program.terms if t.degree != 1 and t.kind != PERSPECTIVE)
    fast = [terms.columns for terms in curved if terms.function != smooth.LOGISTIC]
    held = np.intersect1d(np.concatenate([free[:0], *fast]), np.concatenate(used))
    held = np.setdiff1d(held, free)
    cone = Rows(
        stack([_homogeneous(rows.map), Affine.of_columns(held)]),
        np.append(rows.is_equality, np.zeros(len(held), bool)),
        np.where(np.isfinite(rows.lo), 0.0, -np.inf),
        np.where(np.isfinite(rows.hi), 0.0, np.inf),
        rows.integer[:0],
    )
    terms = (_far_out(own, free) for own in program.terms)
    return Program(program.c, 0.0, cone, tuple(own for own in terms if len(own.columns)))


def _far_out(terms: Terms, free: Ints) -> Terms:
    body = _homogeneous(terms.body)
    if terms.kind <= SQUARE:
        return replace(terms, kind=NORM, body=body)
    if terms.kind == PERSPECTIVE:
        return replace(terms, body=body)
    at = np.flatnonzero(~np.isin(terms.columns, free))
    slopes = _FAR_SLOPES.get(terms.function, (terms.up, terms.down))
    return Terms(KINK, terms.columns[at], np.arange(len(at)), body.taken(at), *slopes)


def slow_terms(program: Program, free: Ints) -> tuple[Ints, Affine]:
    """The logarithms and roots that are not yet free: their columns, and their arguments' rates."""
    own = [t for t in program.terms if t.kind == SMOOTH and t.function in (smooth.LOG, smooth.ROOT)]
    columns = np.concatenate([free[:0], *(terms.columns for terms in own)])
    at = np.flatnonzero(~np.isin(columns, free))
    return columns[at], _homogeneous(stack([terms.body for terms in own])).taken(at)


def rising_at_no_cost(cone: Program, arguments: Affine) -> Program:
    """Maximise the sum of min(argument, 1), over the directions whose cost is not positive."""
    n, costly = len(cone.c), cone.c.nonzero()[0]
    shares = Affine.of_columns(n + np.arange(arguments.size))
    cost = Affine(np.zeros(1), 0 * costly, costly, cone.c[costly] / (peak(cone.c) or 1.0))
    wider = cone.without_objective().with_columns(-np.ones(arguments.size), 0.0, 1.0)
    return wider.with_rows(stack([total([shares, arguments.scaled(-1.0)]), cost]))


def steepest_ray(cone: Program, variables: Ints) -> Program:
    """Minimise c'd + |d[variables]|^2 over the cone. The square zeroes all that does not help."""
    square = Terms(SQUARE, np.array([len(cone.c)]), 0 * variables, Affine.of_columns(variables))
    cone = replace(cone, c=cone.c / (peak(cone.c) or 1), terms=(*cone.terms, square))
    return cone.with_columns(np.ones(1))


def _homogeneous(affine: Affine) -> Affine:
    return replace(affine, offset=np.where(np.isfinite(affine.offset), 0.0, affine.offset))
