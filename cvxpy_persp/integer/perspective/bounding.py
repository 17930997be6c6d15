"""Bounds one node: takes what it inherits, and solves for as many risks as its cells need."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.core import tolerances
from cvxpy_persp.integer.domain import Domain
from cvxpy_persp.integer.perspective import (
    dual_search,
    envelope,
    risk_cells,
)
from cvxpy_persp.integer.perspective.relaxed import (
    CUT_OFF,
    SOLVED,
    UNDECIDED,
    Relaxed,
    as_objective,
    risk_costing,
)
from cvxpy_persp.integer.perspective.scales import FEWEST, HIGH, LOW, MOST, MULTIPLIERS, TAU

_MAX_PROBES = 12
_TOLERABLE_LOSS = 0.3  # of the weakest cell, as a share of the distance to the cutoff
_FARTHEST_CUTOFF = 0.3  # of the objective's size, so that a bound is of use before there is a point


@entry
def relax(p: Relaxed, d: Domain, cutoff: float) -> int:
    """Solve the node with these bounds on its integers, from the words, and update them."""
    s, r, b = p.state, p.cells, p.state.prices
    r.discarded, p.bound = math.inf, math.inf
    # A bound that has passed the cutoff must still have passed it after a change of units.
    searched = 0.5 * (risk_costing(p, cutoff) * (1 + tolerances.ROUNDING)) ** 2
    r.cutoff = min(searched if p.is_monotone else cutoff, p.ceiling)
    high = min(p.words[HIGH], p.most_risk)
    dearest = risk_costing(p, 2 * (r.cutoff - p.least_linear))
    if r.omega > 0.0 and dearest < high:
        high, r.discarded = dearest, 2 * r.cutoff - p.least_linear
    if not envelope.load_bounds(s, d.lo, d.hi):
        return CUT_OFF
    if p.words[LOW] > high or r.cutoff < p.least_linear:
        p.bound = as_objective(p, max(r.cutoff, min(r.discarded, p.least_linear)))
        return CUT_OFF
    risk_cells.reset(r, p.words[LOW], high)
    if b.has_total:
        b.count_lo[0] = np.ceil(p.words[FEWEST] - tolerances.INTEGRALITY)
        b.count_hi[0] = np.floor(p.words[MOST] + tolerances.INTEGRALITY)
    s.tau = p.words[TAU]
    for i in range(b.rows + b.priced):
        b.multiplier[i] = p.words[MULTIPLIERS + i]
    outcome = _search_cells(p)
    p.bound = as_objective(p, r.bound[risk_cells.weakest(r)])
    if outcome != CUT_OFF:
        p.words[LOW], p.words[HIGH], p.words[TAU] = r.edge[r.first], r.edge[r.last + 1], s.tau
        for i in range(b.rows + b.priced):
            p.words[MULTIPLIERS + i] = b.multiplier[i]
        _write_solution(p)
    return outcome


@kernel
def _search_cells(p: Relaxed) -> int:
    """Solve where the relaxation is least, then wherever the cells are much weaker than that."""
    r, s = p.cells, p.state
    outcome = dual_search.solve(p, r.edge[r.first], r.edge[r.last + 1])
    best, best_tau, probes = p.value, s.tau, 0
    while outcome == SOLVED and r.count > 1 and probes < _MAX_PROBES:
        k = risk_cells.weakest(r)
        distance = min(r.cutoff - best, _FARTHEST_CUTOFF * p.size)
        if best < r.cutoff and best - r.bound[k] <= _TOLERABLE_LOSS * distance:
            break
        middle = 0.5 * (r.edge[k] + r.edge[k + 1])
        s.tau = min(dual_search.tau_for(p, middle), s.tau if p.anchor >= r.sigma else math.inf)
        outcome, probes = dual_search.solve(p, middle, middle), probes + 1
        if p.value < best:
            best, best_tau = p.value, s.tau
    if outcome == SOLVED and probes > 0:
        s.tau = best_tau
        outcome = dual_search.solve(p, r.edge[r.first], r.edge[r.last + 1])
    return UNDECIDED if outcome == SOLVED and p.value >= r.cutoff else outcome


@kernel
def _write_solution(p: Relaxed) -> None:
    s, c, b = p.state, p.state.columns, p.state.prices
    p.estimate = as_objective(p, p.value)
    for j in range(c.named):
        p.x[c.source[j]] = s.x[j] + c.shift[j]
    for k in range(b.binaries):
        p.x[b.source[k]] = 1.0 - b.z[k] if b.is_reversed[k] else b.z[k]
