"""The compiled node loop of outer approximation."""

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.integer.lp import cutting_planes
from cvxpy_persp.integer.lp.cutting_planes import CuttingPlanes
from cvxpy_persp.integer.lp.dual_simplex import NO_ROOM, PAUSED, TROUBLE, work_done
from cvxpy_persp.integer.relaxation import DONE, FOUND_POINT, NEEDS_HELP
from cvxpy_persp.integer.search import node_processing
from cvxpy_persp.integer.search.node import TO_LOAD, TO_SOLVE
from cvxpy_persp.integer.search.tree import Tree

_LEAST_SLICE = 100_000  # work between pauses


@entry
def run(t: Tree, c: CuttingPlanes) -> int:
    """Solve nodes until the tree, the work, the nodes or the room run out, or Python is needed."""
    lp, count = c.lp, t.counters
    while node_processing.advance(t):
        if t.node.phase == TO_LOAD:
            _load(t, c)
        pivots, rounds = lp.pivots, c.rounds
        outcome = cutting_planes.solve(c, t.cutoff, max(node_processing.work_left(t), _LEAST_SLICE))
        count.work += work_done(lp)
        count.pivots += lp.pivots - pivots
        count.qps += c.rounds - rounds
        if outcome == TROUBLE:
            if c.last_trouble == count.nodes:
                return NEEDS_HELP
            c.last_trouble, t.node.phase = count.nodes, TO_LOAD  # again, from an empty basis
            continue
        for k in range(c.columns):
            t.node.x[c.source[k]], t.node.reduced_cost[c.source[k]] = lp.x[k + 1], lp.proof[k + 1]
        if outcome == PAUSED or outcome == NO_ROOM:
            if c.is_root:  # a long root shows its progress
                t.node.bound = max(t.node.bound, c.bound)
            return DONE
        if node_processing.survives(t, c.bound):
            if t.candidates.count == 0:
                return FOUND_POINT
            node_processing.branch(t)
    return DONE


@kernel
def _load(t: Tree, c: CuttingPlanes) -> None:
    for k in range(c.switches):
        j = c.switched[k]
        c.lp.lo[j], c.lp.hi[j] = c.lo[j], c.hi[j]
    for k in range(c.integers):
        j = c.integer[k]
        c.lp.lo[j], c.lp.hi[j] = t.domain.lo[c.source[j - 1]], t.domain.hi[c.source[j - 1]]
    for k in range(c.switches):
        j = c.switched[k]
        if c.lp.lo[c.switch[k]] == c.lp.hi[c.switch[k]] == 0.0 and c.lp.lo[j] <= 0.0 <= c.lp.hi[j]:
            c.lp.lo[j] = c.lp.hi[j] = 0.0
    cutting_planes.start(c, t.node.depth == 0)
    t.node.phase = TO_SOLVE
    t.counters.work += 20 * c.lp.n
