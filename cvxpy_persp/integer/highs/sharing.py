"""Whether outer approximation joins a search, and how it shares the work with the tree."""

import bisect
import math

import numpy as np

from cvxpy_persp.integer.plan import Plan
from cvxpy_persp.integer.search.tree import WORK_PER_SECOND

NAME = "outer approximation over HiGHS takes turns with the tree, if the search is long"

# Rows that tie variables together: at least so many, and so many for each integer variable.
_FEWEST_ROWS, _ROWS_PER_INTEGER = 10, 0.3
_MOST_ENTRIES = 4  # of the risks, for each of the rows: tangents must not swamp those
_HEAD_START = WORK_PER_SECOND // 25  # an easy model is finished before HiGHS starts
_LEAST_SHARE, _EVEN, _MOST_SHARE = 0.1, 0.6, 0.92
_QUICK = 0.6  # a tree whose gap falls to this share while its work doubles is doing well


def suits(plan: Plan) -> bool:
    """Whether the model may be hard for its rows, and no option keeps it in the tree."""
    model, options = plan.root.model, plan.root.options
    is_free = options.branching == options.qp_solver == "auto" and options.algorithm == "exact"
    if not is_free or options.executor is not None or model.is_linear:
        return False
    risk, csr = model.risk, model.polyhedron.matrix.csr
    if not plan.relaxation.is_compiled:
        return True
    entries = np.count_nonzero(risk.dense) + risk.sparse.nnz
    least = max(_FEWEST_ROWS, _ROWS_PER_INTEGER * len(model.integer))
    return plan.coupling_rows >= least and entries <= _MOST_ENTRIES * csr.nnz


class Shares:
    """Whichever side has the better bound gets most of the work. The other is never starved."""

    def __init__(self) -> None:
        self._works, self._bounds = [0], [-math.inf]  # of the tree
        self.credit = -float(_HEAD_START)  # of outer approximation

    def earn(self, work: int, bound: float, value: float, other: float | None) -> None:
        """The tree has reached this work and bound. `other` is HiGHS's, once that is a fair one."""
        earlier = self._bounds[bisect.bisect_right(self._works, work // 2) - 1]
        is_quick = value < math.inf and value - bound <= _QUICK * (value - earlier) < math.inf
        if other is None:
            share = _LEAST_SHARE if is_quick else _EVEN
        elif other > bound:
            share = _EVEN if is_quick else _MOST_SHARE
        else:
            share = _LEAST_SHARE if value < math.inf else _EVEN
        self.credit += (work - self._works[-1]) * (
            1.0 if work <= _HEAD_START else share / (1 - share)
        )
        self._works.append(work)
        self._bounds.append(bound)
