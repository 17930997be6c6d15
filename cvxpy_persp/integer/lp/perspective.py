"""Perspective cuts (Frangioni and Gentile) for terms  e >= r^2 / z,  with r affine:

    e >= 2 a r - a^2 z   for any a,   and a = r / z is the most violated.

In a sum of squares z is 1, or the indicator that switches r off. In a norm it is the norm's own
epigraph variable t, because |r| <= t exactly when sum r_i^2 / t <= t. A few cuts on each term then
do the work of very many tangents to the whole cone.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.integer.lp import pool
from cvxpy_persp.integer.lp.pool import ONE, CutPool
from cvxpy_persp.linalg.compressed import Compressed, gather

# As z falls to zero r / z has no limit. The slope e / r already cuts the point off, so a cut is at
# most this many times as steep as that, or as is typical.
STEEPER = 3.0


class Squares(NamedTuple):
    """x[epigraphs] >= (forms x)^2 / x[divisors]"""

    epigraphs: Ints
    forms: Any  # CSR
    divisors: Ints
    is_norm: bool

    def tangents(self, terms: Ints, a: Floats, n: int) -> Any:
        """2 a r - a^2 z - e,  as rows over n columns."""
        columns = np.column_stack([self.divisors[terms], self.epigraphs[terms]]).ravel()
        values = np.column_stack([-a * a, -np.ones(len(a))]).ravel()
        rest = sp.csr_array((values, columns, 2 * np.arange(len(a) + 1)), (len(a), n))
        r = sp.csr_array(self.forms[terms].multiply(2 * a[:, None]))
        return sp.csr_array((r.data, r.indices, r.indptr), rest.shape) + rest


class PerspectiveSeparator(Record):
    cuts: int  # the most that a round adds
    entries: int
    groups: int
    start: Ints
    is_norm: Ints
    forms: Compressed
    epigraph: Ints
    divisor: Ints
    value: Floats  # of each form

    def __init__(self, groups: list[Squares]) -> None:
        super().__init__()
        self.groups, self.is_norm = len(groups), np.array([g.is_norm for g in groups])
        self.start = np.cumsum([0, *(len(g.epigraphs) for g in groups)])
        none = np.zeros(0, np.int64)
        self.epigraph = np.concatenate([none, *(g.epigraphs for g in groups)])
        self.divisor = np.concatenate([none, *(g.divisors for g in groups)])
        self.forms = Compressed(
            np.cumsum(np.concatenate([[0], *(np.diff(g.forms.indptr) for g in groups)])),
            np.concatenate([none, *(g.forms.indices for g in groups)]),
            np.concatenate([[], *(g.forms.data for g in groups)]),
        )
        self.cuts, self.value = len(self.epigraph), np.zeros(len(self.epigraph))
        self.entries = len(self.forms.index) + 2 * self.cuts


@kernel
def separate(s: PerspectiveSeparator, p: CutPool, x: Floats) -> None:
    for group in range(s.groups):
        square = 0.0
        for k in range(s.start[group], s.start[group + 1]):
            s.value[k] = gather(s.forms, k, x)
            square += s.value[k] ** 2
        # Where t is below |r|, even at zero, the cuts at t = |r| add up to the cone's tangent.
        least = math.sqrt(square) if s.is_norm[group] else tolerances.INTEGRALITY
        for k in range(s.start[group], s.start[group + 1]):
            r, z = s.value[k], x[s.divisor[k]]
            a = r / max(z, least) if r != 0.0 else 0.0
            if a != 0.0 and s.divisor[k] != ONE:
                typical = math.sqrt(p.unit[s.epigraph[k]] / p.unit[s.divisor[k]])
                steepest = STEEPER * max(typical, x[s.epigraph[k]] / abs(r))
                a = min(max(a, -steepest), steepest)
            if a * (2 * r - a * z) > x[s.epigraph[k]]:
                for at in range(s.forms.start[k], s.forms.start[k + 1]):
                    pool.put(p, s.forms.index[at], 2 * a * s.forms.value[at])
                pool.put(p, s.divisor[k], -a * a)
                pool.put(p, s.epigraph[k], -1.0)
                pool.commit(p, x)
    p.work += 3 * s.entries
