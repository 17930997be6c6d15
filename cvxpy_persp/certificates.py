"""Lower bounds from multipliers, and the proofs that a model is infeasible or unbounded.

A proof has no floor: each of its equations holds to the rounding of its own terms. So it is first
cleaned of entries that rounding left of zeros, and repaired if it came from an inexact engine.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpy_persp import kkt, tolerances
from cvxpy_persp.arrays import Flags, Floats, length, peak
from cvxpy_persp.least_change import least_change
from cvxpy_persp.model import Model, Polyhedron
from cvxpy_persp.result import Duals
from cvxpy_persp.search.face import conjugate

# Shares of the largest entry, in natural units, below which an entry may be noise. Tried in turn.
_NOISE_LEVELS = (1e-14, 1e-11, 1e-8, 1e-5)
_REPAIR_ROUNDS = 6


def support(lo: Floats, hi: Floats, multipliers: Floats) -> float:
    """The largest value of multipliers'x on the box."""
    used = multipliers != 0
    return float(multipliers[used] @ np.where(multipliers > 0, hi, lo)[used])


def usable_multipliers(p: Polyhedron, y: Floats) -> Floats:
    """y without the entries that point at a side which the row does not have."""
    return np.where(np.isfinite(np.where(y > 0, p.row_hi, p.row_lo)), y, 0.0)


def dual_bound(model: Model, duals: Duals, lo: Floats, hi: Floats) -> float:
    """u'l - penalty*(|u|) - max z'x - max y'Ax, given a box around the polyhedron.

    It is a lower bound for any multipliers, however inexact.
    """
    if model.head is not None:
        model = model.priced(max(duals.head, 0.0))
    p, u, norm_u = model.polyhedron, duals.u, length(duals.u)
    if model.gamma == 0 and model.sigma == math.inf and norm_u > model.omega:
        if norm_u > model.omega * (1 + tolerances.SEARCH):
            u = u * (model.omega / norm_u)
        norm_u = model.omega
    y = usable_multipliers(p, duals.y)
    columns = kkt.Stationarity.of(model, Duals(u, y, duals.tau), with_floor=False)
    z = np.where(columns.is_rounding, 0.0, columns.z)
    value = float(u @ model.risk.offset) - conjugate(norm_u, model.omega, model.gamma, model.sigma)
    value -= support(lo, hi, z) + support(p.row_lo, p.row_hi, y)
    sides = np.where(y == 0, 0.0, np.where(y > 0, p.row_hi, p.row_lo))
    terms = float(np.abs(u) @ np.abs(model.risk.offset) + np.abs(y) @ np.abs(sides))
    return value - tolerances.EPSILON * terms


def repaired(model: Model, duals: Duals, columns: Flags) -> Duals:
    """The multipliers, changed by the least share of each that makes z zero on these columns."""
    priced = model if model.head is None else model.priced(duals.head)
    p, count = model.polyhedron, len(duals.u)
    gradients = sp.hstack(
        [model.risk.matrix().T.tocsr()[columns], p.matrix.transposed[columns]], format="csr"
    )
    sizes = np.append(np.full(count, length(duals.u)), np.abs(duals.y))
    change = least_change(gradients, kkt.bound_multipliers(priced, duals)[columns], sizes)
    y = duals.y + change[count:]
    y[np.abs(y) <= tolerances.CANCELLATION * np.abs(duals.y)] = 0.0
    return replace(duals, u=duals.u + change[:count], y=usable_multipliers(p, y))


def _cleanings(vector: Floats, weights: Floats) -> Iterator[Floats]:
    """The vector without more and more of its smallest weighted entries."""
    sizes, count = np.abs(vector) * weights, -1
    for level in _NOISE_LEVELS:
        kept = sizes > level * peak(sizes)
        if count != (count := np.count_nonzero(kept)):
            yield np.where(kept, vector, 0.0)


