"""Ties the simplex engine to the tree. Nothing that the engine says closes a node by itself:
its multipliers go to the safe bound.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.engines.simplex import codes, driver, sensitivity, snapshots
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.integer.qp import intervals, lagrangian
from cvxpy_persp.integer.qp.lagrangian import Lagrangian
from cvxpy_persp.integer.qp.simplex import surrogate
from cvxpy_persp.integer.qp.simplex.surrogate import Quadratics
from cvxpy_persp.integer.relaxation import DONE, FOUND_POINT, GOES_ON, NEEDS_HELP
from cvxpy_persp.integer.search import branching, node_processing
from cvxpy_persp.integer.search.node import TO_SOLVE
from cvxpy_persp.integer.search.tree import Tree, allowed_gap
from cvxpy_persp.linalg.compressed import gather
from cvxpy_persp.linalg.vectors import add_multiple, clear

NEEDS_ROOM = GOES_ON + 1  # a factor is full
RETRY = codes.TROUBLE + 1  # as an outcome: the engine's claim was not proved, and it starts afresh

_MAX_PIVOTS, _MAX_PIVOTS_EACH = 20_000, 100  # at a node, and for each variable: more is cycling
_LEAST_SLICE = 1_000_000  # work between pauses: enough to refactorise and still make progress
_CONTENDER = 0.75  # share of the best estimated score from which a candidate is measured
_DOUBT = 1.01  # an estimate grows by this whenever it is passed over, so that its turn comes
_FAR = 0.5  # share of the furthest move from which a candidate is measured for the first time
_SHRUNK = 0.2  # a tau below this share of the last has its gradient computed afresh
# A node that will be branched on is solved to this share of its distance from the cutoff, and of
# the objective's size. One with a whole solution is solved to the last.
_SHARE_OF_GAP, _SHARE_OF_SIZE, TIGHT = 0.2, 1e-3, 0.1 * tolerances.OPTIMAL
_MOST_EXPANSIONS = 100
_TAU_RANGE = 1e3  # a node starts within this factor of the root's tau


class Link(Record):
    """How the engine's scaled columns and rows relate to the tree's."""

    lagrangian: Lagrangian
    quadratics: Quadratics
    source: Ints
    place: Ints
    scale: Floats
    row: Ints  # its place among the long rows
    row_scale: Floats
    root_tau: float
    least_size: float  # a size for the objective, where a node's own is zero
    purpose: int
    least_slice: int
    # The current node. These must outlast a pause.
    qps: int
    has_retried: bool
    expansions: int  # of the smooth terms
    bound: float  # safe
    snapshots: snapshots.Snapshots
    curvature: Floats  # by column, as last measured

    def __init__(self, state: State, g: Lagrangian, quadratics: Quadratics, source: Ints) -> None:
        super().__init__()
        self.quadratics = quadratics
        self.snapshots, self.curvature = snapshots.Snapshots(state), np.zeros(g.n)
        self.lagrangian, self.source, self.scale = g, source, state.hessian.scale
        self.place, self.least_slice = np.searchsorted(source, np.arange(g.n)), _LEAST_SLICE


@kernel
def load(t: Tree, s: State, link: Link) -> None:
    d, node = t.domain, t.node
    is_warm = node.is_dive
    if not is_warm:
        is_warm = snapshots.restore(link.snapshots, s, node.depth, node.parent, node.status)
    link.purpose = driver.SOLVE if is_warm else driver.RESUME_FROM_STATUSES
    if not is_warm:
        driver.set_statuses(s, node.status)
    for k in range(s.n):
        lo, hi = d.lo[link.source[k]] / link.scale[k], d.hi[link.source[k]] / link.scale[k]
        if lo != s.true_lo[k] or hi != s.true_hi[k] or not node.is_dive:
            driver.move_bounds(s, k, lo, hi)
    if s.curved:
        set_tau(s, min(max(node.tau, link.root_tau / _TAU_RANGE), link.root_tau * _TAU_RANGE))
    intervals.load(t, link.lagrangian)
    lagrangian.load_pieces(link.lagrangian, d.lo, d.hi)
    link.qps, link.has_retried, s.careful = 0, False, False
    node.phase, t.counters.work, s.stalled = TO_SOLVE, t.counters.work + 6 * s.n, 0
    s.pivots = 0  # the count of one node, which guards it against cycling
    if link.quadratics.count > 0:
        if link.expansions >= _MOST_EXPANSIONS:
            surrogate.restart(link.quadratics)
        link.expansions = 0
        _expand(s, link)


@kernel
def _expand(s: State, link: Link) -> None:
    m, g = link.quadratics, link.lagrangian
    surrogate.expand(m, g)
    for at in range(m.columns):
        k = link.place[m.column[at]]
        s.cost[k] = g.cost[m.column[at]] * link.scale[k]
        s.cost_peak = max(s.cost_peak, abs(s.cost[k]))
    s.stale_prices = True


@kernel
def rough_tolerance(t: Tree, bound: float, size: float) -> float:
    """The error that the bound of a fractional node may keep."""
    gap = t.cutoff - max(bound, t.node.bound)
    return max(min(_SHARE_OF_GAP * gap, _SHARE_OF_SIZE * size), TIGHT * size)


@kernel
def is_fractional(t: Tree, s: State, link: Link) -> bool:
    read(t, s, link)
    branching.list_candidates(t)
    return t.candidates.count > 0


@kernel
def set_tau(s: State, tau: float) -> None:
    if tau != s.tau:
        # The gradient's rounding errors date from when x had another size.
        s.stale_point = s.stale_point or tau < _SHRUNK * s.tau
        s.tau, s.stale_prices = tau, True


@kernel
def start_slice(t: Tree, s: State, link: Link) -> None:
    s.work = s.hessian.work = link.lagrangian.work = 0
    s.work_limit = max(node_processing.work_left(t), link.least_slice)


@kernel
def solve_qp(t: Tree, s: State, link: Link) -> int:
    """INFEASIBLE is proved."""
    pivots, g = s.pivots, link.lagrangian
    outcome = driver.optimise(s, link.purpose)
    link.purpose = driver.SOLVE
    link.qps += outcome == codes.OPTIMAL
    t.counters.qps += 1
    t.counters.pivots += s.pivots - pivots
    if outcome != codes.INFEASIBLE:
        return outcome
    clear(g.u, g.depth)
    clear(g.w, g.risks)
    _read_point(s, link)
    for i in range(s.m):
        g.y[link.row[i]] = s.multiplier[i] * link.row_scale[i]
    return if_empty(t, s, link)


@kernel
def if_empty(t: Tree, s: State, link: Link) -> int:
    """INFEASIBLE if the multipliers that are set prove it."""
    link.bound = math.inf
    if lagrangian.proves_empty(link.lagrangian, t.domain.lo, t.domain.hi):
        return codes.INFEASIBLE
    return _retry(s, link)


@kernel
def _retry(s: State, link: Link) -> int:
    if link.has_retried:
        return codes.TROUBLE
    link.has_retried = s.careful = s.stale_factors = True
    return RETRY


@kernel
def _read_point(s: State, link: Link) -> None:
    for k in range(s.n):
        link.lagrangian.x[link.source[k]] = s.x[k] * link.scale[k]


@kernel
def set_multipliers(s: State, link: Link, unit: float) -> None:
    """y from the engine, whose objective is `unit` times the model's, and u = w (Fx + f)."""
    g = link.lagrangian
    _read_point(s, link)
    for i in range(s.m):
        is_active = s.status[s.n + i] <= codes.UPPER
        g.y[link.row[i]] = -s.reduced_cost[s.n + i] * link.row_scale[i] / unit if is_active else 0.0
    for i in range(g.depth):
        g.u[i] = g.offset[i] + (
            gather(g.sparse, i - g.dense_depth, g.x) if i >= g.dense_depth else 0
        )
    for at in range(g.width):
        if g.x[g.dense_column[at]] != 0.0:
            add_multiple(
                g.u, 0, g.x[g.dense_column[at]], g.dense, at * g.dense_depth, g.dense_depth
            )
            g.work += g.dense_depth // 4
    for k in range(g.risks):
        g.s[k] = g.constant[k]
    for i in range(g.depth):
        g.s[g.owner[i]] += g.u[i] * g.u[i]
        g.u[i] *= g.w[g.owner[i]]
    for k in range(g.risks):
        g.s[k] = math.sqrt(g.s[k])


