"""A variable whose bounds meet is a constant."""

import numpy as np

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.program import PLAIN
from cvxpy_persp.presolve.workspace import BODY, Workspace


def apply(work: Workspace) -> bool:
    if not (is_fixed := work.lo == work.hi).any():
        return False
    columns = np.flatnonzero(is_fixed & (work.kind == PLAIN) & ~work.stays)
    columns = columns[~work.is_integer[columns] | (work.lo[columns] % 1 == 0)]
    if work.fixed_before is not None:
        # For an engine to keep its factors, no column may vanish, and no risk may move.
        columns = columns[columns < len(work.fixed_before)]
        before = work.fixed_before[columns]
        in_cone = work.is_in_block | (work.per_column(work.role[work.lines.rows] == BODY) > 0)
        columns = columns[np.where(in_cone[columns], before == work.lo[columns], ~np.isnan(before))]
    if len(columns):
        work.substitute(columns, Affine.constant(work.lo[columns]))
    return bool(len(columns))
