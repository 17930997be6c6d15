"""Why a program has no point: a certificate names suspects, and a deletion filter tries them."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxpy_persp.core.arrays import Flags, Floats, Ints, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import LimitReached, Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import NORM, SQUARE, Program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.solver import giving_way
from cvxpy_persp.solver.auxiliary_programs import Elastic
from cvxpy_persp.solver.dispatch import Solver
from cvxpy_persp.solver.outcome import Outcome

_NOISE = 1e-7  # of the largest multiplier: an interior point leaves this much on a slack row
_OPTIONS = Options(threads=1)
_BOUND, _LINEAR, _RISK = range(3)


def solve(program: Program, monitor: Monitor) -> Outcome:
    """Raises LimitReached if the time runs out first, and passes Ctrl-C on."""
    with monitor.part() as own:
        found = Solver().solve(program, _OPTIONS, own)
    if found.status == Status.LIMIT:
        raise KeyboardInterrupt if monitor.was_interrupted else LimitReached
    return found


def least_violation(
    program: Program, rows: Ints, monitor: Monitor, only_sign: bool = False
) -> giving_way.Least:
    found = giving_way.least(program, rows, _OPTIONS, monitor, only_sign=only_sign)
    if monitor.was_interrupted:
        raise KeyboardInterrupt
    return found


def with_rows(program: Program, kept: Ints) -> Program:
    rows = program.rows
    return replace(
        program, rows=replace(rows, map=rows.map.taken(kept), is_equality=rows.is_equality[kept])
    )


def is_infeasible(program: Program, monitor: Monitor) -> bool:
    """With no objective a tree has no bound to prune by. So it minimises a limit on a risk."""
    if len(program.rows.integer) and len(limits := np.flatnonzero(has_risk(program))):
        found = least_violation(program, limits[-1:], monitor, only_sign=True)
        if found.status == Status.INFEASIBLE or found.bound > 0 or not found.amount:
            return bool(found.amount)
    return solve(program, monitor).status == Status.INFEASIBLE


def has_risk(program: Program) -> Flags:
    """Of each row."""
    is_risk = np.zeros(len(program.c), bool)
    for terms in program.terms:
        is_risk[terms.columns] = terms.kind in (NORM, SQUARE)
    row, column, value = program.rows.map.entries
    return np.bincount(row[is_risk[column] & (value != 0)], minlength=program.rows.map.size) > 0


def certificate(program: Program, monitor: Monitor) -> Floats | None:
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
        if is_infeasible(part := with_rows(program, kept), monitor):
            weights = np.zeros(len(sizes))
            weights[kept] = _elastic_multipliers(part, sizes[kept] * (tiers[kept] == tier), monitor)
            weights *= sizes
            return np.where(weights > _NOISE * peak(weights), weights, 0.0)
    return None


def _elastic_multipliers(program: Program, stretch: Floats, monitor: Monitor) -> Floats:
    """The magnitudes of Farkas's multipliers. If they are not found, all rows weigh the same."""
    elastic, count = Elastic(program, stretch), len(stretch)
    with contextlib.suppress(NumericalError):
        if (y := solve(elastic.program, monitor).multipliers) is not None:
            return np.abs(elastic.multipliers(y)[:count])
    return np.ones(count)


def deletion_filter(
    members: list[int], conflicts: Callable[[list[int]], bool | None]
) -> tuple[list[int], bool]:
    """A subset that still conflicts, and whether it surely has no member to spare.

    A test may be undecided. The last members are tried first. They go in runs that double on
    success and halve on failure. So k needed members out of n take about k log(n / k) tests, and
    about k if few are spare.
    """
    needed: list[int] = []
    run, is_sure = max(len(members) // 2, 1), True
    while members:
        run = min(run, len(members))
        if verdict := conflicts(members[:-run] + needed):
            members, run = members[:-run], 2 * run
        elif run > 1:
            run //= 2
        else:
            members, needed = members[:-1], [members[-1], *needed]
            is_sure = is_sure and verdict is not None
    return needed, is_sure
