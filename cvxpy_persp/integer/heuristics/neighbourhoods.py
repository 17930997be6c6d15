"""Large neighbourhood search: most integers keep their values, and a short search sets the rest.

The free ones are of three kinds: those of one row that counts binaries, such as a period or an
account; those on which the best point and the relaxations disagree (RINS); and those that the rows
tie closely to one of them. The kind that has gained most for its work goes next. Their number
grows while the searches finish with nothing new, and shrinks while they run out of work.
"""

import itertools
from dataclasses import replace

import numpy as np

from cvxpy_persp.core import debug, tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.model_as_program import as_program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.integer.fix_and_solve import Incumbent, with_fixed
from cvxpy_persp.integer.heuristics.protocol import Call, Occasion
from cvxpy_persp.integer.plan import Plan
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.search.tree import WORK_PER_SECOND

_FEWEST_INTEGERS = 30  # with fewer, the tree itself is as quick
_FIRST_SHARE, _LARGEST_SHARE, _GROWTH = 0.25, 0.7, 1.25  # of the integers that are free
_SEARCHES = 6  # that a call's budget should allow
_DISPUTE = 0.1  # the first search frees no more integers than disagree by this much
_WALK_STEPS = 6
SET_UP_WORK = WORK_PER_SECOND // 40  # of the root and of the points, which the tree does not count
_HOPE, _LEARNING = 0.5, 0.3  # a kind's rate of success: at first, and the weight of the latest


class Neighbourhoods:
    @classmethod
    def at_root(cls, plan: Plan) -> "Neighbourhoods | None":
        return cls(plan.root) if len(plan.root.model.integer) >= _FEWEST_INTEGERS else None

    def __init__(self, root: Root) -> None:
        self._root, self._rng = root, np.random.default_rng(0)
        self._share, self._counts = _FIRST_SHARE, _counts(root.model)
        self._next_count = itertools.count()
        self._kinds = [self._counted] * bool(self._counts) + [self._disputed, self._close]
        self._rates = np.full(len(self._kinds), _HOPE)  # of success, lately

    def run(self, call: Call) -> int:
        """Work that led to a better point is not charged, and earns half as much again."""
        is_due = call.occasion == Occasion.HARD_SEARCH
        is_due = is_due or (call.occasion == Occasion.FIRST_LOOK and bool(self._counts))
        if not is_due or call.start is None or call.sub_search is None:
            return 0
        best, budget, fruitless = call.start, float(max(call.budget, SET_UP_WORK)), 0
        work = max(budget / _SEARCHES, SET_UP_WORK)
        while fruitless + SET_UP_WORK <= budget and not call.monitor.must_stop:
            kind = int(self._rates.argmax())
            found, spent = self._search(best, self._kinds[kind](best.x, call.relaxed), call, work)
            allowed = self._root.gap.allowed(best.x, best.value)
            has_gained = found is not None and found.value < best.value - allowed
            self._rates[kind] += _LEARNING * (has_gained - self._rates[kind])
            fruitless += spent
            if found and has_gained:
                best, fruitless, budget = found, 0, budget + spent / 2
        return fruitless

    def _search(
        self, best: Incumbent, free: Ints, call: Call, work: float
    ) -> tuple[Incumbent | None, int]:
        model = self._root.model
        fixed = np.setdiff1d(model.integer, free)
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

    def _counted(self, x: Floats, relaxed: Floats | None) -> Ints:
        """Each count in turn. It takes the next ones too, within the share; and later one more."""
        passes, at = divmod(next(self._next_count), len(self._counts))
        sizes = np.cumsum([len(own) for own in self._counts[at:] + self._counts[:at]])
        wanted = self._share * len(self._root.model.integer)
        count = max(int(sizes.searchsorted(wanted, "right")), 1) + (passes > 0)
        taken = (at + np.arange(count)) % len(sizes)
        return np.concatenate([self._counts[k] for k in taken])

    def _disputed(self, x: Floats, relaxed: Floats | None) -> Ints:
        dissent = self._dissent(x, relaxed)
        return self._first(dissent, dissent)

    def _close(self, x: Floats, relaxed: Floats | None) -> Ints:
        whole, dissent = self._root.model.integer, self._dissent(x, relaxed)
        origin = self._rng.choice(whole, p=dissent / dissent.sum())
        return self._first(self._closeness(origin)[whole], dissent)

    def _dissent(self, x: Floats, relaxed: Floats | None) -> Floats:
        guides = [self._root.x] if relaxed is None else [self._root.x, relaxed]
        dissent = np.abs(x - guides).sum(axis=0)[self._root.model.integer]
        return np.asarray(dissent + tolerances.INTEGRALITY)

    def _first(self, priority: Floats, dissent: Floats) -> Ints:
        whole = self._root.model.integer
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


def _counts(model: Model) -> list[Ints]:
    """The columns of each row that has only integers, and no more than a search can free."""
    csr, is_continuous = model.polyhedron.matrix.csr, ~np.isin(np.arange(model.n), model.integer)
    lengths = np.diff(csr.indptr)
    is_count = (model.polyhedron.matrix.magnitudes @ is_continuous == 0) & (lengths > 2)
    rows = np.flatnonzero(is_count & (lengths <= _LARGEST_SHARE * len(model.integer)))
    return [csr.indices[csr.indptr[i] : csr.indptr[i + 1]] for i in rows]
