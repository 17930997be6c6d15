"""What the numerics hand back."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from cvxpy_persp.arrays import Floats


class Status(StrEnum):
    """Each value is CVXPY's name for the same thing."""

    OPTIMAL = "optimal"
    INACCURATE = "optimal_inaccurate"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    LIMIT = "user_limit"


@dataclass(frozen=True, eq=False)
class Duals:
    """Multipliers with c + L'u + A'y + z = 0. A positive y or z belongs to an upper bound."""

    u: Floats
    y: Floats
    tau: float  # of the QP that they come from
    head: float = 0.0  # of the constraint on the head


@dataclass(frozen=True)
class Residuals:
    """Relative errors in the optimality conditions. See `kkt`."""

    primal: float
    dual: float
    gap: float
    is_conclusive: bool  # false if the dual residual hides a loss of unknown size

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


@dataclass(frozen=True)
class Progress:
    """One moment of a solve. Values are in the sense of the user's objective."""

    seconds: float
    qps: int
    nodes: int
    t: float
    value: float  # at this QP's solution, or of the best integer point so far
    bound: float
    gap: float


@dataclass(frozen=True)
class Stats:
    """`solver_stats.extra_stats`"""

    qp_solver: str
    algorithm: str
    t: float
    qps: int
    pivots: int
    nodes: int
    bound: float
    gap: float
    history: tuple[Progress, ...] = field(repr=False)

    def plot(self) -> Any:
        """A matplotlib Figure of the search for t, or of the bound and incumbent over time."""
        from cvxpy_persp.report import plots

        return plots.plot_tree(self) if self.nodes else plots.plot_search(self)


def relative_gap(value: float, bound: float) -> float:
    """|value - bound| / |value|"""
    if value == bound:
        return 0.0
    if math.isinf(value) or math.isinf(bound):
        return math.inf
    return abs(value - bound) / max(abs(value), 1e-10)
