"""Large neighbourhood search: most integers keep their values, and a short search sets the rest.

The free ones are in turn those on which the best point and the relaxations disagree (RINS),
and those that the rows tie closely to one of them. Their number grows while the searches finish
with nothing new, and shrinks while they run out of work.
"""

from dataclasses import replace

import numpy as np

from cvxpy_persp.core import debug, tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model_as_program import as_program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.integer.fix_and_solve import Incumbent, with_fixed
from cvxpy_persp.integer.heuristics.protocol import Call, Occasion
from cvxpy_persp.integer.plan import Plan
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.search.tree import WORK_PER_SECOND

_FEWEST_INTEGERS = 30  # with fewer, the tree itself is as quick
_FIRST_SHARE, _LARGEST_SHARE, _GROWTH = 0.25, 0.7, 1.25  # of the integers that are free
_SEARCHES = 4  # that a call's budget should allow
_DISPUTE = 0.1  # the first search frees no more integers than disagree by this much
_WALK_STEPS = 6
SET_UP_WORK = WORK_PER_SECOND // 40  # of the root and of the points, which the tree does not count


class Neighbourhoods:
    @classmethod
    def at_root(cls, plan: Plan) -> "Neighbourhoods | None":
        return cls(plan.root) if len(plan.root.model.integer) >= _FEWEST_INTEGERS else None

    def __init__(self, root: Root) -> None:
        self._root, self._rng = root, np.random.default_rng(0)
        self._share, self._searches = _FIRST_SHARE, 0
        self._effort = 1.0  # share of a budget. It halves after each call that gains nothing

    def run(self, call: Call) -> int:
        """Work that led to a better point is not charged."""
        if call.occasion != Occasion.HARD_SEARCH or call.start is None or call.sub_search is None:
            return 0
        best, budget, fruitless = call.start, self._effort * call.budget, 0
        while fruitless + SET_UP_WORK <= budget and not call.monitor.must_stop:
            found, work = self._search(best, call, max(budget / _SEARCHES, SET_UP_WORK))
            fruitless += work
            if found and found.value < best.value - self._root.gap.allowed(best.x, best.value):
                best, fruitless = found, 0
        self._effort = self._effort / 2 if best is call.start else 1.0
        return fruitless

    def _search(self, best: Incumbent, call: Call, work: float) -> tuple[Incumbent | None, int]:
        model = self._root.model
        fixed = np.setdiff1d(model.integer, self._free(best.x, call.relaxed))
        rest = with_fixed(as_program(model), fixed, best.x)
        smaller = rest.model
        if not len(smaller.integer):
            return None, SET_UP_WORK
        start = np.full(smaller.n, np.nan)
        start[: len(rest.kept)] = np.append(best.x, np.nan)[np.minimum(rest.kept, model.n)]
        assert call.sub_search is not None
        own, options = (
            call.monitor.quiet(),
            replace(self._root.options, node_limit=np.inf, threads=1),
        )
        own.work_limit = work
        with debug.suspended():
            outcome = call.sub_search(smaller, self._root.engine, options, own, start)
        if own.stopped and not call.monitor.must_stop:
            raise KeyboardInterrupt  # it was meant for the whole search
        x = best.x if outcome.x is None else rest.point(outcome.x)[: model.n]
        is_new = (np.round(x) != best.x)[model.integer].any()
        if outcome.status == Status.LIMIT:
            self._share /= _GROWTH
        elif not is_new:
            self._share = min(self._share * _GROWTH, _LARGEST_SHARE)
        return call.submit(x) if is_new else None, SET_UP_WORK + own.work

    def _free(self, x: Floats, relaxed: Floats | None) -> Ints:
        whole, self._searches = self._root.model.integer, self._searches + 1
        guides = [self._root.x] if relaxed is None else [self._root.x, relaxed]
        dissent = np.abs(x - guides).sum(axis=0)[whole] + tolerances.INTEGRALITY
        if self._searches % 2:
            priority = dissent
        else:
            priority = self._closeness(self._rng.choice(whole, p=dissent / dissent.sum()))[whole]
        order = np.argsort(-priority * self._rng.uniform(0.5, 1.0, len(whole)), kind="stable")
        disputed = np.count_nonzero(dissent > _DISPUTE)
        most = min(len(whole), max(disputed / _FIRST_SHARE, _FEWEST_INTEGERS))
        return whole[order[: int(self._share * most) + 1]]

    def _closeness(self, origin: int) -> Floats:
        """How often a short random walk, from column to row to column, visits each column."""
        links = (self._root.model.polyhedron.matrix.csr != 0).astype(float)
        row_lengths, column_lengths = (np.maximum(links.sum(axis=k), 1.0) for k in (1, 0))
        chance = (np.arange(links.shape[1]) == origin).astype(float)
        visits = chance + tolerances.ROUNDING
        for _ in range(_WALK_STEPS):
            chance = (links @ (chance / column_lengths) / row_lengths) @ links
            visits += chance
        return np.asarray(visits)
