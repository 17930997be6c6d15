"""How far to go along a Newton step. The bound is concave along it, with rounded kinks.

The search keeps a bracket. Where the slope falls evenly across it, the secant finds its zero, and
where it falls at a kink, the tangents at the two ends meet on that kink. A block whose slope is the
same at both ends is linear between them, and is not looked at again.
"""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.integer.qp import piece_cost
from cvxpy_persp.integer.qp.hull import response
from cvxpy_persp.integer.qp.hull.state import ABSENT, Hull, Step
from cvxpy_persp.linalg.compressed import scatter
from cvxpy_persp.linalg.vectors import add_multiple, dot

_FLAT = 0.05  # a slope within this share of the first one ends the search
_MOST_TRIALS = 40
_EVEN = 0.05  # tangents that meet this near to the middle show an even fall
_STRAIGHT, _LONGER = 0.7, 10.0  # while the slope keeps this share, the step grows by this factor
_LONGEST = 1e12
_MARGIN = 1e-9  # of the bracket, that a trial keeps from its ends
_SAME = 1e-12  # relative, of two slopes


@kernel
def take_step(h: Hull, first_slope: float, enough: float) -> float:
    """Move the multipliers, and return what the smoothed bound gains. It need not gain more."""
    line, longest = h.line, _longest(h.step)
    _price_step(h)
    low, low_value, low_slope = 0.0, 0.0, first_slope
    high = high_value = high_slope = 0.0
    length, value = 1.0, 0.0
    linear_value = linear_slope = 0.0  # of the blocks that have left the list, at length 0
    for trial in range(_MOST_TRIALS):
        value, slope = _evaluate(h, length, first_slope + linear_slope)
        value += linear_value
        is_flat = abs(slope) <= _FLAT * first_slope and value > 0.0
        if is_flat or value >= enough:
            break
        if high == 0.0 and slope > 0.0:  # no bracket yet
            if slope < _STRAIGHT * first_slope or length >= longest:
                break
            low, low_value, low_slope = length, value, slope
            for k in range(line.count):
                line.low_slope[k] = line.slope[k]
            length = min(_LONGER * length, longest)
            continue
        if slope > 0.0:
            low, low_value, low_slope = length, value, slope
        else:
            high, high_value, high_slope = length, value, slope
        kept = 0
        for at in range(line.count):
            k = line.block[at]
            if slope > 0.0:
                line.low_slope[k] = line.slope[k]
            else:
                line.high_slope[k] = line.slope[k]
            if abs(line.low_slope[k] - line.high_slope[k]) > _SAME * abs(line.slope[k]):
                line.block[kept], kept = k, kept + 1
            elif low > 0.0:
                linear_slope += line.slope[k] - line.first_slope[k]
                linear_value += line.value[k] - line.first_value[k] - length * line.slope[k]
        line.count, fall = kept, low_slope - high_slope
        meeting = ((high_value - low_value) / (high - low) - high_slope) / fall
        if not (0.0 < meeting < 1.0 and abs(meeting - 0.5) > _EVEN):
            meeting = low_slope / fall
        length = low + (high - low) * min(max(meeting, _MARGIN), 1 - _MARGIN)
        if trial == _MOST_TRIALS - 1 or not low < length < high:
            length, value = low, low_value
            break
    _move(h, length)
    return value


@kernel
def _longest(s: Step) -> float:
    """The length at which a multiplier would change its sign."""
    longest = _LONGEST
    for a in range(s.order):
        if s.solution[a] != 0.0:
            longest = min(
                longest, (s.most[a] if s.solution[a] > 0.0 else s.least[a]) / s.solution[a]
            )
    return longest


@kernel
def _price_step(h: Hull) -> None:
    """What the step does to each piece's cost, and each block's slope at its start."""
    g, b, s, line = h.lagrangian, h.blocks, h.step, h.line
    for at in range(h.open_columns):
        j, place = h.open_column[at], h.dense_place[h.open_column[at]]
        s.reduced_cost[j] = (
            0.0 if place == ABSENT else dot(g.dense, place * g.depth, s.u, 0, g.depth)
        )
    for at in range(s.order):
        if s.feature[at] <= g.m and s.solution[at] != 0.0:
            i = s.feature[at] - 1
            scatter(g.rows, i, s.solution[at], s.reduced_cost)
            g.work += g.rows.start[i + 1] - g.rows.start[i]
    for block in range(b.count):
        slope = 0.0
        for at in range(b.first[block], b.first[block + 1]):
            d0, d1, d2, d3 = piece_cost.priced(g.table, b.piece[at], s.price)
            b.change[4 * at], b.change[4 * at + 1] = d0, d1
            b.change[4 * at + 2], b.change[4 * at + 3] = d2, d3
            if b.share[at] > 0.0:
                square, power = response.moments(h, at, b.t[at])
                slope += b.share[at] * (d0 + d1 * b.t[at] + d2 * square + d3 * power)
        line.block[block], line.first_slope[block], line.low_slope[block] = block, slope, slope
    line.count = b.count
    g.work += h.open_columns * (16 + g.depth) // 6 + 14 * b.first[b.count]


@kernel
def _evaluate(h: Hull, length: float, slope: float) -> tuple[float, float]:
    """The gain and the slope at this length, given the slope of all that is linear."""
    g, line, value = h.lagrangian, h.line, length * slope
    for at in range(line.count):
        k = line.block[at]
        line.value[k], line.slope[k] = response.respond(h, k, length)
        value += line.value[k] - line.first_value[k] - length * line.first_slope[k]
        slope += line.slope[k] - line.first_slope[k]
        g.work += 16 * (h.blocks.first[k + 1] - h.blocks.first[k])
    for k in range(g.risks):
        # What is not linear in  -|u|^2 / 2w  is  -length^2 swerve / 2w.
        w = g.w[k] + length * h.step.price[1 + g.m + k]
        value -= 0.5 * length * length * line.swerve[k] / w
        slope -= 0.5 * length * line.swerve[k] * (w + g.w[k]) / (w * w)
    return value, slope if slope > -math.inf else -math.inf


@kernel
def _move(h: Hull, length: float) -> None:
    g, b = h.lagrangian, h.blocks
    add_multiple(g.price, 0, length, h.step.price, 0, 1 + g.m + g.risks)
    for i in range(g.m):
        if abs(g.y[i]) < _SAME * length * abs(h.step.price[1 + i]):  # it has met its bound
            g.y[i] = 0.0
    add_multiple(g.u, 0, length, h.step.u, 0, g.depth)
    add_multiple(b.cost, 0, length, b.change, 0, 4 * b.first[b.count])
    g.work += 2 * b.first[b.count]
