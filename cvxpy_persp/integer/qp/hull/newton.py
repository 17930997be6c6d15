"""A Newton step for the multipliers.

The gradient of the bound is what the blocks use, less what they may use. Minus its Hessian is

    a diagonal + sum v v'

with a vector v for each way in which a block can move: along a piece, or from one piece to another.
The step in u is taken as  (u / w) dw + sqrt(w) du,  which makes the diagonal 1 for du. Eliminating
du leaves a small QP in the rows and weights, whose bounds keep their signs.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.integer.qp import piece_cost
from cvxpy_persp.integer.qp.hull import response
from cvxpy_persp.integer.qp.hull.state import ABSENT, MOST_ROWS, Hull, Step
from cvxpy_persp.integer.qp.lagrangian import NOISE
from cvxpy_persp.integer.structure.usage import OBJECTIVE
from cvxpy_persp.linalg import dense
from cvxpy_persp.linalg.compressed import scatter
from cvxpy_persp.linalg.vectors import add_multiple, clear, dot

_DAMPING = 1e-6  # a row that nothing answers to moves by 1 / this times its typical price
_CANCELLATION = 1e-13  # of a diagonal entry before the elimination
_DEEPEST_FALL, _STEEPEST_RISE = 0.1, 1e4  # of a weight, in one step
_LEAST_WEIGHT = 0.2  # times smoothing / s^2 at its limit, which is what a slack limit then costs


@kernel
def measure(h: Hull) -> None:
    """The blocks' response to the multipliers: what they use, and the risks."""
    g, b, first_column = h.lagrangian, h.blocks, 1 + h.lagrangian.m + h.lagrangian.risks
    for feature in range(first_column + g.n):
        h.use[feature] = h.fixed_use[feature]
    h.size = h.fixed_size
    for block in range(b.count):
        h.line.first_value[block], before = response.respond(h, block, 0.0)[0], h.use[OBJECTIVE]
        for at in range(b.first[block], b.first[block + 1]):
            if b.share[at] > 0.0:
                square, power = response.moments(h, at, b.t[at])
                response.add_use(h, b.piece[at], b.share[at], b.t[at], square, power, False)
        h.size += abs(h.use[OBJECTIVE] - before)
    for i in range(g.depth):
        h.residual[i] = g.offset[i]
    for j in range(g.n):
        x = h.use[first_column + j]
        if x != 0.0:
            h.size += abs(g.cost[j] * x)
            scatter(h.columns, j, x, h.use)
            if h.dense_place[j] != ABSENT:
                add_multiple(h.residual, 0, x, g.dense, h.dense_place[j] * g.depth, g.depth)
            g.work += 10 + g.depth // 4 + h.columns.start[j + 1] - h.columns.start[j]
    for k in range(g.risks):
        # The risk's own block has taken half of its s^2 off.
        h.use[1 + g.m + k] += 0.5 * g.constant[k]
    g.work += g.n + 22 * b.first[b.count]


@kernel
def least_weight(h: Hull, k: int) -> float:
    return _LEAST_WEIGHT * h.smoothing / h.lagrangian.high[k] ** 2


@kernel
def find_step(h: Hull) -> float:
    """After `measure`. Returns the slope of the bound along the step."""
    g, s = h.lagrangian, h.step
    _choose_unknowns(h)
    s.vectors = 0
    for block in range(h.blocks.count):
        _add_vectors(h, block)
    if s.vectors < g.depth:
        _solve_by_vectors(h, s, g.depth)
    else:
        _solve_by_rows(h, s, g.depth)

    clear(s.price, 1 + g.m + g.risks)
    clear(h.line.swerve, g.risks)
    for at in range(s.order):
        s.price[s.feature[at]] = s.solution[at]
    for i in range(g.depth):
        k, own = g.owner[i], s.root_weight[i] * s.scratch[i]
        s.u[i] = g.u[i] / g.w[k] * s.price[1 + g.m + k] + own
        h.line.swerve[k] += own * own
    slope = dot(s.gradient, 0, s.scratch, 0, g.depth)
    return slope + dot(s.gradient, g.depth, s.solution, 0, s.order)


