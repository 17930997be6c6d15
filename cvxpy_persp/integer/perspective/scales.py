"""Sizes and starting values for a Form, taken from a rough solution."""

import math
from dataclasses import dataclass

import numpy as np

from cvxpy_persp.continuous import start
from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, length
from cvxpy_persp.core.penalty import HALF_SQUARE, Penalty
from cvxpy_persp.integer.perspective.form import Form, least_values
from cvxpy_persp.integer.perspective.structure import MAX_COUNTS

# The words that a node inherits: the ranges of its risk and of its total count, and its start.
LOW, HIGH, FEWEST, MOST, TAU, MULTIPLIERS = range(6)

_SLOPE_TOLERANCE = 1e-9  # the rows' penalty magnifies rounding to about a hundredth of this
_LEAST_RISK = 1e-3  # share of the objective, for guessing at prices
_FEWEST_SHARERS = 10
_FIRST_PRICE = 0.1  # of the usual size


@dataclass(frozen=True, eq=False)
class Scales:
    """With no linear cost the objective is monotone in the risk, and s^2 / 2 is searched instead.

    That needs no cells. The size and the ceiling are those of the objective that is searched.
    """

    penalty: Penalty
    is_monotone: bool
    size: float
    tau: float
    tolerance: float
    ceiling: float  # a bound above this proves that there is no point
    least_linear: float
    most_risk: float
    usual: Floats  # a size for each priced count's multiplier
    first_words: Floats

    @property
    def searched(self) -> Penalty:
        return HALF_SQUARE if self.is_monotone else self.penalty

    @classmethod
    def guessed(cls, form: Form) -> "Scales | None":
        """From a point with one variable of the usual size and risk."""
        model = form.structure.model
        x, norms = np.zeros(model.n), model.risk.column_norms
        x[np.argsort(norms)[-1 - np.count_nonzero(norms) // 2]] = model.typical_size
        risk = min(model.risk.magnitudes(x), model.penalty.sigma)
        return cls.of(form, x, start.suited_to(model, risk), risk)

    @classmethod
    def of(cls, form: Form, x: Floats, tau: float, risk: float) -> "Scales | None":
        """None if this solution and its tau give no size."""
        model, lo, hi = form.structure.model, form.structure.lo, form.structure.hi
        penalty, norms = model.penalty, model.risk.column_norms
        gross = model.risk.magnitudes(x)
        is_monotone = penalty.has_cost and not model.c.any()
        reach = np.maximum(np.abs(lo), np.abs(hi))[norms > 0]
        in_box = float(norms[norms > 0] @ reach) + length(model.risk.offset)
        most_risk = min(in_box, penalty.sigma) * (1 + tolerances.PRIMAL)
        least_linear = least_values(model.c[None], lo, hi).item()
        if is_monotone:
            tau, size, ceiling = 1.0, 0.5 * risk**2, 0.5 * most_risk**2
            most_risk = math.inf
        else:
            tau = penalty.known_tau or tau
            size = float(np.abs(model.c) @ np.abs(x)) + penalty.value(risk)
            ceiling = form.structure.most_linear() + (
                penalty.value(most_risk) if penalty.has_cost else 0.0
            )
            ceiling = math.inf if math.isnan(ceiling) else ceiling + abs(ceiling) + size
            most_risk = most_risk if penalty.omega else penalty.sigma
        size = max(size, tolerances.COMPENSATE * gross**2 / tau) if 0 < tau < math.inf else 0.0
        if not size > 0:
            return None
        usual, multipliers = _count_multipliers(form, max(0.5 * risk**2, _LEAST_RISK * tau * size))
        total = (
            [form.items.count_lo[0], form.items.count_hi[0]] if form.items.has_total else [0.0, 0.0]
        )
        return cls(
            penalty=penalty,
            is_monotone=is_monotone,
            size=size,
            tau=tau,
            tolerance=_SLOPE_TOLERANCE * math.sqrt(gross**2 + tau * size),
            ceiling=ceiling,
            least_linear=least_linear,
            most_risk=most_risk,
            usual=usual,
            first_words=np.concatenate([[0, math.inf, *total, tau], [0] * form.rows, multipliers]),
        )


def _count_multipliers(form: Form, square: float) -> tuple[Floats, Floats]:
    """Their usual sizes, as if the items that a count allows shared this s^2 / 2; and a start.

    The longest limit on binaries starts with a high price, because the face is then small.
    """
    items, binaries = form.items, len(form.items.binary)
    counts = items.usage[form.rows : form.rows + MAX_COUNTS].toarray()
    lo, hi = items.count_lo[:MAX_COUNTS], items.count_hi[:MAX_COUNTS]
    side = np.nan_to_num(np.abs([lo, hi]), posinf=0.0).max(axis=0)
    level = np.append(np.full(binaries, _FEWEST_SHARERS), square**0.5 / form.unit[items.column])
    usual = square / np.maximum(side, (np.abs(counts) * level).max(axis=1, initial=0.0))
    may_bind = ~counts[:, binaries:].any(axis=1) & (hi < counts.sum(axis=1))
    return usual, _FIRST_PRICE * usual * may_bind * (np.cumsum(may_bind) == 1)
