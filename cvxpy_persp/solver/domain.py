"""Where a program's smooth terms are defined."""

from dataclasses import replace

import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.box import box_of
from cvxpy_persp.core.program import PERSPECTIVE, SMOOTH, Program

_GUARD = 1e-12
_LAST_PLACES = 4


def closed_domains(program: Program) -> Affine:
    """A row for each argument that may not be negative."""
    return stack([terms.domain for terms in program.smooth_terms])


def without_terms(program: Program) -> Program:
    """A relaxation: each smooth term is a free variable, and only its closed domain stays."""
    others = tuple(terms for terms in program.terms if terms.kind < SMOOTH)
    return replace(program, terms=others).with_rows(closed_domains(program))


def multipliers(program: Program, own: Floats) -> Floats:
    """Of the program's rows and bodies, from those of `without_terms`."""
    m, count = program.rows.map.size, closed_domains(program).size
    parts, at = [own[:m]], {True: m, False: m + count}
    for terms in program.terms:
        is_smooth = terms.kind >= SMOOTH
        size = terms.domain.size if is_smooth else terms.body.size
        taken, at[is_smooth] = own[at[is_smooth] : at[is_smooth] + size], at[is_smooth] + size
        parts += [np.zeros(terms.body.size - size), -taken if is_smooth else taken]
    return np.concatenate(parts)


def divides_by_zero(program: Program) -> bool:
    """Whether the bounds hold some  r log(r / s)  at r > 0 and s = 0, where it is infinite."""
    for terms in program.terms:
        if terms.kind == PERSPECTIVE and terms.function == smooth.ENTROPY:
            least, most = (ends.reshape(2, -1) for ends in terms.body.ranges(*box_of(program)))
            if ((least[0] > 0) & (most[1] <= 0)).any():
                return True
    return False


def widest_margin(program: Program) -> Program:
    """Maximise m <= 1 in that relaxation, where each argument that must be positive is >= m.

    One with a guard, as in log(x + 1e-20), is left out: no solve could tell that from zero.
    """
    bodies = stack([terms.body for terms in program.smooth_terms if terms.has_open_domain])
    bodies = bodies.taken(np.flatnonzero((bodies.offset <= 0) | (bodies.offset > _GUARD)))
    margin = Affine.of_columns(np.full(bodies.size, len(program.c)))
    relaxed = without_terms(program).without_objective().with_columns(-np.ones(1), hi=1.0)
    return relaxed.with_rows(total([margin, bodies.scaled(-1.0)]))


def inside(program: Program, x: Floats) -> Floats:
    """x with each variable that is on the end of a domain at the innermost double that is there.

    We read a (x - s) as a x - a s, which can be zero where the user's own argument is negative.
    """
    ends, x = closed_domains(program), x.copy()
    is_single = np.bincount(ends.rows, minlength=ends.size) == 1
    for block in ends.blocks:
        is_single[block.rows] = False
    at = (is_single & (ends.offset != 0))[ends.rows] & (ends.values != 0)
    at &= ~np.isin(ends.columns, program.rows.integer)
    j, a, offset = ends.columns[at], ends.values[at], ends.offset[ends.rows[at]]
    for _ in range(_LAST_PLACES):
        further = np.nextafter(x[j], -a * np.inf).clip(program.rows.lo[j], program.rows.hi[j])
        moves = (a * x[j] + offset > 0) | (a * further + offset == 0)
        x[j[moves]] = further[moves]
    return x
