"""Polymatroid cuts (Atamtürk and Narayanan) for  t >= sqrt(q + sum d_j z_j)  with z binary.

The root is submodular. So for any order of the z, with q_j = q + d_1 + ... + d_j,

    t >= sqrt(q) + sum (sqrt(q_j) - sqrt(q_{j-1})) z_j.

These cuts give the convex hull, and sorting z downwards finds the most violated. It is exact at a
binary point, and on the face of any node. Where d_j < 0, 1 - z_j takes the place of z_j.
"""

import math
from typing import NamedTuple

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.lp import pool
from cvxpy_persp.integer.lp.pool import ONE, CutPool


class Root(NamedTuple):
    """x[epigraph] >= sqrt(constant + weights'x[columns])"""

    epigraph: int
    constant: float
    columns: Ints
    weights: Floats


class PolymatroidSeparator(Record):
    cuts: int  # the most that a round adds
    entries: int
    epigraph: Ints
    least: Floats  # under each root
    start: Ints
    # Kept in the last order, which is nearly the next.
    column: Ints
    weight: Floats
    level: Floats  # z, or 1 - z

    def __init__(self, roots: list[Root]) -> None:
        super().__init__()
        self.epigraph = np.array([root.epigraph for root in roots])
        self.least = np.array([max(r.constant + r.weights.clip(max=0).sum(), 0.0) for r in roots])
        self.start = np.cumsum([0, *(len(root.columns) for root in roots)])
        self.column = np.concatenate([np.zeros(0, np.int64), *(root.columns for root in roots)])
        self.weight = np.concatenate([[], *(root.weights for root in roots)])
        self.level = np.zeros(len(self.column))
        self.cuts, self.entries = len(roots), len(self.column) + 2 * len(roots)


@kernel
def separate(s: PolymatroidSeparator, p: CutPool, x: Floats) -> None:
    for k in range(s.cuts):
        _sort(s, p, k, x)
        square = s.least[k]
        root = constant = math.sqrt(square)
        for at in range(s.start[k], s.start[k + 1]):
            square += abs(s.weight[at])
            before, root = root, math.sqrt(square)
            slope = s.weight[at] / (root + before)
            pool.put(p, s.column[at], slope)
            constant -= min(slope, 0.0)
        pool.put(p, ONE, constant)
        pool.put(p, s.epigraph[k], -1.0)
        pool.commit(p, x)
    p.work += 12 * s.entries


@kernel
def _sort(s: PolymatroidSeparator, p: CutPool, k: int, x: Floats) -> None:
    """By insertion."""
    for at in range(s.start[k], s.start[k + 1]):
        column, weight, to = s.column[at], s.weight[at], at
        level = x[column] if weight > 0.0 else 1.0 - x[column]
        while to > s.start[k] and s.level[to - 1] < level:
            s.column[to], s.weight[to] = s.column[to - 1], s.weight[to - 1]
            s.level[to] = s.level[to - 1]
            to -= 1
        s.column[to], s.weight[to], s.level[to] = column, weight, level
        p.work += 2 * (at - to)
