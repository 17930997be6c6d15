"""Kinks and powers of one expression, such as a trade, become costs on one new column w = r."""

import numpy as np

from cvxpy_persp.core.affine import Affine, total
from cvxpy_persp.core.program import PLAIN
from cvxpy_persp.presolve import proportional
from cvxpy_persp.presolve.postsolve import Combination
from cvxpy_persp.presolve.workspace import ARGUMENT, EQUAL, Workspace


def apply(work: Workspace) -> bool:
    terms = work.owner[(work.role == ARGUMENT) & (work.counts > 1)]
    if not len(terms) or (work.atom[terms] == work.atom[terms[0]]).all():
        return False
    terms = terms[work.per_line(work.kind[work.lines.columns] > PLAIN)[work.arguments(terms)] == 0]
    leader, scale = proportional.find(work, terms)
    is_shared = np.bincount(leader)[leader] > 1
    if not is_shared.any():
        return False
    lines = work.arguments(terms)
    probe = work.lines.at(np.random.default_rng(0).standard_normal(work.n))[lines]
    ratios = (np.sign(probe * probe[leader]) * scale / scale[leader])[is_shared]
    leaders, group = np.unique(leader[is_shared], return_inverse=True)
    own = work.add_columns(len(leaders))
    work.stays[own] = True
    work.add_lines(
        total([work.lines.taken(lines[leaders]), Affine.of_columns(own).scaled(-1.0)]), EQUAL
    )
    work.drop_lines(lines[is_shared])
    new = work.add_lines(Affine.of_columns(own[group]).scaled(ratios), ARGUMENT, terms[is_shared])
    work.stack.append(Combination(lines[is_shared], new, np.ones(len(new))))
    return True
