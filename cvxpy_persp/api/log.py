"""What `verbose=True` prints. Plain lines, so that a terminal and a notebook show the same."""

import math

from cvxpy_persp.result import Progress, Stats

_TREE_INTERVAL = 1.0  # seconds between lines, unless the incumbent improves


class Log:
    def __init__(self) -> None:
        self._last: Progress | None = None

    def note(self, message: str) -> None:
        print(message, flush=True)

    def line(self, now: Progress, of_tree: bool) -> None:
        last = self._last
        if last is None:
            counts = f"{'nodes':>10} {'incumbent':>17}"
            if not of_tree:
                counts = f"{'QP':>4} {'t':>14} {'value':>17}"
            self.note(f"{counts} {'bound':>17} {'gap':>9} {'time':>9}")
        elif of_tree and now.value == last.value and now.seconds < last.seconds + _TREE_INTERVAL:
            return
        self._last = now
        counts = f"{now.nodes:>10,}" if of_tree else f"{now.qps:>4} {_shown(now.t, '.8g'):>14}"
        values = f"{_shown(now.value, '.10g'):>17} {_shown(now.bound, '.10g'):>17}"
        self.note(f"{counts} {values} {_shown(now.gap, '.2e'):>9} {now.seconds:>8.3f}s")

    def summary(self, status: str, value: float, stats: Stats, seconds: float) -> None:
        counts = f"{stats.qps:,} QPs, {stats.pivots:,} pivots"
        if stats.nodes:
            counts += f", {stats.nodes:,} nodes, gap {_shown(stats.gap, '.2e')}"
        self.note(f"{status}: {value:.10g} after {counts} and {seconds:.3f}s")


def _shown(number: float, style: str) -> str:
    return format(number, style) if math.isfinite(number) else "-"
