"""Lower bounds from multipliers, and the proofs that a model is infeasible or unbounded.

A proof has no floor: each of its equations holds to the rounding of its own terms. So it is first
cleaned of entries that rounding left of zeros, and repaired if it came from an inexact engine.
Column costs are not looked at: engines find their proofs on a form without them. Smooth terms
take part by their tangents.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core import rounding, tolerances
from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Flags, Floats, peak
from cvxpy_persp.core.least_change import least_change
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.polyhedron import Polyhedron
from cvxpy_persp.core.risks import Risks
from cvxpy_persp.core.solution import Duals

# Shares of the largest entry, in natural units, below which an entry may be noise. Tried in turn.
_NOISE_LEVELS = (1e-14, 1e-11, 1e-8, 1e-5)
_REPAIR_ROUNDS = 6
_ROUNDING = 2 * tolerances.EPSILON
_NONE = np.zeros(0)


def gradient(model: Model, duals: Duals) -> Floats:
    """c + L'u + A'y + B'v"""
    g = model.c + model.risk.adjoint(duals.u) + model.polyhedron.matrix.transposed @ duals.y
    return np.asarray(g + model.bodies.adjoint(duals.v, model.n) if len(duals.v) else g)


@np.errstate(all="ignore")
def tangents(model: Model, duals: Duals) -> Affine:
    """Rows that hold at every point, and add up to what the smooth terms bring to the gradient.

    Each is at the price that leaves its term's column with no reduced cost.
    """
    prices, rows, first = np.maximum(gradient(model, duals), 0.0), [], 0
    for terms in model.smooth:
        count, own = len(terms.columns), prices[terms.columns]
        v, of_divisors = np.split(duals.v[first : first + terms.body.size], [count])
        rows.append(terms.tangents(v, own))
        if len(of_divisors):  # what is left is the multiplier of s >= 0
            rest = np.fmin(of_divisors + terms.conjugates(v, own), 0.0)
            rows[-1] = total([rows[-1], terms.divisors.scaled(rest)])
        first += terms.body.size
    return stack(rows)


class Stationarity(NamedTuple):
    """The bounds' multipliers z, for a model whose epigraph variables are priced."""

    z: Floats
    terms: Floats  # |c_j| + |L_j| |u| + |A_j|'|y|
    is_rounding: Flags  # of z_j

    @classmethod
    def of(cls, model: Model, duals: Duals) -> "Stationarity":
        z = -gradient(model, duals)
        terms = np.abs(model.c) + model.risks.column_norms(model.risks.norms(duals.u))
        terms += model.polyhedron.matrix.transposed_magnitudes @ np.abs(duals.y)
        return cls(z, terms, np.abs(z) <= rounding.relative_error(model) * terms)


def support(lo: Floats, hi: Floats, multipliers: Floats) -> float:
    """The largest value of multipliers'x on the box."""
    used = multipliers != 0
    return float(multipliers[used] @ np.where(multipliers > 0, hi, lo)[used])


def usable_multipliers(p: Polyhedron, y: Floats) -> Floats:
    """y without the entries that point at a side which the row does not have."""
    return np.where(np.isfinite(np.where(y > 0, p.row_hi, p.row_lo)), y, 0.0)


def within_norms(risks: Risks, u: Floats, slack: float = 0.0) -> Floats:
    """u, scaled down wherever it passes the weight of a plain norm by more than this share."""
    norm_u = risks.norms(u)
    over = risks.is_norm & (norm_u > risks.omega * (1 + slack))
    return u * np.divide(risks.omega, norm_u, out=np.ones(risks.count), where=over)[risks.owner]


