"""A row whose only term is a kink is two linear rows:  |r| <= s  is  r <= s and -r <= s."""

import numpy as np

from cvxpy_persp.core.affine import total
from cvxpy_persp.core.program import KINK, PLAIN
from cvxpy_persp.presolve.postsolve import Combination
from cvxpy_persp.presolve.workspace import AT_MOST, Workspace


def apply(work: Workspace) -> bool:
    if not (work.kind == KINK).any():
        return False
    row, column, _ = work.triplets()
    is_lone = (work.kind[column] == KINK) & (work.role[row] == AT_MOST)
    is_lone &= work.per_line(work.kind[column] > PLAIN)[row] == 1
    if not is_lone.any():
        return False
    rows, kinks, weights = work.entries_at(is_lone)
    work.keep_entries(~is_lone)
    sources = np.tile([rows, work.arguments(kinks)], 2)
    slopes = np.concatenate([weights * work.up[kinks], -weights * work.down[kinks]])
    steep = work.lines.taken(np.where(slopes != 0, sources[1], -1)).scaled(slopes)
    sides = total([work.lines.taken(sources[0]), steep])
    new = work.add_lines(sides, AT_MOST)
    work.magnitude[new] = work.magnitude[sources[0]] + np.abs(slopes) * work.magnitude[sources[1]]
    factors = np.append(np.ones(len(new)), slopes)
    work.stack.append(Combination(sources.ravel(), np.tile(new, 2), factors))
    work.drop_lines(rows)
    return True
