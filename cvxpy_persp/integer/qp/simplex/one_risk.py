"""Nodes with one risk. Its weight comes from the exact search for tau, or from a chord."""

import math

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import penalty, tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.engines.simplex import codes, driver, point
from cvxpy_persp.engines.simplex.dual import model_bound
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.integer.qp import lagrangian
from cvxpy_persp.integer.qp.simplex import link as linking
from cvxpy_persp.integer.qp.simplex.link import Link
from cvxpy_persp.integer.relaxation import DONE, GOES_ON
from cvxpy_persp.integer.search import node_processing
from cvxpy_persp.integer.search.node import TO_LOAD
from cvxpy_persp.integer.search.tree import Tree
from cvxpy_persp.linalg.vectors import dot

_MAX_QPS = 30
_PATIENCE = 4  # faces wholly above the risk limit, before we ask whether any point meets it
_ABOVE = 1 + 0.2 * tolerances.NODE_GAP  # a little above the root the bound is valid, but not below
_CANCELLED = 1e-4  # a risk below this share of its terms needs the residual form
_NEAR = 1e-3  # of the distance to the cutoff: such a bound does for a node that will branch
_FROM_ZERO = 8.0  # after QP(0), the search resumes this far below the bracket's upper end

_balanced_tau = kernel(penalty.balanced_tau)
_face_tau = kernel(penalty.face_tau)
_narrowed = kernel(penalty.narrowed)
_next_tau = kernel(penalty.next_tau)


class Search(Record):
    link: Link
    # The bracket around tau, and the faces met that lie wholly above the risk limit.
    low: float
    high: float
    over_limit: int
    # Under a chord, by the engine's columns: c, and the part of s^2 that is linear.
    cost: Floats
    weights: Floats
    constant: float
    # The node then minimises c'x + slope s^2, and adds the intercept to the engine's value.
    slope: float
    intercept: float


@entry
def run(t: Tree, s: State, search: Search) -> int:
    """Solve nodes until the tree, the work or the node limit runs out, or Python is needed."""
    link = search.link
    while node_processing.advance(t):
        if t.node.phase == TO_LOAD:
            linking.load(t, s, link)
            if t.intervals:
                _pose_chord(s, search)
        if link.qps == 0:
            search.low, search.high, search.over_limit = 0.0, math.inf, 0
        linking.start_slice(t, s, link)
        # Once it has claimed a cut-off that was none, the engine must solve the node to the end.
        is_to_the_end = link.has_retried or link.quadratics.count > 0
        s.cutoff = math.inf if is_to_the_end else t.cutoff - search.intercept
        outcome = _solve_chord(t, s, search) if t.intervals else _search_tau(t, s, search)
        reason = linking.conclude(t, s, link, outcome)
        if reason != GOES_ON:
            return reason
    return DONE


@kernel
def _pose_chord(s: State, search: Search) -> None:
    g = search.link.lagrangian
    a, b = g.low[0], g.high[0]
    slope = g.gamma[0] + (g.omega[0] / (a + b) if g.omega[0] > 0.0 else 0.0)
    search.intercept = slope * search.constant + (g.omega[0] * a * b / (a + b) if a > 0.0 else 0.0)
    if s.curved:
        linking.set_tau(s, 0.5 / slope)
    if slope != search.slope:
        search.slope, s.omega, s.gamma, s.cost_peak, s.stale_prices = slope, 0.0, slope, 0.0, True
        for k in range(s.n):
            s.cost[k] = search.cost[k] + slope * search.weights[k]
            s.cost_peak = max(s.cost_peak, abs(s.cost[k]))


@kernel
def _solve_chord(t: Tree, s: State, search: Search) -> int:
    link, g = search.link, search.link.lagrangian
    outcome = linking.solve_qp(t, s, link)
    if outcome != codes.OPTIMAL and outcome != codes.CUT_OFF:
        return outcome
    g.w[0] = 2 * search.slope
    outcome = linking.certify(t, s, link, outcome, model_bound(s) + search.intercept)
    square = point.risk_squared(s) + dot(search.weights, 0, s.x, 0, s.n) + search.constant
    g.s[0] = math.sqrt(max(square, 0.0))
    return outcome


@kernel
def _search_tau(t: Tree, s: State, search: Search) -> int:
    link, g = search.link, search.link.lagrangian
    while link.qps < _MAX_QPS:
        outcome = linking.solve_qp(t, s, link)
        if outcome != codes.OPTIMAL and outcome != codes.CUT_OFF:
            return outcome
        linear, risk, tau = dot(s.cost, 0, s.x, 0, s.n), math.sqrt(point.risk_squared(s)), s.tau
        if not s.curved:
            g.w[0] = 0.0
            return linking.certify(t, s, link, outcome, linear)
        if risk < _CANCELLED * point.uncancelled_risk(s):
            return _certify_at_zero(t, s, link, linear + (s.omega + s.gamma * risk) * risk)
        is_over = risk > s.sigma * (1 + tolerances.NODE_GAP)
        if tau == 0.0:
            if is_over:
                g.w[0] = 1.0
                linking.set_multipliers(s, link, 1.0)
                return linking.if_empty(t, s, link)
            linking.set_tau(s, search.high / _FROM_ZERO)
            continue
        bound, cost = model_bound(s), (s.omega + s.gamma * risk) * risk
        size = abs(linear) + cost + link.least_size
        is_solved = not is_over and linear + cost - bound <= tolerances.NODE_GAP * size
        if outcome == codes.CUT_OFF or is_solved or bound >= s.cutoff:
            g.w[0] = 1.0 / tau
            claimed = bound + link.quadratics.constant
            return linking.certify(t, s, link, outcome if is_solved else codes.CUT_OFF, claimed)
        linking.set_tau(s, _step(s, search, risk, is_over))
    return codes.TROUBLE


@kernel
def _certify_at_zero(t: Tree, s: State, link: Link, value: float) -> int:
    """A risk that has vanished says nothing of tau. The bound with no risk may still do."""
    g = link.lagrangian
    g.w[0] = 0.0
    linking.set_multipliers(s, link, s.tau if s.cost_peak > 0.0 and s.tau > 0.0 else math.inf)
    link.bound = lagrangian.lower_bound(g, t.domain.lo, t.domain.hi, t.cutoff)
    is_near = value - link.bound < _NEAR * (t.cutoff - link.bound)
    is_near = is_near and link.quadratics.count == 0 and linking.is_fractional(t, s, link)
    return codes.OPTIMAL if is_near else codes.TROUBLE


@kernel
def _step(s: State, search: Search, risk: float, is_over: bool) -> float:
    """The next tau. Zero asks whether any point meets the limit."""
    tau, b = s.tau, driver.tangent(s)
    balanced = _balanced_tau(risk, tau, s.omega, s.gamma, s.sigma)
    search.low, search.high = _narrowed(search.low, search.high, tau, balanced)
    proposal = _face_tau(max(risk * risk - b * tau * tau, 0.0), b, s.omega, s.gamma, s.sigma)
    if is_over and proposal == 0.0:
        search.over_limit += 1
        if search.over_limit == _PATIENCE:
            return 0.0
    bracket = search.low, search.high
    return _next_tau(tau, proposal * _ABOVE, bracket, search.link.qps - 1, tolerances.SEARCH)
