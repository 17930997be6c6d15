"""Benders cuts on the perspective, for a row that shares a demand among switched variables.

    w >= min sum (q_j x_j^2 / z_j + c_j x_j)   with   lo <= a'x <= hi,   l_j z_j <= x_j <= u_j z_j

The x leave the LP. With x_j = z_j v_j, any multiplier y of the row, at its side b, gives

    w >= y b + sum z_j min (q_j v^2 + (c_j - y a_j) v)   over  l_j <= v <= u_j,

which is linear in z. The most violated cut has the y at which the minimisers meet the row.
"""

from typing import NamedTuple

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.lp import pool
from cvxpy_persp.integer.lp.pool import ONE, CutPool

_STEPS = 60  # enough for bisection alone to reach working precision


class Allocations(NamedTuple):
    # For each row.
    epigraph: Ints
    start: Ints
    row_lo: Floats
    row_hi: Floats
    # For each of its variables.
    indicator: Ints
    a: Floats
    c: Floats
    q: Floats
    lo: Floats
    hi: Floats


class BendersSeparator(Record):
    cuts: int  # the most that a round adds
    entries: int
    epigraph: Ints
    start: Ints
    row_lo: Floats
    row_hi: Floats
    indicator: Ints
    a: Floats
    c: Floats
    q: Floats
    lo: Floats
    hi: Floats
    reach: Floats  # beyond this |y|, no minimiser moves
    y: Floats  # the last, from which the next search starts

    def __init__(self, rows: Allocations) -> None:
        super().__init__()
        for name, values in rows._asdict().items():
            setattr(self, name, values)
        self.cuts = len(rows.epigraph)
        self.entries = len(rows.a) + 2 * self.cuts
        steepest = np.abs(rows.c) + 2 * rows.q * np.maximum(-rows.lo, rows.hi)
        self.reach, self.y = np.zeros((2, self.cuts))
        owner = np.repeat(np.arange(self.cuts), np.diff(rows.start))
        np.maximum.at(self.reach, owner, 2 * steepest / np.abs(rows.a))


@kernel
def separate(s: BendersSeparator, p: CutPool, x: Floats) -> None:
    for k in range(s.cuts):
        unpriced = _activity(s, p, k, x, 0.0)[0]
        side = min(max(unpriced, s.row_lo[k]), s.row_hi[k])
        y = s.y[k] = _multiplier(s, p, k, x, side, side - unpriced) if side != unpriced else 0.0
        for j in range(s.start[k], s.start[k + 1]):
            v = _minimiser(s, j, y)
            pool.put(p, s.indicator[j], (s.q[j] * v + s.c[j] - y * s.a[j]) * v)
        pool.put(p, ONE, y * side)
        pool.put(p, s.epigraph[k], -1.0)
        pool.commit(p, x)


@kernel
def _minimiser(s: BendersSeparator, j: int, y: float) -> float:
    gain = y * s.a[j] - s.c[j]
    if s.q[j] == 0.0:
        return s.hi[j] if gain > 0.0 else s.lo[j]
    return min(max(gain / (2 * s.q[j]), s.lo[j]), s.hi[j])


@kernel
def _activity(s: BendersSeparator, p: CutPool, k: int, x: Floats, y: float) -> tuple[float, float]:
    """a'x at the minimisers, and its derivative in y."""
    activity = slope = 0.0
    for j in range(s.start[k], s.start[k + 1]):
        z = x[s.indicator[j]]
        if z > 0.0:
            v = _minimiser(s, j, y)
            activity += s.a[j] * z * v
            if s.lo[j] < v < s.hi[j]:
                slope += z * s.a[j] ** 2 / (2 * s.q[j])
    p.work += 4 * (s.start[k + 1] - s.start[k])
    return activity, slope


@kernel
def _multiplier(
    s: BendersSeparator, p: CutPool, k: int, x: Floats, side: float, shortfall: float
) -> float:
    """Newton's method inside a bracket, where y = 0 misses the side by the shortfall."""
    # Where many y meet the side, the least gives the strongest cut. So aim just short of it.
    margin = tolerances.PRIMAL * shortfall
    low, high = (0.0, s.reach[k]) if shortfall > 0.0 else (-s.reach[k], 0.0)
    y = s.y[k]
    for _ in range(_STEPS):
        if not low < y < high:
            y = 0.5 * (low + high)
        activity, slope = _activity(s, p, k, x, y)
        error = activity - (side - margin)
        if abs(error) <= 0.5 * abs(margin):
            break
        low, high = (low, y) if error > 0.0 else (y, high)
        if slope > 0.0:
            y -= error / slope
    return min(max(y, low), high)
