"""Why a program is unbounded: a direction that the constraints allow, and that lowers the cost."""

from dataclasses import replace

import numpy as np

from cvxpy_persp.core.affine import Affine, stack
from cvxpy_persp.core.arrays import Floats, Ints, peak
from cvxpy_persp.presolve.program import KINK, NORM, POWER, SQUARE, Program, Rows, Terms
from cvxpy_persp.solver.infeasibility import solve, with_column

# A term that grows faster than linearly must stay at zero, as must the like term that does not.
_SLOWER = {SQUARE: NORM, POWER: KINK}
_NOISE = 1e-3  # of the largest entry: an interior point is good to about the root of its gap
_LEAST = 1e-8  # of the cost: a shorter direction is rounding


def steepest_ray(program: Program, variables: Ints) -> Floats:
    """Minimise c'd + |d[variables]|^2 over the recession cone, and return those entries.

    The square leaves at zero all that does not help. All are zero if there is no such ray.
    """
    rows, n = program.rows, len(program.c)
    used = [program.c.nonzero()[0], rows.map.used_columns()]
    used += [terms.body.used_columns() for terms in program.terms]
    fast = [terms.columns for terms in program.terms if terms.kind in _SLOWER]
    held = np.intersect1d(np.concatenate([variables[:0], *fast]), np.concatenate(used))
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
    terms.append(Terms(SQUARE, np.array([n]), 0 * variables, Affine.of_columns(variables)))
    wider = with_column(Program(program.c, 0.0, cone, tuple(terms)), lo=-np.inf)
    result, presolved = solve(replace(wider, c=np.append(program.c / (peak(program.c) or 1), 1.0)))
    if result.x is None:
        return np.zeros(len(variables))
    ray = presolved.point(result.x)[variables]
    return np.where(np.abs(ray) > max(_NOISE * peak(ray), _LEAST), ray, 0.0)


def _homogeneous(affine: Affine) -> Affine:
    return replace(affine, offset=np.where(np.isfinite(affine.offset), 0.0, affine.offset))
