"""A short search on another model, for a heuristic's use."""

import math
from dataclasses import replace
from typing import NamedTuple

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Status
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.tree import WORK_PER_SECOND

SET_UP_WORK = WORK_PER_SECOND // 40  # of the root and of the points, which the tree does not count


class Outcome(NamedTuple):
    x: Floats | None
    work: int
    is_complete: bool


def sub_search(
    model: Model,
    root: Root,
    start: Floats | None,
    monitor: Monitor,
    *,
    nodes: float = math.inf,
    work: float = math.inf,
) -> Outcome:
    """It has the options of the search at `root`, and is on that search's clock."""
    # Imported here, because that search has heuristics of its own.
    from cvxpy_persp.integer.branch_and_bound import branch_and_bound

    own, options = monitor.quiet(), replace(root.options, node_limit=nodes, threads=1)
    own.work_limit = work
    result = branch_and_bound(model, root.engine, options, own, start)
    if own.stopped and not monitor.must_stop:
        raise KeyboardInterrupt  # it was meant for the whole search
    return Outcome(result.x, SET_UP_WORK + own.work, result.status != Status.LIMIT)
