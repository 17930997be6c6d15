"""When to dive on the hull: before the first node, and again whenever the search proves hard."""

import math

from cvxpy_persp.integer.heuristics import diving
from cvxpy_persp.integer.heuristics.protocol import Call, Occasion
from cvxpy_persp.integer.plan import Plan
from cvxpy_persp.integer.search.tree import WORK_PER_SECOND

_ROOTS = 15  # one dive may do this many times the root's work
_LEAST_WORK = WORK_PER_SECOND // 20
_FIRST_DIVES = 4  # at the root, until one gives a point


class Dives:
    def __init__(self, plan: Plan) -> None:
        self._root, self._dives, self._work = plan.root, 0, 0

    def run(self, call: Call) -> int:
        root, best, probe = self._root, call.start, call.probe
        if probe is None or call.occasion not in (Occasion.ROOT, Occasion.HARD_SEARCH):
            return 0
        self._work = self._work or max(_ROOTS * probe.work, _LEAST_WORK)
        before, first, probe.monitor = probe.work, self._dives, call.monitor
        while probe.work - before < call.budget:
            cutoff = best.value - root.gap.allowed(best.x, best.value) if best else math.inf
            leaf = diving.dive(probe, root.model, cutoff, self._work, self._dives)
            self._dives += 1
            if leaf and (found := call.submit(leaf.x)) and found.value < cutoff:
                best = found
            if call.occasion == Occasion.ROOT and (best or self._dives - first == _FIRST_DIVES):
                break
        return probe.work - before
