"""The compiled node loop of outer approximation: solve the LP, separate, and solve it again."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Ints
from cvxpy_persp.integer import node_processing
from cvxpy_persp.integer.cuts import basis, dual_simplex, pool, separators
from cvxpy_persp.integer.cuts.dual_simplex import INFEASIBLE, NO_ROOM, OPTIMAL, PAUSED, TROUBLE
from cvxpy_persp.integer.cuts.formulation import Formulation
from cvxpy_persp.integer.cuts.lp import LinearProgram, proved_bound, restart
from cvxpy_persp.integer.cuts.pool import CutPool
from cvxpy_persp.integer.cuts.separators import Separators
from cvxpy_persp.integer.node import TO_LOAD, TO_SOLVE
from cvxpy_persp.integer.relaxations.protocol import DONE, FOUND_POINT, NEEDS_HELP
from cvxpy_persp.integer.tree import Tree
from cvxpy_persp.linalg.vectors import dot

_LEAST_SLICE = 100_000  # work between pauses
_OLDEST = 4  # rounds that a cut may stay slack; to find it again costs less than to keep it
_MOST_ROUNDS = 1000
# A round has stalled if it gains less than these shares of the objective, and of the node's gap.
_LEAST_GAIN, _LEAST_GAIN_OF_GAP = 1e-5, 0.2
_USUAL_GAP = 0.01  # stands in for a wider one
_ROOT_STALLS = 5  # in a row; below the root, one is enough
_MOST_PIVOTS, _MOST_PIVOTS_EACH = 20_000, 200  # at a node, and for each row and column


class CuttingPlanes(Record):
    lp: LinearProgram
    separators: Separators
    columns: int
    source: Ints  # the model's column for each of the LP's, after ONE
    least_size: float  # of the objective
    # The current node's rounds, which must outlast a pause.
    rounds: int
    stalls: int
    value: float

    def __init__(self, formulation: Formulation, least_size: float, perturbation: float) -> None:
        super().__init__()
        f = formulation
        self.lp = LinearProgram(CutPool(*f.rows(), f.unit), f.cost, f.lo, f.hi, perturbation)
        self.separators, self.least_size = Separators(f), least_size
        self.columns, self.source = len(f.source), f.source

    def make_room(self) -> None:
        self.lp.basis.reserve()
        self.lp.pool.reserve(self.separators.cuts, self.separators.entries)


@entry
def run(t: Tree, c: CuttingPlanes) -> int:
    """Solve nodes until the tree, the work, the nodes or the room run out, or Python is needed."""
    lp = c.lp
    while node_processing.advance(t):
        if t.node.phase == TO_LOAD:
            _load(t, c)
        pivots = lp.pivots
        outcome = _relax(t, c)
        t.counters.work += dual_simplex.take_work(lp)
        t.counters.pivots += lp.pivots - pivots
        is_cycling = lp.pivots > _MOST_PIVOTS + _MOST_PIVOTS_EACH * (lp.n + lp.pool.permanent)
        if (outcome == PAUSED and not is_cycling) or outcome == NO_ROOM:
            return DONE
        bound = math.inf if outcome == INFEASIBLE else proved_bound(lp)
        if outcome == PAUSED or outcome == TROUBLE or bound == -math.inf:
            basis.empty(lp.basis, lp.pool)
            return NEEDS_HELP
        for k in range(c.columns):
            t.node.x[c.source[k]], t.node.reduced_cost[c.source[k]] = lp.x[k + 1], lp.proof[k + 1]
        if node_processing.survives(t, bound):
            if t.candidates.count == 0:
                return FOUND_POINT
            node_processing.branch(t)
    return DONE


@kernel
def _load(t: Tree, c: CuttingPlanes) -> None:
    d, lp = t.domain, c.lp
    for k in range(c.columns):
        if d.is_integer[c.source[k]]:
            lp.lo[k + 1], lp.hi[k + 1] = d.lo[c.source[k]], d.hi[c.source[k]]
    restart(lp)
    t.node.phase, c.value = TO_SOLVE, -math.inf
    c.rounds = c.stalls = lp.pivots = 0


@kernel
def _relax(t: Tree, c: CuttingPlanes) -> int:
    lp, s = c.lp, c.separators
    work_limit = max(node_processing.work_left(t), _LEAST_SLICE)
    while pool.has_room(lp.pool, s.cuts, s.entries):
        outcome = dual_simplex.optimise(lp, t.cutoff, work_limit)
        if outcome != OPTIMAL or _is_time_to_branch(t, c):
            return outcome
        pool.age_out(lp.pool, _OLDEST, lp.basis.row)
        if separators.separate(s, lp.pool, lp.x) == 0:
            return OPTIMAL
        c.rounds += 1
        t.counters.qps += 1
    return NO_ROOM


@kernel
def _is_time_to_branch(t: Tree, c: CuttingPlanes) -> bool:
    """Whether the point is fractional, and the last rounds have hardly raised the bound."""
    lp, before = c.lp, c.value
    c.value = dot(lp.cost, 0, lp.x, 0, lp.n)
    size, is_root = abs(c.value) + c.least_size, t.node.depth == 0
    gap = 0.0 if is_root else min(t.cutoff - c.value, _USUAL_GAP * size)
    has_stalled = c.value - before <= max(_LEAST_GAIN * size, _LEAST_GAIN_OF_GAP * gap)
    c.stalls = c.stalls + 1 if has_stalled else 0
    if c.stalls >= (_ROOT_STALLS if is_root else 1):
        for k in range(c.columns):
            fraction = abs(lp.x[k + 1] - np.rint(lp.x[k + 1]))
            if t.domain.is_integer[c.source[k]] and fraction > tolerances.INTEGRALITY:
                return True
    return c.rounds >= _MOST_ROUNDS
