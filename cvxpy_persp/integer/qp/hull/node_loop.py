"""Bounds one node after another. A node's words are its intervals, and then y, w and u."""

import math

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.core import tolerances
from cvxpy_persp.integer.qp import intervals, lagrangian
from cvxpy_persp.integer.qp.hull import line_search, newton, response
from cvxpy_persp.integer.qp.hull.state import Hull
from cvxpy_persp.integer.relaxation import DONE, GOES_ON, NEEDS_HELP
from cvxpy_persp.integer.search import branching, node_processing
from cvxpy_persp.integer.search.node import TO_LOAD, TO_SOLVE
from cvxpy_persp.integer.search.tree import Tree, allowed_gap
from cvxpy_persp.integer.structure.local import NONE
from cvxpy_persp.linalg.vectors import add_multiple

_SOLVED, _PAUSED, _FAILED = range(3)
# The smoothing is this share of a node's distance to the cutoff, which counts as at most this share
# of its objective. It need not be finer than this share of the gap that is asked for.
_OF_DISTANCE, _FURTHEST, _OF_FINAL_GAP = 0.02, 0.01, 0.01
_FINEST = 0.1 * tolerances.NODE_GAP  # of the objective's terms
_REFINEMENT = 0.1  # of the smoothing, from one round to the next
_CONVERGED = 1e-3  # a slope of this share of the smoothing leaves the shares right to 3%
_MOST_STEPS = 400
_ENDLESS = 1e3  # times the objective's terms: such a gain suggests that there is no point
_LEAST_RISK = 1e-9  # of the largest
_LEAST_SLICE = 20_000_000  # work between pauses


@entry
def run(t: Tree, h: Hull) -> int:
    """Solve nodes until the tree, the work or the node limit runs out, or Python is needed."""
    g = h.lagrangian
    while node_processing.advance(t):
        if t.node.phase == TO_LOAD:
            t.node.phase, h.steps = TO_SOLVE, 0
        g.work, steps = 0, h.steps
        _load(t, h)
        outcome, bound = _solve(t, h, max(node_processing.work_left(t), _LEAST_SLICE))
        t.counters.qps, t.counters.pivots = t.counters.qps + 1, t.counters.pivots + h.steps - steps
        reason = NEEDS_HELP if outcome == _FAILED else DONE
        if outcome != _FAILED and bound < t.cutoff:
            _save(t, h)
        if outcome == _SOLVED:
            reason = intervals.conclude(t, g) if node_processing.survives(t, bound) else GOES_ON
        t.counters.work += g.work
        if reason != GOES_ON:
            return reason
    return DONE


@kernel
def _load(t: Tree, h: Hull) -> None:
    g, words, first = h.lagrangian, t.node.words, 2 * h.lagrangian.risks
    intervals.load(t, g)
    lagrangian.load_pieces(g, t.domain.lo, t.domain.hi)
    for at in range(g.m + g.risks):
        g.price[1 + at] = words[first + at]
    for i in range(g.depth):
        g.u[i] = words[first + g.m + g.risks + i]
    if g.is_monotone and g.s[0] > _LEAST_RISK * g.high[0]:
        # Any multiple of the multipliers will do. This one puts the bound in the objective's units.
        factor = (g.omega[0] / g.s[0] + 2 * g.gamma[0]) / g.w[0]
        add_multiple(g.price, 1, factor - 1.0, g.price, 1, g.m + 1)
        add_multiple(g.u, 0, factor - 1.0, g.u, 0, g.depth)
    for k in range(g.risks):
        # A risk is a block of one straight piece, from a to b, that takes s^2 / 2 off its weight.
        a, b, c = g.low[k], g.high[k], g.table.coefficients
        at = 4 * g.table.first_use[g.table.first[g.table.blocks + k]]
        if h.is_weight_free[k]:
            c[at] = (g.omega[k] + g.gamma[k] * a) * a
            c[at + 1] = (g.omega[k] + g.gamma[k] * (a + b)) * (b - a)
            c[at + 4], c[at + 5] = -0.5 * a * a, -0.5 * (b - a) * (b + a)
            if g.head[k] >= 0:
                c[at + 8], c[at + 9] = a ** g.power[k], b ** g.power[k] - a ** g.power[k]


@kernel
def _save(t: Tree, h: Hull) -> None:
    g, words, first = h.lagrangian, t.node.words, 2 * h.lagrangian.risks
    t.node.tau = h.smoothing
    for at in range(g.m + g.risks):
        words[first + at] = g.price[1 + at]
    for i in range(g.depth):
        words[first + g.m + g.risks + i] = g.u[i]