@kernel
def _choose_unknowns(h: Hull) -> None:
    """The rows that have a price or are violated, and the weights that are free."""
    g, s = h.lagrangian, h.step
    s.order = 0
    for feature in range(1, 1 + g.m + g.risks):
        s.place[feature] = ABSENT
    for has_price in (True, False):
        for i in range(g.m):
            y, use, lo, hi = g.y[i], h.use[1 + i], g.row_lo[i], g.row_hi[i]
            if (y != 0.0) != has_price or s.order == MOST_ROWS:
                continue
            if hi - lo <= 3 * NOISE * abs(hi) < math.inf:  # an equality
                _add_unknown(h, 1 + i, use - min(max(use, lo), hi), -math.inf, math.inf)
            elif y > 0.0 or (y == 0.0 and use > hi):
                _add_unknown(h, 1 + i, use - hi, -y, math.inf)
            elif y < 0.0 or use < lo:
                _add_unknown(h, 1 + i, use - lo, -math.inf, -y)
    for k in range(g.risks):
        if h.is_weight_free[k]:
            w = g.w[k]
            least = min(max(least_weight(h, k), _DEEPEST_FALL * w), w)
            most = _STEEPEST_RISE * max(w, g.size / g.high[k] ** 2)
            _add_unknown(h, 1 + g.m + k, h.use[1 + g.m + k], least - w, most)
    for i in range(g.depth):
        w, at = g.w[g.owner[i]], s.place[1 + g.m + g.owner[i]]
        s.root_weight[i], expected = math.sqrt(w), g.u[i] / w
        s.gradient[i] = s.root_weight[i] * (h.residual[i] - expected)
        if at != ABSENT:
            s.gradient[g.depth + at] += expected * (h.residual[i] - 0.5 * expected)
    g.work += 6 * g.m + 10 * g.depth


@kernel
def _add_unknown(h: Hull, feature: int, gradient: float, least: float, most: float) -> None:
    s, at = h.step, h.step.order
    s.feature[at], s.place[feature], s.least[at], s.most[at] = feature, at, least, most
    s.gradient[h.lagrangian.depth + at], s.order = gradient, at + 1


@kernel
def _add_vectors(h: Hull, block: int) -> None:
    b, first, end, count = h.blocks, h.blocks.first[block], h.blocks.first[block + 1], 0
    is_one_point, last = True, ABSENT
    for at in range(first, end):
        if b.share[at] > 0.0:
            t = b.t[at]
            if b.lo[at] < t < b.hi[at] and not (b.is_stepped[at] and t == np.floor(t)):
                _add_move_along(h, at)
            is_one_point = is_one_point and (last == ABSENT or _is_same_point(h, last, at))
            last = at
    # Helmert's contrasts: each piece against the mean of those before it.
    for at in range(first, first if is_one_point else end):
        if b.share[at] > 0.0:
            if count > 0:
                scale = 1.0 / math.sqrt(count * (count + 1) * h.smoothing)
                _begin_vector(h)
                for other in range(first, at + 1):
                    if b.share[other] > 0.0:
                        t = b.t[other]
                        square, power = response.moments(h, other, t)
                        f = -count * scale if other == at else scale
                        _add_to_vector(h, b.piece[other], f, f * t, f * square, f * power)
                _end_vector(h)
            count += 1


@kernel
def _is_same_point(h: Hull, one: int, other: int) -> bool:
    """As the two sides of a kink are, for a name that rests on it."""
    b, p, q = h.blocks, h.blocks.piece[one], h.blocks.piece[other]
    is_tie = abs(b.value[one] - b.value[other]) <= _DAMPING * h.smoothing
    return is_tie and h.state[p] == h.state[q] and b.t[one] == b.t[other]


