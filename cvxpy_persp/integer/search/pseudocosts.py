"""How much branching on each variable has raised the bound, for each unit that it moved."""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats

_LEAST_DISTANCE = 1e-6  # a rise over a shorter move is mostly rounding


class Pseudocosts(Record):
    """By side, as in `Node.branched`, with the totals over all variables at the end."""

    gain: Floats
    trials: Floats
    totals: int  # where those start
    python_only = ("table",)

    def __init__(self, n: int) -> None:
        super().__init__()
        self.table = np.zeros((2, 2 * n + 2))  # both arrays, as workers exchange them
        self.gain, self.trials = self.table
        self.totals = 2 * n


@kernel
def record(p: Pseudocosts, side: int, distance: float, rise: float) -> None:
    if side >= 0 and distance > _LEAST_DISTANCE and rise < math.inf:
        for at in (side, p.totals + (side & 1)):
            p.gain[at] += max(rise, 0.0) / distance
            p.trials[at] += 1.0


@kernel
def estimate(p: Pseudocosts, side: int) -> float:
    """A side that has not been tried counts as an average one."""
    if p.trials[side] == 0.0:
        side = p.totals + (side & 1)
    return p.gain[side] / p.trials[side] if p.trials[side] > 0.0 else 1.0
