"""The multipliers of an integer program: those with its integers held at a point."""

import contextlib

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.program import Program
from cvxpy_persp.solver.completion import solve_unwatched
from cvxpy_persp.solver.dispatch import solve_afresh
from cvxpy_persp.solver.fixing import with_integers_fixed

_GRACE = 1.0  # seconds that it may take past the limit


def prices_at(program: Program, x: Floats, monitor: Monitor) -> Floats | None:
    """None if there are none, or there is no time to find them."""
    if len(program.variables) == len(program.rows.integer):  # no price could move anything
        return np.zeros(program.lines.size - 1)
    fixed, clock = with_integers_fixed(program, x), Monitor(max(monitor.seconds_left, _GRACE))
    with contextlib.suppress(PerspectiveError):
        if (y := solve_unwatched(solve_afresh, fixed, clock.quiet()).multipliers) is not None:
            return np.delete(y, np.arange(program.rows.map.size, fixed.rows.map.size))
    return None