@kernel
def certify(t: Tree, s: State, link: Link, outcome: int, claimed: float) -> int:
    """The outcome, if the safe bound at the weights g.w bears out the engine's claim."""
    g, m = link.lagrangian, link.quadratics
    set_multipliers(s, link, s.tau)
    surrogate.set_shift(m, g)
    link.bound = lagrangian.lower_bound(g, t.domain.lo, t.domain.hi, t.cutoff)
    if link.bound >= t.cutoff:
        return codes.CUT_OFF
    if m.count > 0:
        return _certify_smooth(t, s, link, claimed)
    is_near = link.bound >= claimed - tolerances.OPTIMAL * g.magnitude and link.bound > -math.inf
    if outcome == codes.OPTIMAL and (is_near or (link.has_retried and link.bound > -math.inf)):
        return outcome
    return _retry(s, link)


@kernel
def _certify_smooth(t: Tree, s: State, link: Link, claimed: float) -> int:
    """OPTIMAL once the quadratic model is near enough. Otherwise it moves, for another QP."""
    m, size = link.quadratics, abs(link.bound + t.offset) + link.least_size
    error = m.error + abs(claimed - link.bound)
    if error <= rough_tolerance(t, link.bound, size) < math.inf:
        is_near = error <= max(TIGHT * size, 0.1 * allowed_gap(t, link.bound))
        if is_near or is_fractional(t, s, link):
            return codes.OPTIMAL
    link.expansions, link.qps = link.expansions + 1, 0
    if link.expansions >= _MOST_EXPANSIONS or claimed != claimed:
        link.expansions = _MOST_EXPANSIONS
        return codes.TROUBLE
    surrogate.move(m, link.expansions == 1)
    _expand(s, link)
    return RETRY


