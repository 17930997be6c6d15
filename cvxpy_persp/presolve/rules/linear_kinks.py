"""An atom whose kinks the bounds all keep to one side is linear, as abs(x) is with x >= 0.

It is the whole atom or nothing, so that new holdings do not change the model's shape.
"""

import numpy as np

from cvxpy_persp.core.program import KINK, PLAIN
from cvxpy_persp.presolve.postsolve import Pivots
from cvxpy_persp.presolve.workspace import ARGUMENT, Workspace


def apply(work: Workspace) -> bool:
    if not (work.kind == KINK).any():
        return False
    row, column, value = work.triplets()
    at = np.flatnonzero((work.role[row] == ARGUMENT) & (work.counts[row] == 1))
    kinks, lines, j, a = work.owner[row[at]], row[at], column[at], value[at]
    ends = np.array([work.lo[j], work.hi[j]]) * a + work.lines.offset[lines]
    is_above, is_below = ends.min(axis=0) >= 0, ends.max(axis=0) <= 0
    is_linear = (is_above | is_below) & (work.kind[kinks] == KINK) & (work.kind[j] == PLAIN)
    if is_linear.any():
        is_curved = work.kind == KINK
        is_curved[kinks[is_linear]] = False
        is_linear &= ~np.isin(work.atom[kinks], work.atom[is_curved])
    if not is_linear.any():
        return False
    slopes = np.where(is_above, work.up[kinks], -work.down[kinks])[is_linear]
    kinks, lines = kinks[is_linear], lines[is_linear]
    definitions = work.lines.taken(lines).scaled(slopes)
    # The argument's multiplier is the kink's price times its slope.
    moving = slopes != 0
    work.stack.append(Pivots(work.lines, lines[moving], kinks[moving], -1 / slopes[moving]))
    work.substitute(kinks, definitions, dropped=lines)
    return True
