"""What the numerics hand back."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.tolerances import INACCURATE


class Status(StrEnum):
    """Each value is CVXPY's name for the same thing."""

    OPTIMAL = "optimal"
    INACCURATE = "optimal_inaccurate"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    LIMIT = "user_limit"


@dataclass(frozen=True, eq=False)
class Duals:
    """Multipliers with c + L'u + A'y + B'v + z = 0. A positive y or z belongs to an upper bound."""

    u: Floats
    y: Floats
    tau: float  # of the QP that they come from; for several risks, that of the first
    epigraph: Any = 0.0  # of each epigraph variable's constraint: an array, or one number for all
    v: Floats = field(default_factory=lambda: np.zeros(0))  # of the smooth terms' bodies B


@dataclass(frozen=True)
class Residuals:
    """Relative errors in the optimality conditions. See `check.optimality`."""

    primal: float
    dual: float
    gap: float
    is_conclusive: bool  # false if the dual residual hides a loss of unknown size
    loss: float = 0.0  # the gap in the units of the objective

    @property
    def worst(self) -> float:
        errors = (self.primal, self.dual, self.gap)
        return math.inf if any(map(math.isnan, errors)) else max(errors)

    def are_within(self, tolerance: float) -> bool:
        return self.is_conclusive and self.worst <= tolerance


@dataclass(frozen=True, eq=False)
class Result:
    status: Status
    x: Floats | None = None
    duals: Duals | None = None
    bound: float = -math.inf  # on the model's objective, without its offset
    residuals: Residuals | None = None
    engine: str | None = None  # that a tree ran on, where it may not be the one it was given

    @property
    def is_usable(self) -> bool:
        """Whether it may be given as inaccurate, although it has failed the check."""
        return self.residuals is not None and self.residuals.worst <= INACCURATE
