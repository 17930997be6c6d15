"""Follows a debug solution through presolve: every line must hold at it after every rule."""

import numpy as np

from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.program import INFINITE, PLAIN, Program
from cvxpy_persp.presolve.workspace import AT_MOST, EQUAL, Workspace

_SLACK = 0.01  # a fall counts for this share, since the solution's epigraph variables have slack


class Follower:
    def __init__(self, watch: debug.Watch, program: Program) -> None:
        assert watch.in_program is not None
        self._watch, self._x = watch, watch.in_program.copy()
        for terms in program.terms:
            self._x[terms.columns] = terms.values(self._x)
        costly = program.c.nonzero()[0]
        if np.isfinite(self._x[costly]).all():
            watch.value = float(program.c[costly] @ self._x[costly]) + program.offset
        terms = np.nansum(np.abs(program.c * self._x)) + abs(program.offset) + abs(watch.value)
        at_zero = debug.TOLERANCE**0.5 * peak(program.c)  # its own error then sets its value
        watch.tolerance = debug.TOLERANCE * float(terms + at_zero)
        sides = np.abs(program.rows.map.offset)  # they size a solution that is all zero
        sides = np.append(sides[(sides > 0) & (sides < INFINITE)], 0.1)
        size = max(peak(self._x[np.isfinite(self._x)]), 0.01 * float(np.median(sides)))
        noise = debug.TOLERANCE**1.5 * size
        self._floor = noise + _gain_from_noise(program, self._x, noise)
        # No rule is to blame for what the solution misses of the program's own rows.
        missed = np.nan_to_num(program.rows.map.at(self._x), posinf=0.0, neginf=0.0)
        self._missed = peak(np.where(program.rows.is_equality, missed, missed.clip(min=0.0)))

    def check(self, work: Workspace, step: str) -> None:
        """A line with a NaN in it passes."""
        x = self._x = self._completed(work)
        values, is_plain = work.lines.at(x), work.kind == PLAIN
        noise = debug.TOLERANCE * np.abs(x) + self._floor
        allowed = work.lines.magnitudes(np.where(work.is_integer, debug.TOLERANCE * noise, noise))
        allowed += debug.TOLERANCE * np.abs(work.lines.offset) + debug.TOLERANCE**1.5
        allowed += min(2 * self._missed, debug.TOLERANCE)
        excess = np.select([work.role == EQUAL, work.role == AT_MOST], [np.abs(values), values])
        change = values[0] - self._watch.value
        excess[0] = max(change, -_SLACK * change)
        is_outside = is_plain & (np.maximum(work.lo - x, x - work.hi) > noise)
        if (excess > allowed).any() or is_outside.any():
            self._watch.blame(f"presolve: {step}")

    def _completed(self, work: Workspace) -> Floats:
        """A new variable takes up what its row lacks, as far as its bounds let it."""
        known, (row, column, value) = len(self._x), work.triplets()
        x = np.append(self._x, np.zeros(work.n - known))
        at = (column >= known) & (work.kind[column] == PLAIN) & (work.role[row] == EQUAL)
        at |= (column >= known) & work.stays[column] & (work.role[row] == AT_MOST)
        new = column[at]
        x[new] = np.clip(-work.lines.at(x)[row[at]] / value[at], work.lo[new], work.hi[new])
        every = [work.terms(columns)[0] for columns in work.groups(work.kind > PLAIN)]
        for terms in every * len(work.program.terms):  # as deep as they can be nested
            x[terms.columns] = terms.values(x)
        return x


def _gain_from_noise(program: Program, x: Floats, noise: float) -> float:
    """The most that a term owes to entries that stand for zero. An entropy is steep there."""
    cleared = np.where(np.abs(x) <= noise, 0.0, x)
    gains = np.concatenate([[0.0], *(t.values(cleared) - t.values(x) for t in program.terms)])
    return peak(gains[np.isfinite(gains)])
