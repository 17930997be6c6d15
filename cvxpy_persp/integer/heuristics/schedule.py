"""Which heuristics run, and how much work they may do.

They share a budget that grows with the work of the search. In a hard search each has a credit of
its own, which grows half as fast after each call that gains nothing. A search whose gap has stalled
will end at a limit, where the point is all that counts, so it gives them all a larger share.
"""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import LimitReached, Monitor
from cvxpy_persp.integer.fix_and_solve import Incumbent
from cvxpy_persp.integer.heuristics.dives import Dives
from cvxpy_persp.integer.heuristics.local_search import LocalSearch
from cvxpy_persp.integer.heuristics.neighbourhoods import Neighbourhoods
from cvxpy_persp.integer.heuristics.obvious_points import ObviousPoints
from cvxpy_persp.integer.heuristics.protocol import Call, Heuristic, Maker, Occasion, SubSearch
from cvxpy_persp.integer.heuristics.swaps import Swaps
from cvxpy_persp.integer.plan import Plan
from cvxpy_persp.integer.probe import Probe
from cvxpy_persp.integer.search.tree import WORK_PER_PYTHON_QP, WORK_PER_SECOND

# They run in this order.
HEURISTICS: list[Maker] = [
    Dives,
    ObviousPoints,
    LocalSearch.at_root,
    Swaps.at_root,
    Neighbourhoods.at_root,
]

_FIRST_BUDGET = WORK_PER_SECOND // 2
_SHARE, _STALLED_SHARE = 0.2, 0.5  # of the search's work
_STALLED = 0.85  # share of the gap that is left after that work has doubled
_GAIN = 1e-3  # of the gap
_FIRST_LOOK, _HARD_SEARCH = WORK_PER_SECOND // 32, WORK_PER_SECOND // 4


@dataclass
class _Account:
    credit: float = 0.0  # a call may overrun it
    effort: float = 1.0


class Schedule:
    """One worker's heuristics. They share a budget, which grows as the tree works."""

    def __init__(
        self,
        plan: Plan,
        submit: Callable[[Floats], Incumbent | None],
        relaxed: Floats,
        sub_search: SubSearch | None,
        probe: Probe | None,
    ) -> None:
        """The tree keeps its latest solution in `relaxed`."""
        self._sub_search, self._probe = sub_search, probe
        self._plan, self._submit, self._relaxed, self._budget = plan, submit, relaxed, _FIRST_BUDGET
        self.tree_work = self.partners_work = self.spent = 0
        self._next_look, self._last_gap = _FIRST_LOOK, math.inf
        self._accounts = defaultdict[Heuristic, _Account](_Account)

    @cached_property
    def _heuristics(self) -> list[Heuristic]:
        if self._plan.root.most_fractional:  # the paper has none
            return []
        return [heuristic for make in HEURISTICS if (heuristic := make(self._plan))]

    def earn(self, tree_work: int) -> None:
        self._budget += int(_SHARE * tree_work)
        self.tree_work += tree_work

    @property
    def all_work(self) -> int:
        """The tree's and the heuristics'."""
        return self.tree_work + self.spent

    def look(self, best: Incumbent | None, bound: float, nodes: int, monitor: Monitor) -> None:
        """Run those that wait for a hard search, if that is due."""
        work = self.tree_work + self.partners_work
        if work < self._next_look:
            return
        gap, is_first = best.value - bound if best else math.inf, self._next_look == _FIRST_LOOK
        is_stalled = _STALLED * self._last_gap < gap < math.inf
        self._next_look, self._last_gap = max(2 * work, _HARD_SEARCH), gap
        self._budget += int(_STALLED_SHARE * work * is_stalled)
        occasion = Occasion.FIRST_LOOK if is_first else Occasion.HARD_SEARCH
        for heuristic in self._heuristics:
            own = self._accounts[heuristic]
            share = _STALLED_SHARE * max(own.effort, _SHARE) if is_stalled else _SHARE * own.effort
            own.credit = min(own.credit, 0.0) + share * work
            if own.credit > 0:
                before, spent = best, self.spent
                best = self._call(heuristic, occasion, best, nodes, monitor, own.credit)
                own.credit -= self.spent - spent
                has_gained = best and (before is None or best.value < before.value - _GAIN * gap)
                own.effort = 1.0 if has_gained else own.effort / (1 + (self.spent > spent))

    def run(
        self, occasion: Occasion, start: Incumbent | None, nodes: int, monitor: Monitor
    ) -> None:
        """Each starts from the best point that those before it have found."""
        for heuristic in self._heuristics:
            start = self._call(heuristic, occasion, start, nodes, monitor, math.inf)

    def _call(
        self,
        heuristic: Heuristic,
        occasion: Occasion,
        best: Incumbent | None,
        nodes: int,
        monitor: Monitor,
        most: float,
    ) -> Incumbent | None:
        def submit(x: Floats) -> Incumbent | None:
            nonlocal best
            found = self._submit(x)
            if found and (best is None or found.value < best.value):
                best = found
            return found

        if self._budget > 0 and not monitor.must_stop:
            tools, work, qps = (
                (submit, self._relaxed, self._sub_search, self._probe),
                0,
                monitor.qps,
            )
            with contextlib.suppress(NumericalError, LimitReached):
                budget = int(min(self._budget, most))
                work = heuristic.run(Call(occasion, best, nodes, budget, monitor, *tools))
            work += WORK_PER_PYTHON_QP * (monitor.qps - qps)
            self._budget, self.spent = self._budget - work, self.spent + work
        return best
