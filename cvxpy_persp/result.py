"""`solver_stats.extra_stats`. Pickled statistics name this module, so it stays where it is."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any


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
    risks: tuple[float, ...] = field(default_factory=tuple)

    @classmethod
    def with_risks_on_demand(
        cls,
        find_risks: Callable[[], tuple[float, ...]],
        qp_solver: str,
        qps: int,
        bound: float,
        gap: float,
        history: tuple[Progress, ...],
    ) -> "Stats":
        """Of a compiled re-solve, which takes less time than `risks` and `t` would."""
        stats = object.__new__(cls)
        vars(stats).update(qp_solver=qp_solver, algorithm="exact", qps=qps, pivots=0, nodes=0)
        vars(stats).update(bound=bound, gap=gap, history=history, _find_risks=find_risks)
        return stats

    if not TYPE_CHECKING:  # or else mypy would allow every name

        def __getattr__(self, name: str) -> Any:
            if name in ("t", "risks") and "_find_risks" in vars(self):
                return self.__getstate__()[name]
            raise AttributeError(f"'Stats' object has no attribute {name!r}")

    def __getstate__(self) -> dict[str, Any]:
        if find_risks := vars(self).get("_find_risks"):
            risks = find_risks()
            vars(self).update(risks=risks, t=risks[0])
            vars(self).pop("_find_risks", None)
        return vars(self)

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