@kernel
def conclude(t: Tree, s: State, link: Link, outcome: int) -> int:
    """Prune or branch on the link's bound. Returns GOES_ON, or a reason to leave the loop."""
    t.counters.work += s.work + s.hessian.work + link.lagrangian.work
    if outcome == codes.PAUSED:
        return DONE if s.pivots < _MAX_PIVOTS + _MAX_PIVOTS_EACH * s.total else NEEDS_HELP
    if outcome == RETRY:
        return GOES_ON
    if outcome == codes.NO_ROOM:
        return NEEDS_ROOM
    if outcome == codes.TROUBLE or outcome == codes.UNBOUNDED:
        return NEEDS_HELP
    if outcome == codes.OPTIMAL:
        read(t, s, link)
    if node_processing.survives(t, link.bound):
        if not intervals.split_or_fix(t, link.lagrangian):
            if t.candidates.count == 0:
                return FOUND_POINT
            if s.factor.size > 0 and not t.most_fractional:
                _measure_curvature(t, s, link)
            node_processing.branch(t)
        snapshots.save(link.snapshots, s, t.node.depth, t.node.parent)
    return GOES_ON


@kernel
def read(t: Tree, s: State, link: Link) -> None:
    g, t.node.tau = link.lagrangian, s.tau
    for k in range(s.n):
        t.node.x[link.source[k]] = s.x[k] * link.scale[k]
    for at in range(g.loose_count):
        t.node.reduced_cost[g.loose[at]] = g.reduced_cost[g.loose[at]]
    for k in range(s.total):
        t.node.status[k] = s.status[k]
    t.counters.work += 6 * s.total


@kernel
def _measure_curvature(t: Tree, s: State, link: Link) -> None:
    """For the candidates that could win, going by their curvature at earlier nodes."""
    c, best, furthest = t.candidates, 0.0, 0.0
    for at in range(c.count):
        best = max(best, branching.leverage(c, at) * link.curvature[c.moved[at]])
        furthest = max(furthest, branching.leverage(c, at))
    s.work = 0
    for at in range(c.count):
        j, leverage = c.moved[at], branching.leverage(c, at)
        is_unknown = link.curvature[j] == 0.0 and leverage >= _FAR * furthest
        if is_unknown or leverage * link.curvature[j] >= _CONTENDER * best > 0.0:
            k = link.place[j]
            inverse_curvature = sensitivity.inverse_curvature(s, k) * link.scale[k] ** 2
            c.curvature[at] = link.curvature[j] = (
                1.0 / inverse_curvature if inverse_curvature > 0.0 else 0.0
            )
        else:
            link.curvature[j] *= _DOUBT
    t.counters.work += s.work + 10 * c.count
