"""Whether outer approximation joins a search, and how it shares the work with the tree."""

import bisect
import math

import numpy as np

from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.integer.fix_and_solve import Incumbent
from cvxpy_persp.integer.highs.outer_approximation import OuterApproximation
from cvxpy_persp.integer.plan import Plan
from cvxpy_persp.integer.search.tree import WORK_PER_SECOND
from cvxpy_persp.integer.structure import cuttable
from cvxpy_persp.integer.worker import Worker

# Rows that tie variables together: at least so many, and so many for each integer variable.
_FEWEST_ROWS, _ROWS_PER_INTEGER = 10, 0.3
_MOST_ENTRIES = 4  # of the risks, for each of the rows: tangents must not swamp those
_HEAD_START = WORK_PER_SECOND // 25  # an easy model is finished before HiGHS starts
_LONG_HEAD_START = 2 * WORK_PER_SECOND
_TURN = WORK_PER_SECOND // 10
_LEAST_SHARE, _EVEN, _MOST_SHARE = 0.1, 0.6, 0.92
_QUICK = 0.6  # a tree whose gap falls to this share while its work doubles is doing well


def suits(plan: Plan) -> bool:
    """Whether the model may be hard for its rows, and no option keeps it in the tree."""
    model, options = plan.root.model, plan.root.options
    is_free = options.branching == options.qp_solver == "auto" and options.algorithm == "exact"
    if not is_free or options.executor is not None:
        return False
    if model.is_piecewise_linear or not plan.relaxation.is_compiled:
        return True
    risk, csr = model.risk, model.polyhedron.matrix.csr
    entries = np.count_nonzero(risk.dense) + risk.sparse.nnz
    entries += len(model.bodies.rows) + sum(block.matrix.size for block in model.bodies.blocks)
    least = max(_FEWEST_ROWS, _ROWS_PER_INTEGER * len(model.integer))
    count = cuttable.rows(model)[plan.coupling_rows].sum()
    return bool(count >= least and entries <= _MOST_ENTRIES * csr.nnz)


class Partner:
    """Whichever side has the better bound gets most of the work. The other is never starved."""

    def __init__(self, leader: Worker, monitor: Monitor) -> None:
        self._leader, self._monitor = leader, monitor
        self._highs: OuterApproximation | None = None
        self._works, self._bounds = [0], [-math.inf]  # of the tree
        model = leader.plan.root.model
        self._is_linear, self._has_cuts = model.is_piecewise_linear, cuttable.is_mostly_so(model)
        self._head_start = _HEAD_START
        if self._is_linear:  # HiGHS needs no tangents, but it may have nothing to cut either
            self._head_start = _HEAD_START // 4 if self._has_cuts else _LONG_HEAD_START
        self._credit = -float(self._head_start)  # of outer approximation
        self._is_able = monitor.work_limit == math.inf and suits(leader.plan)

    @property
    def bound(self) -> float:
        return self._highs.bound if self._highs else -math.inf

    @property
    def has_proof(self) -> bool:
        return self._highs is not None and self.bound >= self._leader.tree.cutoff

    @property
    def is_due(self) -> bool:
        return self._is_able and self._credit > 0

    def take_turn(self, best: Incumbent | None) -> None:
        if self._highs is None:
            who = "HiGHS" if self._is_linear else "Outer approximation over HiGHS"
            self._monitor.note(f"{who} now takes turns with the tree.")
            root, monitor = self._leader.plan.root, self._monitor.quiet()
            self._highs = OuterApproximation(root, self._leader.offer, monitor)
        before = self._highs.work
        self._highs.take_turn(int(min(self._credit, _TURN)) + 1, best)
        self._credit -= self._highs.work - before
        self._leader.heuristics.partners_work = self._highs.work
        self._is_able = not self._highs.is_spent

    def follow(self, bound: float, value: float) -> None:
        """Earn a share of the tree's latest work, which has led to this bound and this value."""
        if not self._is_able:
            return
        work, highs = self._leader.heuristics.all_work, self._highs
        earlier = self._bounds[bisect.bisect_right(self._works, work // 2) - 1]
        is_quick = value < math.inf and value - bound <= _QUICK * (value - earlier) < math.inf
        if highs is None or not highs.has_searched:
            share = _LEAST_SHARE if is_quick else _EVEN
            if self._is_linear:
                share = _LEAST_SHARE if not self._has_cuts else _EVEN if is_quick else _MOST_SHARE
        elif highs.bound > bound:
            share = _EVEN if is_quick else _MOST_SHARE
        else:
            share = _LEAST_SHARE if value < math.inf else _EVEN
        rate = 1.0 if work <= self._head_start else share / (1 - share)
        self._credit += rate * (work - self._works[-1])
        self._works.append(work)
        self._bounds.append(bound)

    def close(self) -> None:
        if self._highs:
            self._highs.close()