@kernel
def _solve(t: Tree, h: Hull, work: int) -> tuple[int, float]:
    """Rounds of Newton steps, each with less smoothing, until that suits the bound."""
    g = h.lagrangian
    bound = lagrangian.lower_bound(g, t.domain.lo, t.domain.hi, t.cutoff)
    h.smoothing = t.node.tau
    if t.node.bound > -math.inf:
        h.smoothing = max(_smoothing(t, h, t.node.bound, False), _REFINEMENT * t.node.tau)
    while bound < t.cutoff:
        response.load(h)
        gained, is_converged = 0.0, False
        while gained < min(g.room, _ENDLESS * g.size) and not is_converged:
            if h.steps >= _MOST_STEPS or g.work > work:
                return _FAILED if h.steps >= _MOST_STEPS else _PAUSED, bound
            newton.measure(h)
            slope = newton.find_step(h)
            if not abs(slope) < math.inf:
                return _FAILED, bound
            gain = line_search.take_step(h, slope) if slope > _CONVERGED * h.smoothing else 0.0
            gained, is_converged, h.steps = gained + gain, gain <= 0.0, h.steps + 1
        if gained >= _ENDLESS * g.size and lagrangian.proves_empty(g, t.domain.lo, t.domain.hi):
            return _SOLVED, math.inf
        bound = lagrangian.lower_bound(g, t.domain.lo, t.domain.hi, t.cutoff)
        if is_converged and bound < t.cutoff:
            _read_solution(t, h)
            wanted = _smoothing(t, h, bound, t.candidates.count == 0)
            if wanted > 0.4 * h.smoothing:
                return _SOLVED if bound > -math.inf else _FAILED, bound
            h.smoothing = max(wanted, _REFINEMENT * h.smoothing)
        elif not g.room > 0.0:  # rounding has left the bound just short of the cutoff
            g.room = h.smoothing
    return _SOLVED, bound


@kernel
def _smoothing(t: Tree, h: Hull, bound: float, is_whole: bool) -> float:
    size = h.lagrangian.size
    wanted = max(_OF_FINAL_GAP * allowed_gap(t, bound), _FINEST * size)
    if is_whole and not t.keeps_intervals:
        return wanted
    furthest = _FURTHEST * min(max(abs(bound + t.offset), _FURTHEST * size), size)
    return max(wanted, _OF_DISTANCE * min(t.cutoff - bound, t.patience * furthest))


@kernel
def _read_solution(t: Tree, h: Hull) -> None:
    """The mean of each integer column, the risks and the objective's size; and the candidates."""
    g, b, table, x = h.lagrangian, h.blocks, h.lagrangian.table, t.node.x
    for k in range(t.domain.integers):
        x[t.domain.integer[k]] = 0.0
    for block in range(table.blocks):
        _read_if_fixed(t, h, block)
    for block in range(b.count):
        for at in range(b.first[block], b.first[block + 1]):
            if b.share[at] > 0.0:
                _add_piece(t, h, b.piece[at], b.share[at], b.t[at])
    h.size += read_risks(h)
    g.size = max(h.size, h.least_size)
    branching.list_candidates(t)
    g.work += 6 * table.first[table.blocks]


@kernel
def _read_if_fixed(t: Tree, h: Hull, block: int) -> None:
    g, count, last = h.lagrangian, 0, 0
    for piece in range(g.table.first[block], g.table.first[block + 1]):
        if g.piece_lo[piece] <= g.piece_hi[piece]:
            count, last = count + 1, piece
    if count == 1 and g.piece_lo[last] == g.piece_hi[last]:
        _add_piece(t, h, last, 1.0, g.piece_lo[last])


@kernel
def _add_piece(t: Tree, h: Hull, piece: int, share: float, value: float) -> None:
    table = h.lagrangian.table
    for at in range(table.first_condition[piece], table.first_condition[piece + 1]):
        t.node.x[table.column[at]] += share * table.value[at]
    if table.lead[piece] != NONE and h.lagrangian.is_integer[table.lead[piece]]:
        t.node.x[table.lead[piece]] += share * value


@entry
def read_risks(h: Hull) -> float:
    """Set each s, with the hull's share of it. Returns the penalties that no block counts."""
    g, b, total = h.lagrangian, h.blocks, 0.0
    at = b.first[b.count]
    for k in range(g.risks - 1, -1, -1):
        square = 2 * h.use[1 + g.m + k]
        if h.is_weight_free[k]:  # its own block has taken that much off
            at -= 1
            square += g.low[k] ** 2 + b.t[at] * (g.high[k] ** 2 - g.low[k] ** 2)
        for i in range(g.depth):
            square += h.residual[i] ** 2 * (g.owner[i] == k)
        g.s[k] = math.sqrt(max(square, 0.0))
        total += 0.0 if h.is_weight_free[k] else (g.omega[k] + g.gamma[k] * g.s[k]) * g.s[k]
    return total
