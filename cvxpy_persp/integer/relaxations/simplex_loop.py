"""The compiled node loop: the tree's steps around the simplex engine's."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import penalty, tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.engines.simplex import codes, driver, point, sensitivity, snapshots
from cvxpy_persp.engines.simplex.dual import model_bound
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.integer import branching, node_processing
from cvxpy_persp.integer.node import TO_LOAD, TO_SOLVE
from cvxpy_persp.integer.relaxations.protocol import DONE, FOUND_POINT, NEEDS_HELP
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.tree import Tree
from cvxpy_persp.linalg.vectors import dot

NEEDS_ROOM = NEEDS_HELP + 1  # a factor is full
GOES_ON = NEEDS_ROOM + 1

_MAX_QPS = 30
_MAX_PIVOTS, _MAX_PIVOTS_EACH = 20_000, 100  # at a node, and for each variable: more is cycling
_PATIENCE = 4  # faces wholly above the risk limit, before we ask whether any point meets it
_ABOVE = 1 + 0.2 * tolerances.NODE_GAP  # a little above the root the bound is valid, but not below
_CANCELLED = 1e-4  # a risk below this share of its terms needs the residual form
_LEAST_SLICE = 1_000_000  # work between pauses: enough to refactorise and still make progress
_CONTENDER = 0.75  # share of the best estimated score from which a candidate is measured
_DOUBT = 1.01  # an estimate grows by this whenever it is passed over, so that its turn comes
_FAR = 0.5  # share of the furthest move from which a candidate is measured for the first time
_SHRUNK = 0.2  # a tau below this share of the last has its gradient computed afresh
_FROM_ZERO = 8.0  # after QP(0), the search resumes this far below the bracket's upper end
_TAU_RANGE = 1e3  # a node starts within this factor of the root's tau

_balanced_tau = kernel(penalty.balanced_tau)
_face_tau = kernel(penalty.face_tau)
_narrowed = kernel(penalty.narrowed)
_next_tau = kernel(penalty.next_tau)


class Link(Record):
    """How the engine's scaled columns relate to the tree's."""

    source: Ints
    place: Ints
    scale: Floats
    root_tau: float
    least_size: float  # a size for the objective, where a node's own is zero
    purpose: int
    least_slice: int
    # The current node's search for tau, which must outlast a pause.
    qps: int
    low: float
    high: float
    over_limit: int  # faces met that lie wholly above the risk limit
    bound: float  # of the last relaxation
    snapshots: snapshots.Snapshots
    curvature: Floats  # by column, as last measured

    def __init__(self, state: State, root: Root) -> None:
        super().__init__()
        n, source, self.least_size = root.model.n, root.source, root.least_size
        self.snapshots, self.curvature = snapshots.Snapshots(state), np.zeros(n)
        self.source, self.scale, self.root_tau = source, state.hessian.scale, root.tau
        self.place = np.searchsorted(source, np.arange(n))
        self.least_slice = _LEAST_SLICE


@entry
def run(t: Tree, s: State, link: Link) -> int:
    """Solve nodes until the tree, the work or the node limit runs out, or Python is needed."""
    while node_processing.advance(t):
        if t.node.phase == TO_LOAD:
            load(t, s, link)
        start_slice(t, s, link)
        reason = conclude(t, s, link, relax(t, s, link))
        if reason != GOES_ON:
            return reason
    return DONE


@kernel
def start_slice(t: Tree, s: State, link: Link) -> None:
    s.work = s.hessian.work = 0
    s.work_limit = max(node_processing.work_left(t), link.least_slice)


@kernel
def solve_qp(t: Tree, s: State, link: Link) -> int:
    pivots = s.pivots
    outcome = driver.optimise(s, link.purpose)
    link.purpose = driver.SOLVE
    link.qps += outcome == codes.OPTIMAL
    t.counters.qps += 1
    t.counters.pivots += s.pivots - pivots
    return outcome


@kernel
def conclude(t: Tree, s: State, link: Link, outcome: int) -> int:
    """Prune or branch on the link's bound. Returns GOES_ON, or a reason to leave the loop."""
    t.counters.work += s.work + s.hessian.work
    if outcome == codes.PAUSED:
        return DONE if s.pivots < _MAX_PIVOTS + _MAX_PIVOTS_EACH * s.total else NEEDS_HELP
    if outcome == codes.NO_ROOM:
        return NEEDS_ROOM
    if outcome == codes.TROUBLE or outcome == codes.UNBOUNDED:
        return NEEDS_HELP
    if outcome == codes.OPTIMAL:
        read(t, s, link)
    if node_processing.survives(t, link.bound):
        if t.candidates.count == 0:
            return FOUND_POINT
        if s.factor.size > 0 and not t.most_fractional:
            measure_curvature(t, s, link)
        node_processing.branch(t)
        snapshots.save(link.snapshots, s, t.node.depth, t.node.parent)
    return GOES_ON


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
    link.low, link.high, link.over_limit, link.qps = 0.0, math.inf, 0, 0
    node.phase, t.counters.work, s.stalled = TO_SOLVE, t.counters.work + 6 * s.n, 0
    s.pivots = 0  # the count of one node, which guards it against cycling


