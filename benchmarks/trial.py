"""What every family of random models hands to the fuzzer."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp

from cvxpy_persp.core.arrays import Floats

TOLERANCE = 1e-6  # relative, on values and on constraints


@dataclass(frozen=True)
class Trial:
    problem: cp.Problem
    # The least cost, which is minus the value of a Maximize.
    # It is inf if infeasible, -inf if unbounded, and NaN if undecided.
    expected: float
    allowance: float  # how far a right value may be from it
    is_feasible: Callable[[], bool]  # of the point that the variables hold
    label: str = ""
    solution: dict[cp.Variable, Floats] | None = None  # an optimum, with exact integers
    mip_gap: float = 0.0  # to solve it with
    has_exact_objective: bool = False  # whether CVXPY evaluates it to within the allowance
    # A Parameter whose value is zero, and another value. With it the model is solved many times.
    tilt: tuple[cp.Parameter, Floats] | None = None
    tilted: cp.Variable | None = None  # that variable, if its derivative is to be judged
