"""`solver_stats.extra_stats`. Pickled statistics name this module, so it stays where it is."""

import math
from dataclasses import dataclass, field
from typing import Any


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
    risks: tuple[float, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"risks": (state["t"],), **state})  # the first release had only t

    def plot(self) -> Any:
        """A matplotlib Figure of the search for t, or of the bound and incumbent over time."""
        from cvxpy_persp.api import plots

        return plots.plot_tree(self) if self.nodes else plots.plot_search(self)


def relative_gap(value: float, bound: float) -> float:
    """|value - bound| / |value|"""
    if value == bound:
        return 0.0
    if math.isinf(value) or math.isinf(bound):
        return math.inf
    return abs(value - bound) / max(abs(value), 1e-10)
