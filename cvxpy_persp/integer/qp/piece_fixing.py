"""Rules out the pieces, and the parts of them, whose cost alone lifts the bound past the cutoff."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.integer.qp import piece_cost
from cvxpy_persp.integer.qp.lagrangian import Lagrangian
from cvxpy_persp.integer.search import debug_solution, domain
from cvxpy_persp.integer.search.tree import Tree
from cvxpy_persp.integer.structure.local import NONE


@kernel
def fix(t: Tree, g: Lagrangian) -> None:
    """Right after `lower_bound`, at the tree's cutoff."""
    if not 0.0 < g.room < math.inf:
        return
    table, d, was_inside = g.table, t.domain, debug_solution.is_inside(t)
    least_rise = math.inf  # of all that is ruled out
    for block in range(table.blocks):
        first, end = table.first[block], table.first[block + 1]
        _forget_ranges(t, g, first)
        for piece in range(first, end):
            rise = g.piece_value[piece] - g.block_value[block]
            if rise >= g.room:
                least_rise = min(least_rise, rise)
                continue
            for at in range(table.first_condition[piece], table.first_condition[piece + 1]):
                _include(t, table.column[at], table.value[at], table.value[at])
            if table.lead[piece] != NONE and g.is_integer[table.lead[piece]]:
                lo, hi = _range_below(g, piece, g.block_value[block] + g.room)
                if lo > g.piece_lo[piece] or hi < g.piece_hi[piece]:
                    least_rise = g.room
                _include(t, table.lead[piece], lo, hi)
        for at in range(table.first_condition[first], table.first_condition[first + 1] + 1):
            j = _integer_column(g, first, at)
            if j != NONE and (t.kept_lo[j] > d.lo[j] or t.kept_hi[j] < d.hi[j]):
                domain.restrict(d, j, t.kept_lo[j], t.kept_hi[j])
    if least_rise < math.inf:
        beyond = 0.0 if g.is_monotone else least_rise - g.room
        t.lowest_pruned = min(t.lowest_pruned, t.cutoff + beyond)
    debug_solution.check_fixing(t, was_inside)
    g.work += 14 * table.first[table.blocks]


@kernel
def _integer_column(g: Lagrangian, piece: int, at: int) -> int:
    """That of a condition; past the last condition, the lead if it is whole."""
    if at < g.table.first_condition[piece + 1]:
        return g.table.column[at]
    lead = g.table.lead[piece]
    return lead if lead != NONE and g.is_integer[lead] else NONE


@kernel
def _forget_ranges(t: Tree, g: Lagrangian, piece: int) -> None:
    for at in range(g.table.first_condition[piece], g.table.first_condition[piece + 1] + 1):
        j = _integer_column(g, piece, at)
        if j != NONE:
            t.kept_lo[j], t.kept_hi[j] = math.inf, -math.inf


@kernel
def _include(t: Tree, j: int, lo: float, hi: float) -> None:
    t.kept_lo[j], t.kept_hi[j] = min(t.kept_lo[j], lo), max(t.kept_hi[j], hi)


@kernel
def _range_below(g: Lagrangian, piece: int, ceiling: float) -> tuple[float, float]:
    """The whole values at which the piece may cost less than this.

    At a distance e from its minimiser it has risen by at least  |slope| e + c2 e^2.
    """
    c, at, table = g.coefficients, 4 * piece, g.table
    c1, c2, c3, lo, hi = c[at + 1], c[at + 2], c[at + 3], g.piece_lo[piece], g.piece_hi[piece]
    t = piece_cost.minimiser(table, piece, c1, c2, c3, lo, hi)
    room = ceiling - (c[at] + (c1 + c2 * t) * t + c3 * piece_cost.curve(table, piece, t))
    slope = abs(c1 + 2 * c2 * t + c3 * piece_cost.derivatives(table, piece, t)[0])
    reach = 2 * room / (slope + math.sqrt(slope * slope + 4 * c2 * room))
    if not 0.0 <= reach < domain.LONGEST_REACH - abs(t):
        return lo, hi
    below, above = min(np.ceil(t - reach), np.ceil(t)), max(np.floor(t + reach), np.floor(t))
    return max(lo, min(below, above)), min(hi, max(below, above))
