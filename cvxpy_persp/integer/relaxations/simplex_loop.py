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

_MAX_QPS = 30
_LEAST_SLICE = 1_000_000  # work between pauses: enough to refactorise and still make progress
_CONTENDER = 0.75  # share of the best estimated score from which a candidate is measured
_DOUBT = 1.01  # an estimate grows by this whenever it is passed over, so that its turn comes
_TAU_RANGE = 1e3  # a node starts within this factor of the root's tau

_balanced_tau = kernel(penalty.balanced_tau)
_face_tau = kernel(penalty.face_tau)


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
        s.work = s.hessian.work = 0
        s.work_limit = max(node_processing.work_left(t), link.least_slice)
        pivots = s.pivots
        outcome = relax(t, s, link)
        t.counters.pivots += s.pivots - pivots
        t.counters.work += s.work + s.hessian.work
        if outcome == codes.PAUSED:
            return DONE if s.pivots < 20_000 + 100 * s.total else NEEDS_HELP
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
    return DONE


@kernel
def load(t: Tree, s: State, link: Link) -> None:
    d = t.domain
    is_warm = t.node.is_dive or snapshots.restore(
        link.snapshots, s, t.node.depth, t.node.parent, t.node.status
    )
    link.purpose = driver.SOLVE if is_warm else driver.RESUME_FROM_STATUSES
    if not is_warm:
        driver.set_statuses(s, t.node.status)
    for k in range(s.n):
        lo, hi = d.lo[link.source[k]] / link.scale[k], d.hi[link.source[k]] / link.scale[k]
        if lo != s.true_lo[k] or hi != s.true_hi[k] or not t.node.is_dive:
            driver.move_bounds(s, k, lo, hi)
    if s.curved:
        set_tau(s, min(max(t.node.tau, link.root_tau / _TAU_RANGE), link.root_tau * _TAU_RANGE))
    link.low, link.high, link.over_limit = 0.0, math.inf, 0
    t.node.phase, t.counters.work, s.stalled = TO_SOLVE, t.counters.work + 6 * s.n, 0
    s.pivots = 0  # the count of one node, which guards it against cycling


@kernel
def set_tau(s: State, tau: float) -> None:
    if tau != s.tau:
        # The gradient's rounding errors date from when x had another size.
        s.stale_point = s.stale_point or tau < 0.2 * s.tau
        s.tau, s.stale_prices = tau, True


@kernel
def relax(t: Tree, s: State, link: Link) -> int:
    """The exact search on one node. Leaves a valid bound in the link."""
    s.cutoff, link.bound = t.cutoff, math.inf
    for _ in range(_MAX_QPS):
        outcome = driver.optimise(s, link.purpose)
        link.purpose = driver.SOLVE
        t.counters.qps += 1
        if outcome != codes.OPTIMAL and outcome != codes.CUT_OFF:
            link.bound = math.inf
            return outcome
        linear, risk, tau = dot(s.cost, 0, s.x, 0, s.n), math.sqrt(point.risk_squared(s)), s.tau
        if not s.curved:
            link.bound = linear
            return outcome
        if risk < 1e-4 * point.uncancelled_risk(s):
            return codes.TROUBLE  # the risk is all cancellation, and needs the residual form
        is_over = risk > s.sigma * (1 + tolerances.NODE_GAP)
        if tau == 0.0:
            link.bound = math.inf
            if is_over:
                return codes.INFEASIBLE
            set_tau(s, link.high / 8)
            continue
        link.bound = model_bound(s)
        if outcome == codes.CUT_OFF or link.bound >= t.cutoff:
            return codes.CUT_OFF
        penalty = (s.omega + s.gamma * risk) * risk
        worth = abs(linear) + penalty + link.least_size
        if not is_over and linear + penalty - link.bound <= tolerances.NODE_GAP * worth:
            return codes.OPTIMAL

        balanced = _balanced_tau(risk, tau, s.omega, s.gamma, s.sigma)
        if balanced > tau:
            link.low = balanced if balanced < math.inf else tau
        else:
            link.high = balanced if balanced > 0.0 else tau
        low, high = link.low, link.high
        b = driver.tangent(s)
        proposal = _face_tau(max(risk * risk - b * tau * tau, 0.0), b, s.omega, s.gamma, s.sigma)
        link.over_limit += is_over and proposal == 0.0
        if link.over_limit == 4 and is_over:
            link.over_limit, proposal = 5, 0.0
        elif 0.0 < proposal < math.inf and low * (1 - 1e-9) <= proposal <= high * (1 + 1e-9):
            # A little above the root the bound is valid; a little below it is not.
            proposal = min(max(proposal * (1 + 0.2 * tolerances.NODE_GAP), tau / 100), tau * 100)
        elif low > 0.0 and high < math.inf:
            proposal = math.sqrt(low * high)
        else:
            proposal = 16 * low if low > 0.0 else high / 16
        set_tau(s, proposal)
    return codes.TROUBLE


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
    best, furthest = 0.0, 0.0
    for at in range(t.candidates.count):
        best = max(
            best, branching.leverage(t.candidates, at) * link.curvature[t.candidates.moved[at]]
        )
        furthest = max(furthest, branching.leverage(t.candidates, at))
    s.work = 0
    for at in range(t.candidates.count):
        j, leverage = t.candidates.moved[at], branching.leverage(t.candidates, at)
        is_unknown = link.curvature[j] == 0.0 and leverage >= 0.5 * furthest
        if is_unknown or leverage * link.curvature[j] >= _CONTENDER * best > 0.0:
            k = link.place[j]
            give = sensitivity.compliance(s, k) * link.scale[k] ** 2
            t.candidates.curvature[at] = link.curvature[j] = 1.0 / give if give > 0.0 else 0.0
        else:
            link.curvature[j] *= _DOUBT
    t.counters.work += s.work + 10 * t.candidates.count
