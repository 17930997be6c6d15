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
_LEAST_SIZE = 1e-3  # of the cost of one variable


@dataclass(frozen=True)
class Gap:
    """The relative gap is that of the user's value, with its offset."""

    model: Model
    relative: float
    absolute: float
    least_size: float  # a size for the objective, where its own is zero

    @classmethod
    def of(cls, model: Model, options: Options) -> "Gap":
        asked = _INSIDE * options.mip_gap, _INSIDE * options.mip_abs_gap
        return cls(model, *asked, _least_size(model))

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
        return max(self.absolute, finest, self.rounding(x))

    def allowed(self, x: Floats, value: float) -> float:
        return max(self.relative * abs(value + self.model.offset), self.least(x, value))

    def reported(self, x: Floats, value: float, bound: float) -> float:
        """The bound, or the value itself if only rounding sets them apart."""
        return value if bound >= value - self.rounding(x) else bound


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
