"""Which heuristics run, and how much work they may do."""

import contextlib
import math
from collections.abc import Callable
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
_SHARE = 0.2  # of the tree's work
_HARD_SEARCH = WORK_PER_SECOND // 4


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
        self.tree_work, self._next_hard = 0, _HARD_SEARCH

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
        return _FIRST_BUDGET + int((1 + _SHARE) * self.tree_work) - self._budget

    @property
    def is_search_hard(self) -> bool:
        return self.tree_work >= self._next_hard

    def run(
        self, occasion: Occasion, start: Incumbent | None, nodes: int, monitor: Monitor
    ) -> None:
        """Each starts from the best point that those before it have found."""

        def submit(x: Floats) -> Incumbent | None:
            nonlocal start
            found = self._submit(x)
            if found and (start is None or found.value < start.value):
                start = found
            return found

        most = math.inf
        if occasion == Occasion.HARD_SEARCH:  # a walk will use all that it is given
            most, self._next_hard = _SHARE * self.tree_work, 2 * self.tree_work
        for heuristic in self._heuristics:
            if self._budget <= 0 or monitor.must_stop:
                return
            budget = int(min(self._budget, most))
            tools = submit, self._relaxed, self._sub_search, self._probe
            call = Call(occasion, start, nodes, budget, monitor, *tools)
            qps = monitor.qps
            with contextlib.suppress(NumericalError, LimitReached):
                self._budget -= heuristic.run(call)
            self._budget -= WORK_PER_PYTHON_QP * (monitor.qps - qps)
