"""Models as users write them. Each function takes a seed and returns a new CVXPY Problem."""

from benchmarks.gallery.integer import INTEGER
from benchmarks.gallery.kinds import KINDS
from benchmarks.gallery.one_risk import ONE_RISK
from benchmarks.gallery.research import LOGS, LOOPS, PERSPECTIVES, RATIOS
from benchmarks.gallery.several_risks import SEVERAL_RISKS

__all__ = [
    "INTEGER",
    "KINDS",
    "LOGS",
    "LOOPS",
    "ONE_RISK",
    "PERSPECTIVES",
    "RATIOS",
    "SEVERAL_RISKS",
]
