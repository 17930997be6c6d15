"""A first point for the Newton engine, and the typical sizes that its safeguards go by."""

import math

import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.arrays import Flags, Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.engines.newton.dual import Dual

# The curvature given to a column that has none, beside the typical one. Less converges faster, but
# rounds worse. The others get a trace, in case every weight on them falls to zero.
PROXIMAL, _TRACE = 1e-4, 1e-13
_SPREAD_OUT = 0.25  # the share of its reach by which a variable is guessed to be off its centre


class Guess:
    def __init__(self, dual: Dual) -> None:
        model, p, risks = dual.model, dual.model.polyhedron, dual.model.risks
        has_diagonal, lo = model.risk.diagonal_squares > 0, dual.columns.lo
        is_bare = ~has_diagonal & (lo < dual.columns.hi) & (dual.columns.smooth_of < 0)
        units = model.natural_units if is_bare.any() else np.full(model.n, model.typical_size)
        reach = np.minimum(dual.columns.hi - lo, units / math.sqrt(model.n))
        self.x, self.p = np.clip(0.0, p.lo, p.hi), np.zeros(dual.couplings)
        k, risk = dual.couplings, model.risk
        entries = risk.diagonal_value * (_SPREAD_OUT * reach)[risk.diagonal_column]
        t = np.sqrt(np.bincount(risks.owner[k:], entries**2, risks.count))
        if not t.all():
            t = np.where(t > 0, t, _SPREAD_OUT * risks.magnitudes(reach))
        self.t = t = np.minimum(np.where(t > 0, t, 1.0), risks.sigma)

        # A limit starts with the multiplier that would meet it if no variable had a bound. That is
        # too high if anything, which makes the first steps smooth.
        steepness = risks.diagonal_norms(np.ones(risks.count))
        c = model.c * ~model.is_term if model.smooth else model.c
        spread = _rms((c - c.mean()) * units) or _rms(c * units) or float(not model.smooth)
        weights = spread * math.sqrt(model.n) / (_rms(steepness * units) or 1.0) / t / risks.count
        self.y = np.zeros(len(dual.lo))
        rates = dual.weight_rates(t)
        typical = (rates @ weights) / np.einsum("ik,ik->i", rates, rates)
        self.y[dual.limits] = typical / np.maximum(
            np.count_nonzero(rates, axis=0).max(initial=1), 1
        )
        w = dual.omega / t + 2 * dual.gamma + self.y[dual.limits] @ rates
        curvature = risks.diagonal_norms(np.sqrt(w)) ** 2
        typical = (
            _rms((curvature * units**2)[has_diagonal])
            or _rms(risks.column_norms(np.sqrt(w)) * units) ** 2
            or spread
        )
        self.proximal = np.where(has_diagonal, _TRACE * curvature, PROXIMAL * typical / units**2)
        self.slopes = np.abs(model.c) + spread / units + curvature * reach
        if model.smooth:
            self._add_smooth_terms(model, reach, has_diagonal)
        self.proximal[self.proximal == 0] = 1e-300

        m = len(p.row_lo)
        sizes = p.matrix.magnitudes @ reach + model.costs.in_rows(model.costs.magnitudes(reach), m)
        counts = np.diff(p.matrix.csr.indptr) + np.bincount(model.costs.shares[0], minlength=m)
        self.activities: Floats = np.append(np.where(sizes > 0, sizes, 1.0), dual.hi[m:])
        self.prices = np.append(np.maximum(counts, 1), np.ones(len(dual.hi) - m))
        self.prices *= _rms(self.slopes * reach) / self.activities
        self.prices[dual.limits] = typical
        self._model = model

    def _add_smooth_terms(self, model: Model, reach: Floats, has_diagonal: Flags) -> None:
        """Each is taken one reach inside its domain. Where it has every slope, it needs no help."""
        own, p = model.smooth_costs, model.polyhedron
        assert own is not None
        first = 0
        for terms in model.smooth:
            at = slice(first, first := first + len(terms.columns))
            j, a, weight = own.column[at], np.abs(own.scale[at]), model.c[terms.columns]
            r = np.abs(terms.body.at(self.x)) + a * reach[j]
            r = r if terms.function < smooth.EXP else 0 * r
            bend = weight * a * a * smooth.curvature(terms.function, terms.exponent, r)
            self.slopes[j] += weight * a * np.abs(terms.gradient(r)) + bend * reach[j]
            has_every_slope = (
                np.isinf(smooth.slopes(terms.function)).all() and terms.up * terms.down
            )
            is_held = has_diagonal[j] | np.isfinite(p.hi - p.lo)[j] | bool(has_every_slope)
            self.proximal[j] = np.where(is_held, _TRACE, PROXIMAL) * bend

    def suits(self, model: Model) -> bool:
        """Whether the model differs only in its costs, and they are of the same size."""
        own = self._model
        is_same = model.polyhedron is own.polyhedron and model.risks is own.risks
        is_same = is_same and model.costs is own.costs and model.smooth is own.smooth
        return is_same and _rms(model.c - own.c) <= _rms(own.c)


def _rms(values: Floats) -> float:
    return math.sqrt(values @ values / len(values)) if len(values) else 0.0
