"""Programs whose solutions say why another is infeasible or unbounded."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Floats, Ints, peak
from cvxpy_persp.presolve.program import KINK, NORM, POWER, SQUARE, Program, Rows, Terms
from cvxpy_persp.solver.typical_sizes import typical_sizes

# A term that grows faster than linearly must stay at zero, as must the like term that does not.
_SLOWER = {SQUARE: NORM, POWER: KINK}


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
        self.program = _minimising_new_column(replace(program, rows=rows).relaxed(), lo=0.0)

    def multipliers(self, own: Floats) -> Floats:
        """Of the original rows and bodies, from those of this program."""
        mirrors = np.arange(self._count, self._count + len(self._mirrored))
        y = np.delete(own, mirrors)
        y[self._mirrored] -= own[mirrors]
        return y


def stretches(program: Program) -> Iterator[Floats]:
    """Each row's typical size: first for all but the bounds, and then for the bounds too."""
    rows = program.rows.map
    sizes = typical_sizes(program.relaxed(), np.zeros(len(program.c)))
    stretch = rows.magnitudes(sizes)
    stretch = np.where(stretch > 0, stretch / (peak(stretch) or 1.0), 1.0)
    row, column, _ = rows.entries
    is_bound = np.bincount(row, np.where(program.is_term[column], 2, 1), rows.size) == 1
    if is_bound.any() and not is_bound.all():
        yield stretch * ~is_bound
    yield stretch


def recession_cone(program: Program) -> Program:
    """The directions that lead from feasible points to feasible points for ever, and their cost."""
    rows = program.rows
    used = [program.c.nonzero()[0], rows.map.used_columns()]
    used += [terms.body.used_columns() for terms in program.terms]
    fast = [terms.columns for terms in program.terms if terms.kind in _SLOWER]
    held = np.intersect1d(np.concatenate([rows.integer[:0], *fast]), np.concatenate(used))
    cone = Rows(
        stack([_homogeneous(rows.map), Affine.of_columns(held)]),
        np.append(rows.is_equality, np.zeros(len(held), bool)),
        np.where(np.isfinite(rows.lo), 0.0, -np.inf),
        np.where(np.isfinite(rows.hi), 0.0, np.inf),
        rows.integer[:0],
    )
    terms = [
        replace(own, kind=_SLOWER.get(own.kind, own.kind), body=_homogeneous(own.body))
        for own in program.terms
    ]
    return Program(program.c, 0.0, cone, tuple(terms))


def steepest_ray(cone: Program, variables: Ints) -> Program:
    """Minimise c'd + |d[variables]|^2 over the cone. The square zeroes all that does not help."""
    square = Terms(SQUARE, np.array([len(cone.c)]), 0 * variables, Affine.of_columns(variables))
    wider = _minimising_new_column(replace(cone, terms=(*cone.terms, square)), lo=-np.inf)
    return replace(wider, c=np.append(cone.c / (peak(cone.c) or 1), 1.0))


def _minimising_new_column(program: Program, lo: float) -> Program:
    rows = program.rows
    rows = replace(rows, lo=np.append(rows.lo, lo), hi=np.append(rows.hi, np.inf))
    return Program(np.append(0 * program.c, 1.0), 0.0, rows, program.terms)


def _homogeneous(affine: Affine) -> Affine:
    return replace(affine, offset=np.where(np.isfinite(affine.offset), 0.0, affine.offset))