@kernel
def _add_move_along(h: Hull, at: int) -> None:
    b, t, table, piece = h.blocks, h.blocks.t[at], h.lagrangian.table, h.blocks.piece[at]
    if b.is_stepped[at]:
        k, curvature = np.floor(t), 2 * h.smoothing
        square = 2 * k + 1.0
        power = piece_cost.curve(table, piece, k + 1.0) - piece_cost.curve(table, piece, k)
    else:
        square, (power, bend) = 2 * t, piece_cost.derivatives(table, piece, t)
        curvature = 2 * (b.cost[4 * at + 2] + h.smoothing * b.flatness[at])
        curvature += b.cost[4 * at + 3] * bend if b.cost[4 * at + 3] > 0.0 else 0.0
    if curvature > 0.0:
        scale = math.sqrt(b.share[at] / curvature)
        _begin_vector(h)
        _add_to_vector(h, b.piece[at], 0.0, scale, scale * square, scale * power)
        _end_vector(h)


@kernel
def _begin_vector(h: Hull) -> None:
    size = h.lagrangian.depth + h.step.order
    for i in range(size):
        h.step.vector[h.step.vectors * size + i] = 0.0


@kernel
def _add_to_vector(h: Hull, piece: int, one: float, t: float, square: float, power: float) -> None:
    g, s, c = h.lagrangian, h.step, h.lagrangian.table.coefficients
    start, first_column = s.vectors * (g.depth + s.order), 1 + g.m + g.risks
    for use in range(g.table.first_use[piece], g.table.first_use[piece + 1]):
        amount = c[4 * use] * one + c[4 * use + 1] * t
        amount += c[4 * use + 2] * square + c[4 * use + 3] * power
        feature, j = g.table.feature[use], g.table.feature[use] - first_column
        if j < 0:
            if s.place[feature] != ABSENT:
                s.vector[start + g.depth + s.place[feature]] += amount
        elif amount != 0.0:
            for at in range(h.columns.start[j], h.columns.start[j + 1]):
                place = s.place[h.columns.index[at]]
                if place != ABSENT:
                    s.vector[start + g.depth + place] += amount * h.columns.value[at]
            if h.dense_place[j] != ABSENT:
                add_multiple(s.vector, start, amount, g.dense, h.dense_place[j] * g.depth, g.depth)
            g.work += 30 + g.depth // 4 + 2 * (h.columns.start[j + 1] - h.columns.start[j])


@kernel
def _end_vector(h: Hull) -> None:
    """Change to the unknowns (du, dw)."""
    g, s = h.lagrangian, h.step
    start, first = s.vectors * (g.depth + s.order), 0
    while first < g.depth:  # a run of one risk's rows at a time
        k, count = g.owner[first], h.run_end[first] - first
        if s.place[1 + g.m + k] != ABSENT:
            along_u = dot(s.vector, start + first, g.u, first, count) / g.w[k]
            s.vector[start + g.depth + s.place[1 + g.m + k]] += along_u
        first += count
    for i in range(g.depth):
        s.vector[start + i] *= s.root_weight[i]
    s.vectors += 1
    g.work += 20 + g.depth // 2


