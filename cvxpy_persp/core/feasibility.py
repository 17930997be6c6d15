"""How far a point is from meeting a Model's constraints, in no particular units.

`floor` is explained in `rounding`.
"""

from typing import Any

import numpy as np

from cvxpy_persp.core import rounding, tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.rounding import CLEARLY_SMALL
from cvxpy_persp.core.tolerances import TINY

# Ratio tests spend a tolerance on the rows, so their floor is this many times that of a sum.
_ROW_FLOOR = 100.0
# The allowance for rounding in a risk is at most this multiple of the risk, plus this share of a
# typical risk. A point whose terms cancel more than that is beyond double precision.
_CAP_OF_RISK, _CAP_OF_TYPICAL = 100.0, 0.1


def residual(model: Model, x: Floats, s: Any, floor: float) -> float:
    """The worst relative violation of any constraint but integrality, given the risks s."""
    return max(polyhedron_residual(model, x, floor), limit_residual(model, x, s, floor))


def polyhedron_residual(model: Model, x: Floats, floor: float) -> float:
    """The largest violation / scale over the rows a'x <= b, and the bounds as rows.

        scale = min(|a|'|x|, |b| + floor |a|'|x|) + floor |a|'(largest sizes)

    The minimum keeps large variables from hiding a small b, unless b is itself rounding error.
    """
    p, activity = model.polyhedron, model.activities(x)
    shortfall = np.concatenate([p.row_lo - activity, p.lo - x])
    excess = np.concatenate([activity - p.row_hi, x - p.hi])
    violation = np.maximum(shortfall, excess)
    violated = np.flatnonzero(~(violation <= 0))  # NaN counts as violated
    if not len(violated):
        return 0.0
    violation, floor = violation[violated], _ROW_FLOOR * rounding.floor_for(model, floor)

    lower, upper = np.concatenate([p.row_lo, p.lo]), np.concatenate([p.row_hi, p.hi])
    side = np.abs(np.where(shortfall > 0, lower, upper)[violated])
    terms = _magnitudes(model, np.abs(x))[violated]
    is_side_rounding = side <= tolerances.OPTIMAL * floor * terms
    scale = np.where(is_side_rounding, terms, np.minimum(terms, side + floor * terms)) + TINY
    if not (violation <= CLEARLY_SMALL * scale).all():
        scale += floor * _magnitudes(model, rounding.largest_sizes(model, x))[violated]
    return float((violation / scale).max())


def _magnitudes(model: Model, sizes: Floats) -> Floats:
    """|a|'sizes for each row, with its column costs, and then for each bound."""
    rows = model.polyhedron.matrix.magnitudes @ sizes
    if model.costs.count:
        rows += model.costs.in_rows(model.costs.magnitudes(sizes), len(rows))
    return np.concatenate([rows, sizes])


def limit_residual(model: Model, x: Floats, s: Any, floor: float) -> float:
    """The largest (s - its limit) / scale over the risks s = |Lx + l|.

    scale = s + floor (|L||x| + |l| + the same at a typical point)
    """
    risks = model.risks
    if not risks.has_limits:
        return 0.0
    excess, scale = np.maximum(s - risks.limits(x), 0.0), s + TINY
    if floor and (excess > CLEARLY_SMALL * s).any():
        typical = risks.magnitudes(model.natural_units)
        allowance = rounding.floor_for(model, floor) * (risks.magnitudes(x) + typical)
        scale = scale + np.minimum(allowance, _CAP_OF_RISK * s + _CAP_OF_TYPICAL * typical)
    return float((excess / scale).max())