def proves_infeasible(model: Model, y: Floats, u: Floats | None = None) -> bool:
    """Farkas's lemma: with no objective, the multipliers give a lower bound above zero."""
    p = model.polyhedron
    bare = replace(model, c=np.zeros(model.n), omega=0.0, gamma=0.0)
    if u is None:
        u, bare = np.zeros(len(model.risk.offset)), replace(bare, head=None, sigma=math.inf)

    def with_head(duals: Duals) -> Duals:
        if bare.head is None:
            return duals
        return replace(duals, head=max(float((p.matrix.transposed @ duals.y)[bare.head]), 0.0))

    def holds(duals: Duals) -> bool:
        return dual_bound(bare, with_head(duals), p.lo, p.hi) > 0

    y = usable_multipliers(p, y)
    if holds(Duals(u, y, 1.0)):
        return True
    for cleaned in _cleanings(y, p.matrix.magnitudes @ model.natural_units):
        duals, columns = with_head(Duals(u, cleaned, 1.0)), np.zeros(model.n, bool)
        for _ in range(_REPAIR_ROUNDS):
            if holds(duals):
                return True
            priced = bare if bare.head is None else bare.priced(duals.head)
            found = kkt.Stationarity.of(priced, duals, with_floor=False)
            far = np.abs(np.where(found.z > 0, p.hi, p.lo)) > model.natural_units
            small = np.abs(found.z) <= tolerances.INACCURATE * found.terms
            if (wrong := far & small & ~found.is_rounding).any():
                columns |= wrong
                duals = with_head(repaired(bare, duals, columns))
            else:
                break
    return False


def proves_unbounded(model: Model, ray: Floats) -> bool:
    """Whether the objective falls without end along the ray, from any feasible point."""
    p, risk, rounding = model.polyhedron, model.risk, kkt.rounding_share(model)
    ray = np.where(np.isfinite(np.where(ray > 0, p.hi, p.lo)), 0.0, ray)

    def examine(d: Floats) -> tuple[bool, Flags, bool]:
        """Whether the cost falls, the rows that block d, and whether Ld must vanish but does not.

        The cost falls if  c'd + omega |Ld| < 0.
        """
        drift = p.matrix.csr @ d
        blocks = np.isfinite(np.where(drift > 0, p.row_hi, p.row_lo))
        blocks &= np.abs(drift) > rounding * (p.matrix.magnitudes @ np.abs(d))
        growth, terms = length(risk.linear(d)), float(risk.column_norms @ np.abs(d))
        if growth <= rounding * terms:
            growth = 0.0
        room = math.inf if model.gamma == 0 and model.sigma == math.inf else 0.0
        if model.head is not None:
            room = min(room, d[model.head] * (1 + tolerances.SEARCH) * (model.head_power == 1))
        slope = float(model.c @ d) + (model.omega * growth if growth <= room else 0.0)
        noise = 16 * rounding * (float(np.abs(model.c) @ np.abs(d)) + model.omega * terms)
        falls = slope < -noise - tolerances.SEARCH * model.omega * growth
        return falls and growth <= max(room, tolerances.INACCURATE * terms), blocks, growth > room

    falls, blocks, grows = examine(ray)
    if falls and not blocks.any() and not grows:
        return True
    for d in _cleanings(ray, 1 / model.natural_units):
        rows, flat = np.zeros(len(p.row_lo), bool), False
        for _ in range(_REPAIR_ROUNDS):
            falls, blocks, grows = examine(d)
            if not falls:
                break
            if not blocks.any() and not grows:
                return True
            rows, flat = rows | blocks, flat or grows
            equations = sp.vstack([p.matrix.csr[rows], *[risk.matrix()] * int(flat)], format="csr")
            change = least_change(equations, -(equations @ d), np.abs(d))
            if peak(change / model.natural_units) > 0.5 * peak(d / model.natural_units):
                break
            d = np.where(np.abs(d + change) <= tolerances.CANCELLATION * np.abs(d), 0, d + change)
            d[np.isfinite(np.where(d > 0, p.hi, p.lo))] = 0.0
    return False
