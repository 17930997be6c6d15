"""The compiled node loop: a node improves its parent's weights until its bound is good enough."""

import math

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.engines.simplex import codes, weighting
from cvxpy_persp.engines.simplex.state import State
from cvxpy_persp.engines.simplex.weighting import Weighting
from cvxpy_persp.integer import branching, node_processing
from cvxpy_persp.integer.node import TO_LOAD
from cvxpy_persp.integer.relaxations import simplex_loop
from cvxpy_persp.integer.relaxations.lagrangian import line_search, newton, terms
from cvxpy_persp.integer.relaxations.lagrangian.line_search import LineSearch
from cvxpy_persp.integer.relaxations.lagrangian.newton import Newton
from cvxpy_persp.integer.relaxations.lagrangian.terms import Terms
from cvxpy_persp.integer.relaxations.protocol import DONE
from cvxpy_persp.integer.relaxations.simplex_loop import GOES_ON, Link
from cvxpy_persp.integer.tree import Tree
from cvxpy_persp.linalg.vectors import add_multiple

_MAX_QPS = 30
_PATIENCE = 10  # QPs after which any bound as good as those before it will do for branching
# A node that will be branched on is solved to this share of its distance from the cutoff, and of
# the objective's size. One with a whole solution is solved to the last.
_SHARE_OF_GAP, _SHARE_OF_SIZE, _TIGHT = 0.2, 1e-3, 0.1 * tolerances.OPTIMAL
_FIRST_RANGE, _WIDEST_RANGE = 1e6, 1e12  # of a weight, as factors on its usual size


class Search(Record):
    link: Link
    terms: Terms
    newton: Newton
    line: LineSearch
    weighting: Weighting
    root_words: Floats
    best_bound: float  # at the current node
    ceiling: float  # no point has a higher objective, so a bound above it proves infeasibility


@entry
def run(t: Tree, s: State, search: Search) -> int:
    """Solve nodes until the tree, the work or the node limit runs out, or Python is needed."""
    while node_processing.advance(t):
        if t.node.phase == TO_LOAD:
            _load(t, s, search)
        simplex_loop.start_slice(t, s, search.link)
        outcome = _relax(t, s, search)
        if outcome == codes.TROUBLE:  # so that the children do not start from what failed
            for k in range(2 * search.terms.count):
                t.node.words[k] = search.root_words[k]
        reason = simplex_loop.conclude(t, s, search.link, outcome)
        if reason != GOES_ON:
            return reason
    return DONE


@kernel
def _load(t: Tree, s: State, search: Search) -> None:
    r, words = search.terms, t.node.words
    simplex_loop.load(t, s, search.link)
    if r.count > 1 and not t.node.is_dive:
        s.stale_factors = True  # a snapshot's factor is for the weights of its time
    for k in range(r.count):
        usual = r.usual_weight[k]
        factor = min(max(words[k], usual / _FIRST_RANGE), usual * _FIRST_RANGE) / words[k]
        words[k] *= factor
        words[r.count + k] *= factor
    search.line.trials, search.best_bound = 0, -math.inf
    _pose(s, search, words)


@kernel
def _pose(s: State, search: Search, words: Floats) -> None:
    """Give the engine the QP of these words, divided by the sum of the weights."""
    r, total = search.terms, 0.0
    for k in range(r.count):
        total, head = total + words[k], r.head[k]
        if head >= 0:
            s.cost[head] = (r.head_cost[k] - words[r.count + k]) * s.hessian.scale[head]
    weighting.reweigh(search.weighting, s, words, total)
    simplex_loop.set_tau(s, 1.0 / total)
    s.stale_prices = True


@kernel
def _relax(t: Tree, s: State, search: Search) -> int:
    """Leaves a valid bound in the link."""
    r, link, words = search.terms, search.link, t.node.words
    while link.qps < _MAX_QPS:
        outcome = simplex_loop.solve_qp(t, s, link)
        link.bound = math.inf
        if outcome != codes.OPTIMAL:
            return outcome
        bound = terms.evaluate(r, s, words)
        if bound > search.ceiling:
            return codes.INFEASIBLE
        link.bound = bound
        if bound >= t.cutoff:
            return codes.CUT_OFF

        length = _next_length(t, s, search)
        if length == 0.0:
            return codes.OPTIMAL
        add_multiple(words, 0, length, search.newton.change, 0, 2 * r.count)
        for k in range(r.count):
            if not 1 / _WIDEST_RANGE < words[k] / r.usual_weight[k] < _WIDEST_RANGE:
                return codes.TROUBLE
        _pose(s, search, words)
    return codes.TROUBLE


@kernel
def _next_length(t: Tree, s: State, search: Search) -> float:
    """How far to move along the last step, or along a new one. Zero if the bound will do."""
    r, link, words = search.terms, search.link, t.node.words
    error, size = 0.0, r.size + link.least_size
    for k in range(r.count):
        error += r.error[k]
    if error <= _TIGHT * size:
        return 0.0
    gap = t.cutoff - max(link.bound, t.node.bound)
    tolerance = max(min(_SHARE_OF_GAP * gap, _SHARE_OF_SIZE * size), _TIGHT * size)
    search.best_bound = max(search.best_bound, link.bound)
    is_tired = link.qps >= _PATIENCE and link.bound >= search.best_bound - tolerance > -math.inf
    if (error <= tolerance or is_tired) and _is_fractional(t, s, link):
        return 0.0
    if error <= tolerance:
        tolerance = _TIGHT * size
    length = line_search.correction(search.line, newton.ascent(search.newton, r, words))
    if length != 0.0:
        return length
    newton.find_step(search.newton, r, s, words, tolerance)
    slope = newton.ascent(search.newton, r, words)
    if r.loss + abs(slope) <= tolerance and _is_fractional(t, s, link):
        return 0.0
    line_search.start(search.line, slope)
    return 1.0


@kernel
def _is_fractional(t: Tree, s: State, link: Link) -> bool:
    simplex_loop.read(t, s, link)
    branching.list_candidates(t)
    return t.candidates.count > 0
