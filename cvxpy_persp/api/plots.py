"""Figures. matplotlib is optional, and is imported only here."""

from typing import Any

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.result import Stats

_MAX_NAMED_HOLDINGS = 12


def _two_panels() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plots need matplotlib: pip install matplotlib") from None
    return pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")


def _column(stats: Stats, name: str) -> Floats:
    """One field of the history, with NaN, which is not drawn, in place of infinities."""
    values = np.array([getattr(progress, name) for progress in stats.history], dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def plot_search(stats: Stats) -> Any:
    figure, (left, right) = _two_panels()
    qps = _column(stats, "qps")
    left.plot(qps, _column(stats, "t"), "o-")
    left.set(xlabel="QP", ylabel="t", title=f"The search for t ({stats.algorithm})")
    right.plot(qps, _column(stats, "value"), "o-", label="value")
    right.plot(qps, _column(stats, "bound"), "s--", label="bound")
    right.set(xlabel="QP", ylabel="objective", title="Value and bound")
    right.legend()
    for axes in (left, right):
        axes.xaxis.get_major_locator().set_params(integer=True)
    return figure


def plot_tree(stats: Stats) -> Any:
    figure, (left, right) = _two_panels()
    seconds = _column(stats, "seconds")
    left.step(seconds, _column(stats, "value"), ".-", where="post", label="incumbent")
    left.plot(seconds, _column(stats, "bound"), ".-", label="bound")
    left.set(xlabel="seconds", ylabel="objective", title="Incumbent and bound")
    left.legend()
    right.plot(_column(stats, "nodes"), 100 * _column(stats, "gap"), ".-", color="C3")
    right.set(xlabel="nodes", ylabel="gap, %", title="The gap", ylim=(0, None))
    return figure


def plot_frontier(
    risks: Floats, returns: Floats, holdings: Floats, corners: list[int], axes: tuple[str, str]
) -> Any:
    figure, (left, right) = _two_panels()
    left.plot(risks, returns)
    left.plot(risks[corners], returns[corners], ".", color="C1", label="breakpoints")
    left.set(xlabel=axes[0], ylabel=axes[1], title="The frontier")
    left.legend()

    sizes = np.abs(holdings).max(axis=0)
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    named, others = order[:_MAX_NAMED_HOLDINGS], order[_MAX_NAMED_HOLDINGS:]
    palette = [f"C{k}" for k in (0, 1, 2, 3, 4, 5, 6, 8, 9)] + ["navy", "gold", "teal"]
    colours = [*palette[: len(named)], "lightgrey"]
    labels = [str(j) for j in named] + ["others" if len(others) else "_none"]
    for part, is_long in ((np.maximum(holdings, 0), True), (np.minimum(holdings, 0), False)):
        layers = [*part[:, named].T, part[:, others].sum(axis=1)]
        right.stackplot(risks, layers, colors=colours, labels=labels if is_long else ())
    right.set(xlabel=axes[0], ylabel="holding", title="Holdings along it")
    right.margins(0)
    right.legend(title="entry", fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
