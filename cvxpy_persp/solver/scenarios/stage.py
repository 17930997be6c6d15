"""Summaries of one set of scenarios, each with a narrower band around the solution of the last.

While the band is wide, one in k of its scenarios stands for the bend of all. The slope at the
centre is exact, so the error of the next centre goes with the root of k times those that cross.
"""

import math
from dataclasses import replace

import numpy as np

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats, length
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import Program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.solver import auxiliary_programs
from cvxpy_persp.solver.outcome import Outcome, Solve
from cvxpy_persp.solver.scenarios.families import families_of
from cvxpy_persp.solver.scenarios.sifting import Sifting
from cvxpy_persp.solver.scenarios.structure import Structure
from cvxpy_persp.solver.scenarios.summary import Summary

_LARGEST_BAND, _LARGEST_EACH = 1000, 8  # and more for each free column. A wider one is thinned
_SPREAD = 4.5  # a band has this many times the scenarios that are expected to cross
# What a round costs at least, and for each scenario of the whole, in scenarios of a band. The
# rounds may cost a few times the whole before they are given up.
_ROUND, _PASS, _PATIENCE = 1000, 0.05, 3


class Stage:
    """A sample, or the whole."""

    def __init__(
        self, tall: Structure, solve: Solve, options: Options, monitor: Monitor, sifting: Sifting
    ) -> None:
        self.tall, self._solve, self._monitor, self._sifting = tall, solve, monitor, sifting
        self._options = options
        self._families, self._rng = families_of(tall), np.random.default_rng(0)
        self._banded = [family for family in self._families if family.has_band]
        self._found: Outcome | None = None
        self._caution = 1.0  # it grows whenever a band turns out too narrow

    @property
    def _free(self) -> int:
        return len(self.tall.core) - len(self._sifting.held)

    @property
    def largest(self) -> float:
        return self._caution * (_LARGEST_BAND + _LARGEST_EACH * self._free)

    def _values(self, point: Floats) -> Floats:
        return np.append(self.tall.lines.at(point), 0.0)

    def _centre(self, values: Floats, width: float, thinning: float) -> None:
        for family in self._families:
            family.centre(values, width, thinning, self._rng)

    def needed(self, centre: Floats, solution: Floats) -> float:
        """The band that a move like this one takes."""
        self._centre(self._values(centre), 0, 1.0)
        after = self._values(solution)
        crossed = sum(np.count_nonzero(family.crossed(after, 0.0)) for family in self._banded)
        return float(_SPREAD * (crossed + self._free))

    def solve_all(self) -> Floats | None:
        """With every scenario in the band, and every square counted."""
        self._centre(np.zeros(self.tall.lines.size + 1), math.inf, 1.0)
        program, found = self._summarised(False)
        if found.multipliers is not None and found.x is not None:
            self._sifting.choose(program, found)
        return None if found.x is None else found.x[: len(self.tall.core)]

    def settle(self, point: Floats, width: float) -> Floats | None:
        """Thinned bands bring the centre near. Then a whole one grows till nothing is misplaced."""
        centre, is_growing, thinning = self._values(point), False, 1.0
        most = max((family.count for family in self._banded), default=0)
        budget: float = _PATIENCE * (self.tall.count + _ROUND)
        while budget > 0:
            if not is_growing:
                thinning = max(min(width, most) / self.largest, 1.0)
                self._centre(centre, width, thinning)
            program, found = self._summarised(thinning == 1)
            size = sum(np.count_nonzero(family.in_band) for family in self._banded)
            budget -= size + _ROUND + _PASS * self.tall.count
            if found.status == Status.UNBOUNDED and width < most:
                width, is_growing, self._caution = 3 * width, False, 1.5 * self._caution
                continue
            if found.x is None or self._monitor.must_stop:
                self._found = found if found.x is None and thinning == 1 else None
                return None
            point = found.x[: len(self.tall.core)]
            values, noise = (
                self._values(point),
                tolerances.ROUNDING * length(point * self.tall.scales),
            )
            crossed = {family: family.crossed(values, noise) for family in self._families}
            misplaced = {family: own & ~family.in_band for family, own in crossed.items()}
            moved, count = (
                sum(map(np.count_nonzero, own.values())) for own in (crossed, misplaced)
            )
            self._monitor.note(f"A band of {size:,} scenarios leaves {count:,} on the wrong side.")
            if self._sifting.release(program, found) + count == 0 and thinning == 1:
                self._found = found
                return point
            if width < min(moved, most):  # it has run far out of the band
                width, is_growing, self._caution = 3 * width, False, 1.5 * self._caution
            elif thinning > 1 or not self._banded:
                expected = math.sqrt(self._free * thinning * moved)
                centre, width = values, _SPREAD * self._caution * (expected + self._free)
            else:
                is_growing = True
                for family, own in misplaced.items():
                    family.take_in(own, values)
        return None

    def _summarised(self, is_exact: bool) -> tuple[Program, Outcome]:
        """A sample may break a limit that the whole meets. Its nearest point is still a start."""
        self._summary = Summary(self.tall)
        for family in self._families:
            family.summarise(self._summary)
        program, monitor = self._summary.program(), self._monitor
        monitor.record(math.nan, program.sense * math.inf, -program.sense * math.inf)
        with monitor.part() as own:
            found = self._solve(self._sifting.restricted(program), self._options, own, None)
            if found.status == Status.INFEASIBLE and len(self._sifting.held):
                self._sifting.held = self._sifting.held[:0]
                found = self._solve(program, self._options, own, None)
            if found.status == Status.INFEASIBLE and not is_exact:
                stretch = next(auxiliary_programs.stretches(program))
                elastic = auxiliary_programs.Elastic(program, stretch).program
                found = replace(self._solve(elastic, self._options, own, None), multipliers=None)
        return program, found

    def expanded(self) -> Outcome | None:
        """The summary's answer, on the tall program's columns and lines. The check comes later."""
        tall, found, monitor = self.tall, self._found, self._monitor
        if found is None and monitor.must_stop:
            return Outcome.of(tall.program, Status.LIMIT, "interior", monitor)
        if found is None:
            return None
        stats = replace(
            found.stats, qps=monitor.qps, pivots=monitor.pivots, history=tuple(monitor.history)
        )
        if found.x is None:
            is_relaxed = len(self._banded) == len(self._families)
            is_empty = found.status == Status.INFEASIBLE and is_relaxed
            is_known = is_empty or found.status == Status.LIMIT
            return Outcome(found.result, stats, found.value) if is_known else None
        x, y = np.zeros(len(tall.program.c)), None
        x[tall.core] = found.x[: len(tall.core)]
        values = self._values(x[tall.core])
        for family in self._families:
            family.fill(values, x)
        tall.names.fill(x)
        if found.multipliers is None:
            stats = replace(stats, bound=-tall.program.sense * math.inf)
        else:
            y = self._summary.take_answer(found.x, found.multipliers)
            for family in self._families:
                family.price(self._summary, values, y)
            tall.names.price(y, len(x))
        return Outcome(found.result, stats, found.value, x, None if y is None else y[1:-1])