def dual_bound(model: Model, duals: Duals, lo: Floats, hi: Floats) -> float:
    """u'l - penalty*(|u|) - max z'x - max y'Ax, given a box around the polyhedron.

    It is a lower bound for any multipliers, however inexact.
    """
    model = model.priced(np.maximum(duals.epigraph, 0.0))
    p, risks, norm_u = model.polyhedron, model.risks, model.risks.norms(duals.u)
    u = within_norms(risks, duals.u, tolerances.SEARCH)
    y = usable_multipliers(p, duals.y)
    columns = Stationarity.of(model, Duals(u, y, duals.tau))
    z = np.where(columns.is_rounding, 0.0, columns.z)
    value = float(u @ model.risk.offset) - float(risks.conjugates(norm_u).sum())
    value -= support(lo, hi, z) + support(p.row_lo, p.row_hi, y)
    sides = np.where(y == 0, 0.0, np.where(y > 0, p.row_hi, p.row_lo))
    terms = float(np.abs(u) @ np.abs(model.risk.offset) + np.abs(y) @ np.abs(sides))
    return value - tolerances.EPSILON * terms


def repaired(model: Model, duals: Duals, columns: Flags) -> Duals:
    """The multipliers, changed by the least share of each that makes z zero on these columns."""
    p, count, columns = model.polyhedron, len(duals.u), columns.copy()
    is_priced = (model.risks.epigraph >= 0) & (duals.epigraph > 0)
    columns[model.risks.epigraph[is_priced]] = False  # its own multiplier takes up any change
    gradients = sp.hstack(
        [model.risk.matrix().T.tocsr()[columns], p.matrix.transposed[columns]], format="csr"
    )
    sizes = np.append(model.risks.norms(duals.u)[model.risks.owner], np.abs(duals.y))
    change = least_change(gradients, -gradient(model.priced(duals.epigraph), duals)[columns], sizes)
    y = duals.y + change[count:]
    y[np.abs(y) <= tolerances.CANCELLATION * np.abs(duals.y)] = 0.0
    u, y = duals.u + change[:count], usable_multipliers(p, y)
    return replace(duals, u=u, y=y, epigraph=epigraph_multipliers(model, u, y, duals.v))


def epigraph_multipliers(model: Model, u: Floats, y: Floats, v: Floats = _NONE) -> Floats:
    """Those that leave each epigraph variable with no reduced cost."""
    prices = gradient(model, Duals(u, y, 1.0, v=v))[model.risks.epigraph]
    return np.maximum(prices, 0.0) * (model.risks.epigraph >= 0)


def _cleanings(vector: Floats, weights: Floats) -> Iterator[Floats]:
    """The vector without more and more of its smallest weighted entries."""
    sizes, count = np.abs(vector) * weights, -1
    for level in _NOISE_LEVELS:
        kept = sizes > level * peak(sizes)
        if count != (count := int(kept.sum())):
            yield np.where(kept, vector, 0.0)


def cleaned(model: Model, duals: Duals) -> Iterator[Duals]:
    """The multipliers without more and more of the rows and risks that are noise."""
    units, risks, m = model.natural_units, model.risks, len(duals.y)
    weights = np.append(model.polyhedron.matrix.magnitudes @ units, risks.magnitudes(units))
    for sizes in _cleanings(np.append(duals.y, risks.norms(duals.u)), weights):
        u, y = duals.u * (sizes[m:] > 0)[risks.owner], sizes[:m]
        yield replace(duals, u=u, y=y, epigraph=epigraph_multipliers(model, u, y))


