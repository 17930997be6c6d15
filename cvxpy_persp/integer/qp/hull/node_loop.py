"""Bounds one node after another. A node's warm-start data are its intervals, y, w and u."""

import math

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.core import tolerances
from cvxpy_persp.integer.qp import intervals, lagrangian
from cvxpy_persp.integer.qp.hull import line_search, newton, response
from cvxpy_persp.integer.qp.hull.state import Hull
from cvxpy_persp.integer.qp.lagrangian import Lagrangian
from cvxpy_persp.integer.relaxation import DONE, GOES_ON, NEEDS_HELP
from cvxpy_persp.integer.search import branching, node_processing
from cvxpy_persp.integer.search.node import TO_LOAD, TO_SOLVE
from cvxpy_persp.integer.search.tree import Tree, allowed_gap
from cvxpy_persp.integer.structure.local import NONE
from cvxpy_persp.linalg.vectors import add_multiple

_SOLVED, _UNFINISHED, _PAUSED, _FAILED = range(4)
# The smoothing is this share of a node's distance to the cutoff, which counts as at most this share
# of its objective. It need not be finer than this share of the gap that is asked for.
_OF_DISTANCE, _FURTHEST, _OF_FINAL_GAP = 0.06, 1e-3, 0.01
_FINEST = 0.1 * tolerances.NODE_GAP  # of the objective's terms
_REFINEMENT = 0.1  # of the smoothing, from one round to the next
_LEAST_VALUE = 0.01  # of those: an objective that is nearer to zero counts as this
_OF_SHORTFALL = 1e-3  # of what the first bound lacks
_CONVERGED = 0.1  # a slope of this share of the smoothing ends a round
_FEW_CANDIDATES = 25
_FEW_STEPS, _ROUND_STEPS, _MOST_STEPS = 6, 40, 400
_HOPELESS = 4.0  # times the objective's terms
_RUNAWAY = 1e10  # times those: multipliers this large leave the bound no digits
_NEAR_ZERO = 0.01  # of the chord's slope
_VANISHED = 1e-2  # of a risk's unit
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
        if outcome == _SOLVED and bound < t.cutoff and _has_vanished(g):
            outcome = _FAILED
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
def _has_vanished(g: Lagrangian) -> bool:
    """No chord from zero is exact, however short. There the continuous relaxation does better."""
    for k in range(0 if g.is_monotone else g.risks):
        if g.omega[k] > 0.0 and g.low[k] == 0.0 and g.high[k] < _VANISHED * g.risk_unit[k]:
            return True
    return False


@kernel
def _load(t: Tree, h: Hull) -> None:
    g, warm, first = h.lagrangian, t.node.warm, 2 * h.lagrangian.risks
    intervals.load(t, g)
    lagrangian.load_pieces(g, t.domain.lo, t.domain.hi)
    for at in range(g.m + g.risks):
        g.price[1 + at] = warm[first + at]
    for i in range(g.depth):
        g.u[i] = warm[first + g.m + g.risks + i]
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
            _reset_weight(g, k)
            c[at] = (g.omega[k] + g.gamma[k] * a) * a
            c[at + 1] = (g.omega[k] + g.gamma[k] * (a + b)) * (b - a)
            c[at + 4], c[at + 5] = -0.5 * a * a, -0.5 * (b - a) * (b + a)
            if g.epigraph[k] >= 0:
                c[at + 8], c[at + 9] = a ** g.power[k], b ** g.power[k] - a ** g.power[k]


@kernel
def _reset_weight(g: Lagrangian, k: int) -> None:
    """To the chord's slope, if the weight that another interval has left is hopeless.

    Near zero a Newton step is in proportion to the weight, and so would pass for convergence.
    """
    a, b = g.low[k], g.high[k]
    w = 2 * (g.gamma[k] + g.omega[k] / (a + b))
    is_high = (g.w[k] - w) * (b - a) * (b + a) > _HOPELESS * g.size
    if w > 0.0 and g.epigraph[k] < 0 and (is_high or g.w[k] < _NEAR_ZERO * w):
        for i in range(g.depth):
            g.u[i] *= w / g.w[k] if g.owner[i] == k else 1.0
        g.w[k] = w


@kernel
def _save(t: Tree, h: Hull) -> None:
    g, warm, first = h.lagrangian, t.node.warm, 2 * h.lagrangian.risks
    t.node.tau = h.smoothing
    for at in range(g.m + g.risks):
        warm[first + at] = g.price[1 + at]
    for i in range(g.depth):
        warm[first + g.m + g.risks + i] = g.u[i]


