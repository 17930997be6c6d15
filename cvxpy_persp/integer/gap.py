"""When a bound is near enough to a value for that value to be called optimal."""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.options import Options
from cvxpy_persp.integer.structure import tightening

_INSIDE = 0.999  # of what was asked for, so that rounding cannot leave the reported gap above it
# Of the magnitudes of the objective's terms: no bound is more accurate, so a smaller gap is none.
_ROUNDING = 0.1 * tolerances.NODE_GAP
_CANCELLED = 1e-4
_BITS = 24  # of a cost that counts as a whole multiple
_LEAST_SIZE = 1e-3  # of the cost of one variable


@dataclass(frozen=True)
class Gap:
    """The relative gap is that of the user's value, with its offset."""

    model: Model
    relative: float
    absolute: float
    least_size: float  # a size for the objective, where its own is zero
    step: float  # between the values that the objective can take, or zero

    @classmethod
    def of(cls, model: Model, options: Options) -> "Gap":
        asked = _INSIDE * options.mip_gap, _INSIDE * options.mip_abs_gap
        return cls(model, *asked, _least_size(model), _step(model))

    def _size(self, x: Floats) -> float:
        """Of the objective, without the offset. Terms that cancel count for their rounding."""
        model = self.model
        size = abs(float(model.c @ x)) + _CANCELLED * float(np.abs(model.c) @ np.abs(x))
        size += model.costs.cost(x)
        return size + model.risks.cost(model.risks.values(x))

    def rounding(self, x: Floats | None = None) -> float:
        """At this point, or at least."""
        return _ROUNDING * (10 * self.least_size + (0.0 if x is None else self._size(x)))

    def least(self, x: Floats, value: float) -> float:
        """What is allowed whatever the relative gap is. No constant can widen it."""
        model, size = self.model, self._size(x)
        # Variables whose range is far from zero bring a constant of their own.
        moved = x - np.clip(0.0, model.polyhedron.lo, model.polyhedron.hi)
        size -= max(abs(float(model.c @ x)) - abs(float(model.c @ moved)), 0.0)
        finest = _INSIDE * tolerances.OPTIMAL * min(abs(value + model.offset), size)
        return max(self.absolute, finest, self.rounding(x), self._within_step(x))

    def _within_step(self, x: Floats) -> float:
        return _INSIDE * self.step - self.rounding(x)

    def allowed(self, x: Floats, value: float) -> float:
        return max(self.relative * abs(value + self.model.offset), self.least(x, value))

    def reported(self, x: Floats, value: float, bound: float) -> float:
        """The bound, or the value itself if only rounding sets them apart."""
        if (within := self._within_step(x)) > 0 and bound > -np.inf:  # up to a value that can occur
            bound = max(bound, value - self.step * np.ceil((value - bound - within) / self.step))
        return value if bound >= value - self.rounding(x) else bound


def _step(model: Model) -> float:
    """Where only integers have costs, and those are whole multiples of one number."""
    costs, risks = np.abs(model.c[model.c != 0]), model.risks
    has_others = risks.omega.any() or risks.gamma.any() or model.costs.weight.any()
    if has_others or np.count_nonzero(model.c[model.integer]) < len(costs) or not len(costs):
        return 0.0
    for unit in (costs.min(), 2.0 ** (np.frexp(costs.max())[1] - _BITS)):
        if not (costs % unit).any() and costs.max() / unit <= 2.0**_BITS:
            return float(unit * np.gcd.reduce((costs / unit).astype(np.int64)))
    return 0.0


def _least_size(model: Model) -> float:
    """The least cost or risk at a size that the rows demand, so that no penalty inflates it."""
    x, risks = _sizes(model), model.risks
    norms = model.risk.column_norms * x
    norm = float(norms[norms > 0].min()) if norms.any() else 0.0
    sizes = np.append(np.abs(model.c) * x, risks.cost(np.full(risks.count, norm)))
    return _LEAST_SIZE * (float(sizes[sizes > 0].min()) if sizes.any() else 1.0)


def _sizes(model: Model) -> Floats:
    """A demand above 1 may be in other units than a variable, so each must bear it out."""
    demanded = model.polyhedron.plain_sizes[0] or 1.0
    if demanded <= 1:
        return np.full(model.n, demanded)
    reach = np.abs(tightening.implied_bounds(model)).max(axis=0)
    own = np.min([tightening.demanded_sizes(model), reach, model.natural_units], axis=0)
    return np.asarray(own.clip(1.0, demanded))
