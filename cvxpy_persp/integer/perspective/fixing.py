"""Rules out the options of a column whose cost alone lifts the Lagrangian past the cutoff."""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.integer import domain
from cvxpy_persp.integer.domain import Domain
from cvxpy_persp.integer.perspective import lagrangian, risk_cells
from cvxpy_persp.integer.perspective.lagrangian import ABOVE, BELOW, MIDDLE
from cvxpy_persp.integer.perspective.relaxed import (
    Relaxed,
)


@kernel
def fix(p: Relaxed, d: Domain) -> None:
    """After a solve. The least bound of what is ruled out goes to the cells' `discarded`."""
    s, g, r, tau = p.state, p.lagrangian, p.cells, p.state.tau
    low, high = r.edge[r.first], r.edge[r.last + 1]
    beyond = min(risk_cells.beyond_qp(r, tau, low), risk_cells.beyond_qp(r, tau, high))
    plain = lagrangian.total(g, 1.0) / tau + beyond
    is_scaled = r.count > 1 and p.anchor > 0.0
    at_low = risk_cells.scaled_bound(r, g, tau, p.anchor, low) if is_scaled else 0.0
    at_high = risk_cells.scaled_bound(r, g, tau, p.anchor, high) if is_scaled else 0.0
    for choice in range(g.choices if plain > -math.inf else 0):
        left = 0  # a bit for each option
        for option in range(3):
            bound = plain + _rise(p, choice, option, 1.0)
            if is_scaled and bound < r.cutoff:
                by_low = at_low + _rise(p, choice, option, low / p.anchor)
                bound = max(bound, min(by_low, at_high + _rise(p, choice, option, high / p.anchor)))
            if bound >= r.cutoff:
                r.discarded = min(r.discarded, bound)
            else:
                left |= 1 << option
        if left and s.columns.is_grid[g.column[choice]]:
            _keep_whole(p, d, choice, left)
        elif left:
            _keep_on_off(p, d, g.column[choice], left)
    s.work += 30 * g.choices


@kernel
def _rise(p: Relaxed, choice: int, option: int, alpha: float) -> float:
    g = p.lagrangian
    cost = lagrangian.option_cost(g, choice, option, alpha)
    return (cost - lagrangian.cheapest(g, choice, alpha)) / p.state.tau


@kernel
def _keep_whole(p: Relaxed, d: Domain, choice: int, left: int) -> None:
    j, middle = p.state.columns.source[p.lagrangian.column[choice]], p.lagrangian.middle[choice]
    past = 0.0 if left & 1 << MIDDLE else 1.0
    lo = d.lo[j] if left & 1 << BELOW else middle + past
    hi = d.hi[j] if left & 1 << ABOVE else middle - past
    if lo > d.lo[j] or hi < d.hi[j]:
        domain.restrict(d, j, lo, hi)


@kernel
def _keep_on_off(p: Relaxed, d: Domain, j: int, left: int) -> None:
    c, b = p.state.columns, p.state.prices
    for side in range(2):
        if not c.is_open[2 * j + side]:
            continue
        k = c.opener[2 * j + side]
        needing = 1 << 2 * side  # the options in which this binary is on
        if c.opener[2 * j + 1 - side] == k:
            needing = 1 << BELOW | 1 << ABOVE
        if not left & needing or not left & ~needing:
            value = 1.0 if (left & needing != 0) != b.is_reversed[k] else 0.0
            domain.restrict(d, b.source[k], value, value)
