"""Outer approximation over HiGHS, whose presolve, cuts and heuristics suit hard linear rows.

HiGHS searches the master problem. Each integer point that it finds is solved exactly, offered to
the tree, and gives new tangents. HiGHS takes no rows during a search, so one whose best point turns
out to be false is soon given up for the next.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import LimitReached, Monitor
from cvxpy_persp.integer.fix_and_solve import FixAndSolve, Incumbent
from cvxpy_persp.integer.highs.master import Master
from cvxpy_persp.integer.highs.run import HighsRun, ModelStatus
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.search.tree import WORK_PER_PYTHON_QP, WORK_PER_SECOND
from cvxpy_persp.presolve import lowering

_POINT_ROUNDS = 8
_ROOM = 0.01  # of the best value, so that its point stays well inside the master
_OF_GAP = 0.7  # HiGHS's share of the gap. The rest is for the tangents' error
_SLICE = WORK_PER_SECOND // 50  # between looks at its points
# HiGHS's own searches for points cost seconds. A small master finds as many by branching.
_HEURISTICS = ("rins", "rens", "root_reduced_cost", "feasibility_jump")
# Rows of a master that does no strong branching, and of one that always has those searches.
_LARGE, _HUGE = 2000, 4000
_EVERY = 4  # how often a smaller one has them
_HARMLESS = 0.02  # of a search's gap: a point that is false by less does not yet end it
_GRACE = 0.5  # a search goes on for this share of its work after its first false point


class OuterApproximation:
    """It works in turns of counted work, so that a search repeats. Close it after use."""

    def __init__(self, root: Root, offer: Callable[[Incumbent], None], monitor: Monitor) -> None:
        self._root, self._offer, self._monitor = root, offer, monitor
        self._model = lowering.with_epigraphs(root.model).model
        self._fix_and_solve, self._seen = FixAndSolve(self._model, "auto"), set[bytes]()
        self._master: Master | None = None
        self._run: HighsRun | None = None
        self._best: Incumbent | None = None
        self._deadline, self._cuts = math.inf, -1  # of the current search, and at its start
        self.bound, self.nodes, self.is_spent, self._work = -math.inf, 0, False, 0
        self._is_exact = root.model.is_piecewise_linear  # so one search will do
        self._searches, self._is_at_root = 0, not self._is_exact
        self.has_searched = False  # the bound has had the benefit of HiGHS's cuts

    @property
    def work(self) -> int:
        of_master, of_run = (part.work if part else 0 for part in (self._master, self._run))
        return self._work + of_master + of_run + WORK_PER_PYTHON_QP * self._monitor.qps

    def take_turn(self, work: int, best: Incumbent | None) -> None:
        """It returns early with a better point."""
        self._best, limit = best, self.work + work
        try:
            while (
                self.work < limit and self._best is best and not (self.is_spent or self.is_closed)
            ):
                self._monitor.check()
                self._step()
        except LimitReached:
            return
        except NumericalError:
            self.is_spent = True
        if self._best and self.bound > self._best.value + self._allowed:  # a point refutes it
            self.bound, self.is_spent = -math.inf, True

    @property
    def is_closed(self) -> bool:
        return self.bound >= (self._best.value - self._allowed if self._best else math.inf)

    @property
    def _allowed(self) -> float:
        return self._root.gap.allowed(self._best.x, self._best.value) if self._best else 0.0

    def close(self) -> None:
        try:
            self._end_search()
        finally:
            if self._master:
                self._master.close()

    def _end_search(self) -> None:
        if run := self._run:
            run.close()
            self._work, self.nodes, self._run = self._work + run.work, self.nodes + run.nodes, None

    def _step(self) -> None:
        x = np.append(self._root.x, np.zeros(self._model.n - len(self._root.x)))
        self._master = self._master or Master(self._model, x, self._monitor)
        if self._is_at_root:
            self._is_at_root = self._master.improve_root()
            return
        run = self._run or self._start(self._master)
        run.advance(_SLICE, self._monitor)
        points, run.points = run.points, []
        for x in points[-3:]:
            self._learn(self._master, x)
        best = self._best
        if run.is_trusted(self._allowed):
            self.bound = max(self.bound, run.bound if run.bound < math.inf else -math.inf)
        self.has_searched |= run.nodes > 0 or run.has_ended.is_set()
        harmless = max(self._allowed, _HARMLESS * (run.value - run.bound))
        # A point is false. At the root, that is a heuristic's, and likely to be beaten.
        if run.nodes and run.value < (best.value - harmless if best else math.inf):
            self._deadline = min(self._deadline, (1 + _GRACE) * run.work)
        if run.has_ended.is_set():
            if run.status == ModelStatus.kInfeasible and not (best or run.has_big_m):
                self.bound = math.inf
            elif run.status not in (ModelStatus.kOptimal, ModelStatus.kTimeLimit):
                self.is_spent = True
            self.is_spent |= run.status == ModelStatus.kOptimal and self._master.cuts == self._cuts
        if run.has_ended.is_set() or (
            run.work >= self._deadline and self._master.cuts > self._cuts
        ):
            self._end_search()

    def _start(self, master: Master) -> HighsRun:
        start, whole, options = None, self._model.integer, self._root.options
        if self._best:
            self._complete(master, self._best.x)
            start = master.solve(self._best.x[whole], 0)
        share = 1.0 if self._is_exact else _OF_GAP
        gap, abs_gap = share * options.mip_gap, share * options.mip_abs_gap
        options = replace(options, node_limit=math.inf, threads=1, mip_gap=gap, mip_abs_gap=abs_gap)
        self._deadline, self._cuts = math.inf, master.cuts
        cutoff = (
            self._best.value + _ROOM * abs(self._best.value) + self._allowed
            if self._best
            else math.inf
        )
        model, self._searches = master.as_model(cutoff), self._searches + 1
        is_large, is_huge = (len(model.polyhedron.row_lo) > rows for rows in (_LARGE, _HUGE))
        seeks_point = is_huge or self._searches % _EVERY == 0
        more: dict[str, int] = {f"mip_heuristic_run_{name}": seeks_point for name in _HEURISTICS}
        settings = {"mip_allow_restart": False, "mip_pscost_minreliable": 0 if is_large else 3}
        more = {} if self._is_exact else more | settings
        self._run = HighsRun(model, options, self._monitor.seconds_left, start, **more)
        return self._run

    def _learn(self, master: Master, x: Floats) -> None:
        """From a point of the master."""
        if not self._complete(master, master.point_of_model(x)):
            master.separate(x)

    def _complete(self, master: Master, x: Floats) -> bool:
        """Solve for these integers, and add the tangents there. False if they are not new."""
        integers, found = np.rint(x[self._model.integer]) + 0.0, None
        if integers.tobytes() in self._seen:
            return False
        self._seen.add(integers.tobytes())
        with contextlib.suppress(NumericalError):
            found = self._fix_and_solve.complete(x, self._monitor)
        if found is None:  # tangents must then rule these integers out
            master.solve(integers, _POINT_ROUNDS)
            return True
        master.cut_at(found.x)
        if found.is_accurate and (self._best is None or found.value < self._best.value):
            self._best = replace(found, x=found.x[: self._root.model.n])
            self._offer(self._best)
        return True
