"""Why a program has no point: a certificate names suspects, and a deletion filter tries them."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxpy_persp.core.arrays import Flags, Floats, Ints, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import NORM, SQUARE, Program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.solver.auxiliary_programs import Elastic
from cvxpy_persp.solver.dispatch import Solver
from cvxpy_persp.solver.outcome import Outcome

_NOISE = 1e-7  # of the largest multiplier: an interior point leaves this much on a slack row
_BOUND, _LINEAR, _RISK = range(3)


def solve(program: Program) -> Outcome:
    return Solver().solve(program, Options(threads=1), Monitor())


def with_rows(program: Program, kept: Ints) -> Program:
    rows = program.rows
    return replace(
        program, rows=replace(rows, map=rows.map.taken(kept), is_equality=rows.is_equality[kept])
    )


def is_infeasible(program: Program) -> bool:
    return solve(program).status == Status.INFEASIBLE


def has_risk(program: Program) -> Flags:
    """Of each row."""
    is_risk = np.zeros(len(program.c), bool)
    for terms in program.terms:
        is_risk[terms.columns] = terms.kind in (NORM, SQUARE)
    row, column, value = program.rows.map.entries
    return np.bincount(row[is_risk[column] & (value != 0)], minlength=program.rows.map.size) > 0


def certificate(program: Program) -> Floats | None:
    """Each row's weight in a proof that the relaxation has no point, or None if it has one.

    Bounds alone are tried first, and risks last, so that the proof is the plainest.
    """
    program, rows = program.relaxed(), program.rows
    row, _, value = rows.map.entries
    sizes = np.zeros(rows.map.size)
    np.maximum.at(sizes, row, np.abs(value))
    sizes[sizes == 0] = 1.0
    tiers = np.where(np.bincount(row[value != 0], minlength=len(sizes)) > 1, _LINEAR, _BOUND)
    tiers[has_risk(program)] = _RISK
    for tier in np.unique(tiers):
        kept = np.flatnonzero(tiers <= tier)
        if is_infeasible(part := with_rows(program, kept)):
            weights = np.zeros(len(sizes))
            weights[kept] = _elastic_multipliers(part, sizes[kept] * (tiers[kept] == tier))
            weights *= sizes
            return np.where(weights > _NOISE * peak(weights), weights, 0.0)
    return None


def _elastic_multipliers(program: Program, stretch: Floats) -> Floats:
    """The magnitudes of Farkas's multipliers. If they are not found, all rows weigh the same."""
    elastic, count = Elastic(program, stretch), len(stretch)
    with contextlib.suppress(NumericalError):
        if (y := solve(elastic.program).multipliers) is not None:
            return np.abs(elastic.multipliers(y)[:count])
    return np.ones(count)


def deletion_filter(members: list[int], conflicts: Callable[[list[int]], bool]) -> list[int]:
    """A subset that still conflicts, with no member to spare. The last are tried first.

    They go in runs that double on success and halve on failure. So k needed members out of n take
    about k log(n / k) tests, and about k if few are spare.
    """
    needed: list[int] = []
    run = max(len(members) // 2, 1)
    while members:
        run = min(run, len(members))
        if conflicts(members[:-run] + needed):
            members, run = members[:-run], 2 * run
        elif run > 1:
            run //= 2
        else:
            members, needed = members[:-1], [members[-1], *needed]
    return needed
