"""Nodes with several risks, or with a limit that depends on x.

With s_k = |L_k x + l_k| and its epigraph variable h_k, a node minimises over its polyhedron

    c'x + sum_k  w_k (s_k^2 + rho_k h_k^2) / 2 - lambda_k h_k

Whatever w > 0 and lambda are, the solution gives multipliers u_k = w_k (L_k x + l_k) for the risk
and mu_k = lambda_k - w_k rho_k h_k for h_k. Newton's method on the face moves w and lambda, from
the parent's, until their bound is good enough. The term in rho keeps the QP bounded and its
solution continuous in lambda, and vanishes from the bound.
"""

import math

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.engines.simplex import codes, weighting
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.engines.simplex.weighting import Weighting
from cvxpy_persp.integer.qp import lagrangian
from cvxpy_persp.integer.qp.simplex import line_search, newton, terms
from cvxpy_persp.integer.qp.simplex import link as linking
from cvxpy_persp.integer.qp.simplex.line_search import LineSearch
from cvxpy_persp.integer.qp.simplex.link import TIGHT, Link
from cvxpy_persp.integer.qp.simplex.newton import Newton
from cvxpy_persp.integer.qp.simplex.terms import Terms
from cvxpy_persp.integer.relaxation import DONE, GOES_ON
from cvxpy_persp.integer.search import node_processing
from cvxpy_persp.integer.search.node import TO_LOAD
from cvxpy_persp.integer.search.tree import Tree
from cvxpy_persp.linalg.vectors import add_multiple

_MAX_QPS = 30
_PATIENCE = 10  # QPs after which any bound as good as those before it will do for branching
_ENDLESS = 3.0  # times that size: such a rise over the parent suggests that there is no point
_FIRST_RANGE, _WIDEST_RANGE = 1e6, 1e12  # of a weight, as factors on its typical size


class Search(Record):
    link: Link
    terms: Terms
    newton: Newton
    line: LineSearch
    weighting: Weighting
    root_warm: Floats
    best_bound: float  # at the current node
    size: float  # of the terms in the root's objective


@entry
def run(t: Tree, s: State, search: Search) -> int:
    """Solve nodes until the tree, the work or the node limit runs out, or Python is needed."""
    while node_processing.advance(t):
        if t.node.phase == TO_LOAD:
            _load(t, s, search)
        if search.link.qps == 0:
            search.line.trials, search.best_bound = 0, -math.inf
        linking.start_slice(t, s, search.link)
        outcome = _relax(t, s, search)
        if outcome == codes.TROUBLE:  # so that the children do not start from what failed
            for k in range(2 * search.terms.count):
                t.node.warm[k] = search.root_warm[k]
        reason = linking.conclude(t, s, search.link, outcome)
        if reason != GOES_ON:
            return reason
    return DONE


@kernel
def _load(t: Tree, s: State, search: Search) -> None:
    r, warm = search.terms, t.node.warm
    linking.load(t, s, search.link)
    if r.count > 1 and not t.node.is_dive:
        s.stale_factors = True  # a snapshot's factor is for the weights of its time
    for k in range(r.count):
        typical = r.typical_weight[k]
        factor = min(max(warm[k], typical / _FIRST_RANGE), typical * _FIRST_RANGE) / warm[k]
        warm[k] *= factor
        warm[r.count + k] *= factor
    _pose(s, search, warm)


@kernel
def _pose(s: State, search: Search, warm: Floats) -> None:
    """Give the engine the QP of these warm-start data, divided by the sum of the weights."""
    r, total = search.terms, 0.0
    for k in range(r.count):
        total, epigraph = total + warm[k], r.epigraph[k]
        if epigraph >= 0:
            s.cost[epigraph] = (r.epigraph_cost[k] - warm[r.count + k]) * s.hessian.scale[epigraph]
    weighting.reweigh(search.weighting, s, warm, total)
    linking.set_tau(s, 1.0 / total)
    s.stale_prices = True


@kernel
def _relax(t: Tree, s: State, search: Search) -> int:
    """Leaves a valid bound in the link."""
    r, link, warm = search.terms, search.link, t.node.warm
    while link.qps < _MAX_QPS:
        outcome = linking.solve_qp(t, s, link)
        if outcome != codes.OPTIMAL:
            return outcome
        link.bound = bound = terms.evaluate(r, s, warm) + link.quadratics.constant
        for k in range(r.count):
            link.lagrangian.w[k] = warm[k]
        if bound >= t.cutoff and not link.has_retried:
            return linking.certify(t, s, link, codes.CUT_OFF, bound)
        if bound > t.node.bound + _ENDLESS * search.size and link.quadratics.count == 0:
            linking.set_multipliers(s, link, s.tau)
            if lagrangian.proves_empty(link.lagrangian, t.domain.lo, t.domain.hi):
                link.bound = math.inf
                return codes.INFEASIBLE
        length = _next_length(t, s, search) if bound < t.cutoff else 0.0
        if length == 0.0:
            return linking.certify(t, s, link, codes.OPTIMAL, bound)
        add_multiple(warm, 0, length, search.newton.change, 0, 2 * r.count)
        for k in range(r.count):
            if not 1 / _WIDEST_RANGE < warm[k] / r.typical_weight[k] < _WIDEST_RANGE:
                return codes.TROUBLE
        _pose(s, search, warm)
    return codes.TROUBLE


@kernel
def _next_length(t: Tree, s: State, search: Search) -> float:
    """How far to move along the last step, or along a new one. Zero if the bound will do."""
    r, link, warm = search.terms, search.link, t.node.warm
    error, size = 0.0, r.size + link.least_size
    for k in range(r.count):
        error += r.error[k]
    if error <= TIGHT * size:
        return 0.0
    tolerance = linking.rough_tolerance(t, link.bound, size)
    search.best_bound = max(search.best_bound, link.bound)
    is_tired = link.qps >= _PATIENCE and link.bound >= search.best_bound - tolerance > -math.inf
    if (error <= tolerance or is_tired) and linking.is_fractional(t, s, link):
        return 0.0
    if error <= tolerance:
        tolerance = TIGHT * size
    length = line_search.correction(search.line, newton.ascent(search.newton, r, warm))
    if length != 0.0:
        return length
    newton.find_step(search.newton, r, s, warm, tolerance)
    slope = newton.ascent(search.newton, r, warm)
    if r.loss + abs(slope) <= tolerance and linking.is_fractional(t, s, link):
        return 0.0
    line_search.start(search.line, slope)
    return 1.0
