"""Why a program has no point: a certificate names suspects, and a deletion filter tries them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Flags, Floats, Ints, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.presolve.presolver import Presolved, presolve
from cvxpy_persp.presolve.program import NORM, SQUARE, Program
from cvxpy_persp.solver.model_solver import ModelSolver

_NOISE = 1e-7  # of the largest multiplier: an interior point leaves this much on a slack row
_BOUND, _LINEAR, _RISK = range(3)


def solve(program: Program) -> tuple[Result, Presolved]:
    with np.errstate(all="ignore"):
        presolved = presolve(program)
    return ModelSolver().solve(presolved.model, Options(), Monitor(), None)[0], presolved


def with_rows(program: Program, kept: Ints) -> Program:
    rows = program.rows
    return replace(
        program, rows=replace(rows, map=rows.map.taken(kept), is_equality=rows.is_equality[kept])
    )


def with_column(program: Program, lo: float) -> Program:
    """With a further column, which is the objective."""
    rows = program.rows
    rows = replace(rows, lo=np.append(rows.lo, lo), hi=np.append(rows.hi, np.inf))
    return Program(np.append(0 * program.c, 1.0), 0.0, rows, program.terms)


def relaxed(program: Program) -> Program:
    return replace(program, rows=replace(program.rows, integer=program.rows.integer[:0]))


def is_infeasible(program: Program) -> bool:
    return solve(program)[0].status == Status.INFEASIBLE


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
    program, rows = relaxed(program), program.rows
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
    """Minimise s, where row i may be off by stretch_i s. If s > 0, its multipliers are Farkas's.

    If that fails, all rows weigh the same.
    """
    rows, count = program.rows, len(stretch)
    mirrored = np.flatnonzero(rows.is_equality & (stretch > 0))
    both = stack([rows.map, rows.map.taken(mirrored).scaled(-1.0)])
    stretch = np.append(stretch, stretch[mirrored])
    at = np.flatnonzero(stretch)
    give = Affine(0 * stretch, at, np.full(len(at), len(program.c)), -stretch[at])
    is_equality = np.append(rows.is_equality, np.ones(len(mirrored), bool)) & (stretch == 0)
    rows = replace(rows, map=total([both, give]), is_equality=is_equality)
    try:
        result, presolved = solve(with_column(replace(program, rows=rows), lo=0.0))
    except NumericalError:
        return np.ones(count)
    if result.x is None or result.duals is None:
        return np.ones(count)
    y = presolved.multipliers(result.x, presolved.point(result.x), result.duals)
    y[mirrored] -= y[count : len(stretch)]
    return np.abs(y[:count])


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
