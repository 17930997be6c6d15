"""When to dive on the hull: before the first node, and again whenever the search proves hard."""

import math

import numpy as np

from cvxpy_persp.integer.heuristics import diving
from cvxpy_persp.integer.heuristics.protocol import Call, Occasion
from cvxpy_persp.integer.plan import Plan
from cvxpy_persp.integer.probe import Probe, Solved
from cvxpy_persp.integer.qp.hull.relaxation import HullRelaxation
from cvxpy_persp.integer.search.tree import WORK_PER_SECOND

_NODES = 400  # one dive may do the work of this many nodes like the root's last
_LEAST_WORK = WORK_PER_SECOND // 20
_FIRST_DIVES = 4  # at the root, until one gives a point


class Dives:
    @classmethod
    def at_root(cls, plan: Plan) -> "Dives | None":
        return cls(plan) if isinstance(plan.relaxation, HullRelaxation) else None

    def __init__(self, plan: Plan) -> None:
        self._plan, self._rng = plan, np.random.default_rng(0)
        self._probe: Probe | None = None
        self._top: Solved | None = None
        self._dives = self._work = 0

    def run(self, call: Call) -> int:
        if call.occasion not in (Occasion.ROOT, Occasion.HARD_SEARCH):
            return 0
        root, best = self._plan.root, call.start
        if self._probe is None:
            self._probe = probe = Probe(root, self._plan.relaxation, call.monitor)
            self._top = probe.solve(probe.root, probe.root.lo, probe.root.hi, math.inf)
            self._work = max(_NODES * probe.work, _LEAST_WORK)
        probe, before, first = self._probe, self._probe.work, self._dives
        probe.monitor = call.monitor
        while self._top and probe.work - before < call.budget:
            rng, self._dives = self._rng if self._dives else None, self._dives + 1
            cutoff = best.value - root.gap.allowed(best.x, best.value) if best else math.inf
            leaf = diving.dive(probe, self._top, root.model, cutoff, self._work, rng)
            if leaf and (found := call.submit(leaf.x)) and found.value < cutoff:
                best = found
            if call.occasion == Occasion.ROOT and (best or self._dives - first == _FIRST_DIVES):
                break
        return probe.work - before
