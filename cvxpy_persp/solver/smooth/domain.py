"""Where a program's smooth terms are defined."""

from dataclasses import replace

import numpy as np

from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.presolve.program import SMOOTH, Program


def without_terms(program: Program) -> Program:
    """A relaxation: each smooth term is a free variable, and only its closed domain stays."""
    rows = stack([t.body.scaled(-1.0) for t in program.smooth_terms if t.needs_positive])
    others = tuple(terms for terms in program.terms if terms.kind != SMOOTH)
    return replace(program, terms=others).with_rows(rows)


def widest_margin(program: Program) -> Program:
    """Maximise m <= 1 in that relaxation, where each argument that must be positive is >= m."""
    bodies = stack([terms.body for terms in program.smooth_terms if terms.has_open_domain])
    margin = Affine.of_columns(np.full(bodies.size, len(program.c)))
    relaxed = without_terms(program).without_objective().with_columns(-np.ones(1), hi=1.0)
    return relaxed.with_rows(total([margin, bodies.scaled(-1.0)]))


def clipped(program: Program, x: Floats) -> Floats:
    """x within its bounds, and within the closed domain of each term on a single variable."""
    lo, hi = program.rows.lo.copy(), program.rows.hi.copy()
    for body in (t.body for t in program.smooth_terms if t.needs_positive and t.body.one_per_row):
        end, a = 0.0 - body.offset / body.values, body.values
        np.maximum.at(lo, body.columns[a > 0], end[a > 0])
        np.minimum.at(hi, body.columns[a < 0], end[a < 0])
    return np.minimum(np.maximum(x, lo), hi)
