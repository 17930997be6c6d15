"""A sample gives the first centre, and summaries of the whole go on from there."""

import contextlib
from collections.abc import Callable
from functools import partial

from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.solver.outcome import Outcome, Solve
from cvxpy_persp.solver.scenarios.sampling import Sampler
from cvxpy_persp.solver.scenarios.sifting import Sifting
from cvxpy_persp.solver.scenarios.stage import Stage
from cvxpy_persp.solver.scenarios.structure import Structure

_FIRST_SAMPLE = 600  # scenarios, and one more for each column of the core
_LARGER = 5  # times that, if the first has no solution


class Search:
    """It keeps its last solution, from which a like program starts."""

    def __init__(self, solve: Solve) -> None:
        self._solve, self._sifting = solve, Sifting(0)
        self._point: Floats | None = None
        self._width = 0.0  # of the band with which the next solve starts

    @debug.suspended()
    def run(self, tall: Structure, options: Options, monitor: Monitor) -> Outcome | None:
        """None if only the whole program can tell."""
        n, point, self._point = len(tall.core), self._point, None
        if is_first := point is None or len(point) != n:
            self._sifting, self._width, point = Sifting(n), float(tall.count), None
        stage = partial(
            Stage, solve=self._solve, options=options, monitor=monitor, sifting=self._sifting
        )
        with contextlib.suppress(NumericalError):
            return self._from(point, stage, tall, is_first)
        return None

    def _from(
        self,
        point: Floats | None,
        stage: Callable[[Structure], Stage],
        tall: Structure,
        is_first: bool,
    ) -> Outcome | None:
        n = len(tall.core)
        for size in (_FIRST_SAMPLE + n, _LARGER * (_FIRST_SAMPLE + n)):
            if point is None:
                point = stage(Sampler(tall).sample(size / tall.count)).solve_all()
        whole = stage(tall)
        if point is not None and (found := whole.settle(point, self._width)) is not None:
            self._point, self._width = (
                found,
                whole.largest if is_first else whole.needed(point, found),
            )
        return whole.expanded()