@kernel
def set_tau(s: State, tau: float) -> None:
    if tau != s.tau:
        # The gradient's rounding errors date from when x had another size.
        s.stale_point = s.stale_point or tau < _SHRUNK * s.tau
        s.tau, s.stale_prices = tau, True


@kernel
def relax(t: Tree, s: State, link: Link) -> int:
    """The exact search on one node. Leaves a valid bound in the link."""
    s.cutoff, link.bound = t.cutoff, math.inf
    while link.qps < _MAX_QPS:
        outcome = solve_qp(t, s, link)
        if outcome != codes.OPTIMAL and outcome != codes.CUT_OFF:
            link.bound = math.inf
            return outcome
        linear, risk, tau = dot(s.cost, 0, s.x, 0, s.n), math.sqrt(point.risk_squared(s)), s.tau
        if not s.curved:
            link.bound = linear
            return outcome
        if risk < _CANCELLED * point.uncancelled_risk(s):
            return codes.TROUBLE
        is_over = risk > s.sigma * (1 + tolerances.NODE_GAP)
        if tau == 0.0:
            link.bound = math.inf
            if is_over:
                return codes.INFEASIBLE
            set_tau(s, link.high / _FROM_ZERO)
            continue
        link.bound = model_bound(s)
        if outcome == codes.CUT_OFF or link.bound >= t.cutoff:
            return codes.CUT_OFF
        penalty = (s.omega + s.gamma * risk) * risk
        size = abs(linear) + penalty + link.least_size
        if not is_over and linear + penalty - link.bound <= tolerances.NODE_GAP * size:
            return codes.OPTIMAL

        set_tau(s, _step(s, link, risk, is_over))
    return codes.TROUBLE


@kernel
def _step(s: State, link: Link, risk: float, is_over: bool) -> float:
    """The next tau. Zero asks whether any point meets the limit."""
    tau, b = s.tau, driver.tangent(s)
    balanced = _balanced_tau(risk, tau, s.omega, s.gamma, s.sigma)
    link.low, link.high = _narrowed(link.low, link.high, tau, balanced)
    proposal = _face_tau(max(risk * risk - b * tau * tau, 0.0), b, s.omega, s.gamma, s.sigma)
    if is_over and proposal == 0.0:
        link.over_limit += 1
        if link.over_limit == _PATIENCE:
            return 0.0
    return _next_tau(tau, proposal * _ABOVE, (link.low, link.high), link.qps - 1, tolerances.SEARCH)


@kernel
def read(t: Tree, s: State, link: Link) -> None:
    t.node.tau = s.tau
    for k in range(s.n):
        j, price = link.source[k], s.reduced_cost[k] / (s.tau * link.scale[k])
        t.node.x[j] = s.x[k] * link.scale[k]
        at_its_bound = s.status[k] == (codes.LOWER if price > 0.0 else codes.UPPER)
        t.node.reduced_cost[j] = price if at_its_bound else 0.0
    for k in range(s.total):
        t.node.status[k] = s.status[k]
    t.counters.work += 6 * s.total


@kernel
def measure_curvature(t: Tree, s: State, link: Link) -> None:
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
            give = sensitivity.compliance(s, k) * link.scale[k] ** 2
            c.curvature[at] = link.curvature[j] = 1.0 / give if give > 0.0 else 0.0
        else:
            link.curvature[j] *= _DOUBT
    t.counters.work += s.work + 10 * c.count