@kernel
def _solve(t: Tree, h: Hull, work: int) -> tuple[int, float]:
    """Rounds of Newton steps, each with less smoothing, until that suits the bound."""
    g, d = h.lagrangian, t.domain
    bound = lagrangian.lower_bound(g, d.lo, d.hi, t.cutoff)
    h.smoothing = _first_smoothing(t, h, bound)
    endless, may_widen = g.size, True  # such a gain suggests that there is no point
    while bound < t.cutoff:
        outcome, gained = _ascend(h, min(g.room, endless), may_widen, work)
        if outcome == _PAUSED or outcome == _FAILED:
            return outcome, bound
        if gained >= endless:
            if _is_empty(t, h):
                return _SOLVED, math.inf
            endless = 4 * gained
        bound = lagrangian.lower_bound(g, d.lo, d.hi, t.cutoff)
        if bound < t.cutoff and _RUNAWAY * g.size < g.magnitude < math.inf:
            return _FAILED, bound
        if bound < t.cutoff and (outcome == _SOLVED or h.steps >= _MOST_STEPS):
            _read_solution(t, h)
            wanted = _smoothing(t, h, bound, t.candidates.count == 0)
            is_done = wanted > 0.4 * h.smoothing or intervals.is_loose(
                t, g, max(bound, t.node.bound)
            )
            if h.steps >= _MOST_STEPS:  # any progress will do for a branching
                return (
                    _SOLVED
                    if t.candidates.count > 0 and bound > t.node.bound > -math.inf
                    else _FAILED,
                    bound,
                )
            if is_done:
                return _SOLVED if bound > -math.inf else _FAILED, bound
            h.smoothing, may_widen = max(wanted, _REFINEMENT * h.smoothing), False
        elif -math.inf < bound < t.cutoff and h.steps >= _ROUND_STEPS and t.intervals > 0:
            # Under a wide chord the node is nearly an LP, on which the steps crawl.
            _read_solution(t, h)
            if intervals.is_loose(t, g, max(bound, t.node.bound)):
                return _SOLVED, bound
        if not g.room > 0.0:  # rounding has left the bound just short of the cutoff
            g.room = h.smoothing
    return _SOLVED, bound


@kernel
def _ascend(h: Hull, enough: float, may_widen: bool, work: int) -> tuple[int, float]:
    """Newton steps at one smoothing, until they converge or gain enough. Also what they gain."""
    response.load(h)
    gained, first = 0.0, h.steps
    while gained < enough and h.steps < min(first + _ROUND_STEPS, _MOST_STEPS):
        if h.lagrangian.work > work:
            return _PAUSED, gained
        newton.measure(h)
        slope, gain, h.steps = newton.find_step(h), 0.0, h.steps + 1
        if not abs(slope) < math.inf:
            return _FAILED, gained
        if slope > _CONVERGED * h.smoothing:
            gain = line_search.take_step(h, slope, 2 * enough - gained)
        # Steps that meet kink after kink, or that rounding has spoilt, need rounder kinks.
        is_far = (gain if gain > 0.0 else abs(slope)) > h.smoothing / _REFINEMENT
        # A weight's floor rises with the smoothing, so past the objective's size both run away.
        may_widen = may_widen and h.smoothing < _REFINEMENT * h.lagrangian.size
        if may_widen and is_far and (gain <= 0.0 or h.steps > first + _FEW_STEPS):
            h.smoothing /= _REFINEMENT
            return _UNFINISHED, gained + max(gain, 0.0)
        if gain <= 0.0:
            return _SOLVED, gained
        gained += gain
    return _UNFINISHED, gained


@kernel
def _is_empty(t: Tree, h: Hull) -> bool:
    """Farkas's multipliers are the present ones, less those of the risks that are only a cost."""
    g, kept_u, kept_w = h.lagrangian, h.step.u, h.line.swerve
    for i in range(g.depth):
        kept_u[i], g.u[i] = g.u[i], g.u[i] * h.is_weight_free[g.owner[i]]
    for k in range(g.risks):
        kept_w[k], g.w[k] = g.w[k], g.w[k] * h.is_weight_free[k]
    is_empty = lagrangian.proves_empty(g, t.domain.lo, t.domain.hi)
    for i in range(g.depth):
        g.u[i] = kept_u[i]
    for k in range(g.risks):
        g.w[k] = kept_w[k]
    return is_empty


@kernel
def _first_smoothing(t: Tree, h: Hull, bound: float) -> float:
    """Near the parent's, unless the multipliers that the node inherits give a far worse bound."""
    node, smoothing, known = t.node, t.node.tau, t.cutoff
    if node.bound > -math.inf:
        smoothing = max(_smoothing(t, h, node.bound, False), _REFINEMENT * node.tau)
        known = node.bound
    if known == math.inf:
        return smoothing
    return max(smoothing, _OF_SHORTFALL * min(known - bound, h.lagrangian.size))


@kernel
def _smoothing(t: Tree, h: Hull, bound: float, is_whole: bool) -> float:
    size = h.lagrangian.size
    wanted = max(_OF_FINAL_GAP * allowed_gap(t, bound), _FINEST * size)
    if is_whole and not t.keeps_intervals:
        return wanted
    furthest = _FURTHEST * min(max(abs(bound + t.offset), _LEAST_VALUE * size), size)
    crowding = max(t.candidates.count / _FEW_CANDIDATES, 1.0)  # each loses some of the smoothing
    return max(wanted, _OF_DISTANCE * min(t.cutoff - bound, furthest) / crowding)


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