@kernel
def _solve_by_rows(h: Hull, s: Step, depth: int) -> None:
    """Factorise the whole Hessian as far as du goes. It leaves du in the scratch."""
    size = depth + s.order
    clear(s.matrix, size * size)
    dense.add_outer_products(s.matrix, size, s.vector, 0, size, s.vectors)
    for i in range(size):
        s.matrix[i * size + i] += 1.0 if i < depth else _CANCELLATION * s.matrix[i * size + i]
        s.scratch[i] = s.gradient[i]
    dense.factorise(s.matrix, size, depth)
    dense.solve_lower(s.matrix, size, depth, s.scratch)
    for a in range(s.order):
        row = (depth + a) * size
        s.scratch[depth + a] -= dot(s.matrix, row, s.scratch, 0, depth)
        for c in range(a + 1):
            eliminated = dot(s.matrix, row, s.matrix, (depth + c) * size, depth)
            s.schur[a * s.order + c] = s.matrix[row + depth + c] - eliminated
    _solve_within_bounds(h, s, depth)
    for a in range(s.order):
        add_multiple(s.scratch, 0, -s.solution[a], s.matrix, (depth + a) * size, depth)
    dense.solve_upper(s.matrix, size, depth, s.scratch)
    h.lagrangian.work += size * size * (s.vectors + size // 2 + 40) // 14


@kernel
def _solve_by_vectors(h: Hull, s: Step, depth: int) -> None:
    """The same by Woodbury's formula, where the vectors (B, C) are fewer than the factors' rows.

    With LL' = I + B'B, the Schur complement is the square of inv(L) C.
    """
    size, count, pull = depth + s.order, s.vectors, s.scratch
    dense.inner_products(s.matrix, s.vector, size, count, depth)
    for a in range(count):
        s.matrix[a * count + a] += 1.0
        pull[a] = dot(s.vector, a * size, s.gradient, 0, depth)
    dense.factorise(s.matrix, count, count)
    dense.solve_lower(s.matrix, count, count, pull)
    for a in range(s.order):
        s.scratch[depth + a] = s.gradient[depth + a]
    for a in range(count):
        own = a * size + depth
        for i in range(s.order):
            total = s.vector[own + i]
            for c in range(a):
                total -= s.matrix[a * count + c] * s.vector[c * size + depth + i]
            s.vector[own + i] = total / s.matrix[a * count + a]
            s.scratch[depth + i] -= pull[a] * s.vector[own + i]
    clear(s.schur, s.order * s.order)
    dense.add_outer_products(s.schur, s.order, s.vector, depth, size, count)
    _solve_within_bounds(h, s, depth)
    for a in range(count):
        s.u[a] = pull[a] + dot(s.vector, a * size + depth, s.solution, 0, s.order)
    dense.solve_upper(s.matrix, count, count, s.u)
    for i in range(depth):
        s.scratch[i] = s.gradient[i]
    for a in range(count):
        add_multiple(s.scratch, 0, -s.u[a], s.vector, a * size, depth)
    h.lagrangian.work += count * (count + 6) * (depth + 6 * s.order + count + 60) // 12


@kernel
def _solve_within_bounds(h: Hull, s: Step, depth: int) -> None:
    """Move towards the unconstrained solution, and hold each unknown at the bound that it meets."""
    g, order = h.lagrangian, s.order
    for a in range(order):
        k, span = s.feature[a] - 1 - g.m, h.span[s.feature[a]]
        if k >= 0:
            span = max(g.s[k], _DAMPING * g.high[k]) ** 2
        damping = _DAMPING * span * span / g.size
        s.schur[a * order + a] += damping + _CANCELLATION * s.schur[a * order + a]
        s.solution[a], s.is_held[a] = 0.0, 0
    for _ in range(order):
        for a in range(order):
            s.target[a] = s.solution[a] if s.is_held[a] else s.scratch[depth + a]
        for a in range(order):
            for c in range(a + 1):
                entry, is_held = s.schur[a * order + c], s.is_held[a] or s.is_held[c]
                s.factor[a * order + c] = 1.0 * (a == c) if is_held else entry
                if s.is_held[a] != s.is_held[c]:
                    s.target[c if s.is_held[a] else a] -= (
                        entry * s.solution[a if s.is_held[a] else c]
                    )
        dense.factorise(s.factor, order, order)
        dense.solve_lower(s.factor, order, order, s.target)
        dense.solve_upper(s.factor, order, order, s.target)
        g.work += order * order * (order + 100) // 14
        length = 1.0
        for a in range(order):
            length = min(length, _room(s, a))
        for a in range(order):
            if _room(s, a) <= length < 1.0:
                s.solution[a], s.is_held[a] = min(max(s.target[a], s.least[a]), s.most[a]), 1
            else:
                s.solution[a] += length * (s.target[a] - s.solution[a])
        if length == 1.0:
            return


@kernel
def _room(s: Step, a: int) -> float:
    """The share of the way to its target that an unknown may go."""
    allowed = min(max(s.target[a], s.least[a]), s.most[a])
    if allowed == s.target[a]:
        return 1.0
    return (allowed - s.solution[a]) / (s.target[a] - s.solution[a])
