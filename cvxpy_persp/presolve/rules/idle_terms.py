"""A term whose body is constant goes. So does one that nothing uses, unless it has a domain."""

import numpy as np

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.program import PLAIN, REMOVED, SMOOTH, Terms
from cvxpy_persp.core.tolerances import NOUGHT
from cvxpy_persp.presolve import postsolve
from cvxpy_persp.presolve.workspace import AT_MOST, Workspace


def apply(work: Workspace) -> bool:
    is_used, varies = np.zeros((2, work.n + 1), bool)
    is_used[work.lines.columns] = varies[work.owner[work.counts > 0]] = True
    for terms in work.program.smooth_terms:
        is_used[terms.columns] |= terms.needs_positive
    is_idle = (work.kind > PLAIN) & ~(is_used & varies)[:-1]
    if not is_idle.any():
        return False
    for columns in work.groups(is_idle):
        if len(constant := columns[is_used[columns]]):
            terms, lines = work.terms(constant)
            values = _values(work, terms, lines)
            work.stack.append(postsolve.Gradients(work.lines, terms, lines))
            work.substitute(constant, Affine.constant(values), lines)
        if len(unused := columns[~is_used[columns]]):
            terms, lines = work.terms(unused)
            work.stack.append(postsolve.Evaluation(terms))
            work.drop_lines(lines)
            work.kind[unused] = REMOVED
    return True


def _values(work: Workspace, terms: Terms, lines: Ints) -> Floats:
    """Outside a domain there is no point, which a row that cannot hold then says."""
    r = terms.body.offset
    values = terms.of_body(r)
    if terms.kind < SMOOTH:
        return values
    is_outside = terms.needs_positive and (r < -NOUGHT * work.magnitude[lines]).any()
    if is_outside or not np.isfinite(values).all():
        work.add_lines(Affine.constant(np.array([np.inf])), AT_MOST)
    return np.where(np.isfinite(values), values, 0.0)
