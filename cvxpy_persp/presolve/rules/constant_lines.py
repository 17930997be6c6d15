"""The constant lines of a cone are one, their norm. Engines would count each as a factor."""

import numpy as np

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.groups import sums
from cvxpy_persp.presolve.postsolve import Combination
from cvxpy_persp.presolve.workspace import BODY, Workspace


def apply(work: Workspace) -> bool:
    offset = work.lines.offset
    lines = ((work.counts == 0) & (work.role == BODY) & (offset != 0)).nonzero()[0]
    if len(lines) > 1:
        lines = lines[np.bincount(work.owner[lines])[work.owner[lines]] > 1]
    if len(lines) <= 1:
        return False
    cones, cone = np.unique(work.owner[lines], return_inverse=True)
    norms = np.sqrt(sums(cone, offset[lines] ** 2, len(cones)))
    work.drop_lines(lines)
    new = work.add_lines(Affine.constant(norms), BODY, cones)
    work.stack.append(
        Combination(lines, new[cone], offset[lines] / np.maximum(norms, 1e-300)[cone])
    )
    return True
