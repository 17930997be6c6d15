"""What every family of random models hands to the fuzzer."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp

TOLERANCE = 1e-6  # relative, on values and on constraints


@dataclass(frozen=True)
class Trial:
    problem: cp.Problem
    expected: float  # inf if infeasible, -inf if unbounded, and NaN if undecided
    allowance: float  # how far a right value may be from it
    is_feasible: Callable[[], bool]  # of the point that the variables hold
    label: str = ""
