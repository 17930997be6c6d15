"""Variables that a sample's solution has firmly on a bound stay there, until they would gain."""

import numpy as np

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.box import box_of
from cvxpy_persp.core.program import Program
from cvxpy_persp.solver.outcome import Outcome

_FEWEST = 40  # columns on a bound. Fewer are not worth a round to free one of them
_CONTENDERS = 0.3  # of those off their bounds: so many more are left free


class Sifting:
    def __init__(self, count: int) -> None:
        """Of the summaries' first columns."""
        self._count, self.held = count, np.zeros(0, np.int64)
        self._x: Floats = np.zeros(count)

    def restricted(self, program: Program) -> Program:
        return program.with_fixed(self.held, self._x)

    def _losses(self, program: Program, found: Outcome) -> Floats:
        """For each unit that a column leaves its bound. NaN if it is on none."""
        assert found.x is not None and found.multipliers is not None
        lines, n, y = program.lines, len(program.c), np.append(1.0, found.multipliers)
        is_bound = np.bincount(lines.rows, minlength=lines.size) == 1
        for block in lines.blocks:
            is_bound[block.rows] = False
        y[1 : 1 + program.rows.map.size] *= ~is_bound[1 : 1 + program.rows.map.size]
        (lo, hi), x = box_of(program), found.x
        side = np.select([(lo == hi) | program.is_term, x == lo, x == hi], [np.nan, 1, -1], np.nan)
        return np.asarray(side * lines.adjoint(y, n))[: self._count]

    def choose(self, program: Program, found: Outcome) -> None:
        losses = self._losses(program, found)
        resting = np.argsort(-losses)[: np.count_nonzero(losses > 0)]
        count = len(resting) - int(_CONTENDERS * (self._count - len(resting))) - _FEWEST // 4
        assert found.x is not None
        self.held, self._x = resting[: count if count >= _FEWEST else 0], found.x

    def release(self, program: Program, found: Outcome) -> int:
        """Those that would gain by moving, and as many that nearly would. Returns how many gain."""
        if not len(self.held) or found.multipliers is None:
            return 0
        losses = self._losses(program, found)[self.held]
        count = np.count_nonzero(~(losses >= -tolerances.ROUNDING * np.abs(losses).max()))
        self.held = self.held[np.argsort(np.nan_to_num(losses, nan=-np.inf))[count + count // 2 :]]
        return int(count)
