"""The last resort for a continuous program with smooth terms: Kelley's cutting planes.

Each round solves the relaxation by tangents, and adds those at its solution. That is slow, but the
rounds have presolve and the exact engines, which uneven units do not defeat.
"""

from collections.abc import Iterator

import numpy as np

from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import Program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.solver.outcome import Outcome, Solve
from cvxpy_persp.solver.smooth import domain, engines
from cvxpy_persp.solver.smooth.tangents import Tangents

_MOST_ROUNDS = 60
_WIDENINGS, _WIDER = 6, 30.0  # of the arguments, while the relaxation is unbounded


def attempts(
    program: Program, solve: Solve, x: Floats | None, monitor: Monitor
) -> Iterator[Outcome]:
    """From the tangents at x. Only `infeasible` is proved: a point is for the check."""
    monitor.note("Tangents stand in for the smooth terms, since no engine has converged on them.")
    x = np.zeros(len(program.c)) if x is None else np.nan_to_num(x)
    tangents, widenings = Tangents(program, x), 0
    for _ in range(_MOST_ROUNDS):
        relaxation = tangents.relaxation
        with debug.suspended(), monitor.part() as own:
            found = solve(relaxation, Options(), own, None)
        engine = found.stats.qp_solver
        if found.status == Status.UNBOUNDED and widenings < _WIDENINGS:
            widenings += 1
            tangents.add_far(x, _WIDER**widenings)
            continue
        if found.x is None:
            if found.status != Status.UNBOUNDED:
                yield Outcome.of(program, found.status, engine, monitor)
            return
        lines = relaxation.rows.map.size + sum(terms.body.size for terms in relaxation.terms)
        y = tangents.multipliers(
            np.zeros(lines) if found.multipliers is None else found.multipliers
        )
        x = found.x[: len(program.c)]
        yield engines.unproved(program, engine, monitor, domain.clipped(program, x), y)
        if not tangents.add_at(x):
            return