def proves_infeasible(model: Model, y: Floats, u: Floats | None = None, v: Floats = _NONE) -> bool:
    """Farkas's lemma: with no objective, the multipliers give a lower bound above zero."""
    bare = model.without_objective()
    if u is not None and len(v):
        rows = tangents(bare, Duals(u, y, 1.0, v=v))
        model = bare = replace(bare, polyhedron=bare.polyhedron.with_rows(rows), smooth=())
        y = np.append(y, np.ones(rows.size))
    p = model.polyhedron
    if u is None:
        u, bare = np.zeros(0), bare.without_risks()
    else:  # a risk that is only in the objective takes no part, but leaves its multiplier in u
        u = u * ((bare.risks.sigma < math.inf) | (bare.risks.epigraph >= 0))[bare.risks.owner]

    def with_epigraph(duals: Duals) -> Duals:
        return replace(duals, epigraph=epigraph_multipliers(bare, duals.u, duals.y))

    def holds(duals: Duals) -> bool:
        duals = with_epigraph(duals)
        if not (bound := dual_bound(bare, duals, p.lo, p.hi)) > 0:
            return False
        # It must pass its own rounding: at the bounds that it uses, and at a typical point for the
        # reduced costs that it took for zero.
        found = Stationarity.of(bare.priced(duals.epigraph), duals)
        sizes = np.minimum(model.natural_units, np.maximum(np.abs(p.lo), np.abs(p.hi)))
        sizes = np.where(found.is_rounding, sizes, np.abs(np.where(found.z > 0, p.hi, p.lo)))
        return bool(bound > _ROUNDING * (found.terms @ sizes))

    y = usable_multipliers(p, y)
    if holds(Duals(u, y, 1.0)):
        return True
    for duals in cleaned(bare, Duals(u, y, 1.0)):
        columns = np.zeros(model.n, bool)
        for _ in range(_REPAIR_ROUNDS):
            if holds(duals):
                return True
            found = Stationarity.of(bare.priced(duals.epigraph), duals)
            far = np.abs(np.where(found.z > 0, p.hi, p.lo)) > model.natural_units
            small = np.abs(found.z) <= tolerances.INACCURATE * found.terms
            if (wrong := far & small & ~found.is_rounding).any():
                columns |= wrong
                duals = repaired(bare, duals, columns)
            else:
                break
    return False


def proves_unbounded(model: Model, ray: Floats) -> bool:
    """Whether the objective falls without end along the ray, from any feasible point."""
    p, risks, error = model.polyhedron, model.risks, rounding.relative_error(model)
    ray = np.where(np.isfinite(np.where(ray > 0, p.hi, p.lo)), 0.0, ray)

    homogeneous = replace(risks, map=replace(risks.map, offset=0 * risks.map.offset))

    def examine(d: Floats) -> tuple[bool, Flags, Flags]:
        """Whether the cost falls, the rows that block d, and the risks that grow too fast.

        The cost falls if  c'd + omega |Ld| < 0.
        """
        drift = p.matrix.csr @ d
        blocks = np.isfinite(np.where(drift > 0, p.row_hi, p.row_lo))
        blocks &= np.abs(drift) > error * (p.matrix.magnitudes @ np.abs(d))
        growth, terms = risks.norms(risks.map.linear(d)), homogeneous.magnitudes(d)
        growth[growth <= error * terms] = 0.0
        room = np.where(risks.is_norm, math.inf, 0.0)
        allowed = np.maximum(d[risks.epigraph], 0.0) * (1 + tolerances.SEARCH) * (risks.power == 1)
        room = np.where(risks.epigraph >= 0, np.minimum(room, allowed), room)
        slope = float(model.c @ d + risks.omega @ np.where(growth <= room, growth, 0.0))
        noise = 16 * error * float(np.abs(model.c) @ np.abs(d) + risks.omega @ terms)
        falls = slope < -noise - tolerances.SEARCH * float(risks.omega @ growth)
        is_near = (growth <= np.maximum(room, tolerances.INACCURATE * terms)).all()
        return bool(falls and is_near), blocks, growth > room

    falls, blocks, grows = examine(ray)
    if falls and not blocks.any() and not grows.any():
        return True
    for d in _cleanings(ray, 1 / model.natural_units):
        rows, flat = np.zeros(len(p.row_lo), bool), np.zeros(risks.count, bool)
        for _ in range(_REPAIR_ROUNDS):
            falls, blocks, grows = examine(d)
            if not falls:
                break
            if not blocks.any() and not grows.any():
                return True
            rows, flat = rows | blocks, flat | grows
            parts = [p.matrix.csr[rows], risks.map.matrix()[flat[risks.owner]]]
            equations = sp.vstack(parts, format="csr")
            change = least_change(equations, -(equations @ d), np.abs(d))
            if peak(change / model.natural_units) > 0.5 * peak(d / model.natural_units):
                break
            d = np.where(np.abs(d + change) <= tolerances.CANCELLATION * np.abs(d), 0, d + change)
            d[np.isfinite(np.where(d > 0, p.hi, p.lo))] = 0.0
    return False
