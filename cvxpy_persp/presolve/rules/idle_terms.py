"""A term that nothing uses goes, and so does one whose body is constant."""

import numpy as np

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.program import PLAIN, REMOVED
from cvxpy_persp.presolve import postsolve
from cvxpy_persp.presolve.workspace import Workspace


def apply(work: Workspace) -> bool:
    is_used, varies = np.zeros((2, work.n + 1), bool)
    is_used[work.lines.columns] = varies[work.owner[work.counts > 0]] = True
    is_idle = (work.kind > PLAIN) & ~(is_used & varies)[:-1]
    if not is_idle.any():
        return False
    for kind in np.bincount(work.kind[is_idle]).nonzero()[0]:
        columns = np.flatnonzero(is_idle & (work.kind == kind))
        if len(constant := columns[is_used[columns]]):
            terms, lines = work.terms(constant)
            work.stack.append(postsolve.Gradients(work.lines, terms, lines))
            work.substitute(constant, Affine.constant(terms.values(np.zeros(work.n))), lines)
        if len(unused := columns[~is_used[columns]]):
            terms, lines = work.terms(unused)
            work.stack.append(postsolve.Evaluation(terms))
            work.drop_lines(lines)
            work.kind[unused] = REMOVED
    return True
