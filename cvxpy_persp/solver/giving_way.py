"""How little some rows of a program must give way, for it to have a point."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.affine import Affine, total
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import KINK, PLAIN, Program
from cvxpy_persp.core.solution import Status
from cvxpy_persp.result import Progress
from cvxpy_persp.solver.dispatch import solve_afresh
from cvxpy_persp.solver.outcome import Outcome


class Least(NamedTuple):
    """The rows' violations add up to `amount` at x, and to no less than `bound` anywhere."""

    status: Status  # INFEASIBLE if the other rows conflict
    x: Floats | None
    amount: float
    bound: float


def without(program: Program, rows: Ints) -> Program:
    """These rows say nothing, and keep their places."""
    kept, own = np.ones(program.rows.map.size), program.rows
    kept[rows] = 0.0
    lines = own.map.taken(np.where(kept, np.arange(len(kept)), -1))
    return replace(program, rows=replace(own, map=lines, is_equality=own.is_equality * (kept > 0)))


def violations(program: Program, rows: Ints, x: Floats) -> Floats:
    """Of each row. It is zero within an engine's error, or the margin of `allowing`."""
    values, sizes = _excess(program, rows, x)
    margins = tolerances.OPTIMAL * np.minimum(sizes, values.sum())
    return np.where(values > np.maximum(tolerances.PRIMAL * sizes, margins), values, 0.0)


def _excess(program: Program, rows: Ints, x: Floats) -> tuple[Floats, Floats]:
    """Each row's violation past rounding, and the magnitude of its terms."""
    x, lines = program.completed(x), program.rows.map.taken(rows)
    values, sizes = lines.at(x), lines.magnitudes(x)
    values = np.where(program.rows.is_equality[rows], np.abs(values), values)
    sizes = sizes + np.abs(np.nan_to_num(lines.offset, neginf=0.0))
    return np.where(values > tolerances.ROUNDING * sizes, values, 0.0), sizes


def _is_one_limit(program: Program, rows: Ints) -> bool:
    return len(rows) == 1 and not program.rows.is_equality[rows[0]]


def _with_slacks(program: Program, rows: Ints) -> tuple[Program, Affine]:
    """One for each limit and two for each equation, and their sum."""
    own, n = program.rows, len(program.c)
    at = np.append(rows, rows[own.is_equality[rows]])
    columns, signs = n + np.arange(len(at)), np.where(np.arange(len(at)) < len(rows), -1.0, 1.0)
    slacks = Affine(np.zeros(own.map.size), at, columns, signs)
    wider = replace(program, rows=replace(own, map=total([own.map, slacks])))
    return wider.with_columns(0 * signs, lo=0.0), Affine(
        np.zeros(1), 0 * at, columns, np.abs(signs)
    )


def allowing(program: Program, rows: Ints, x: Floats) -> Program:
    """The rows may be violated by as much in all as they are at x.

    A curved set that only x would meet has no multipliers, so it gets a margin. The objective may
    spend that on any row, so it is small beside each, and beside the move.
    """
    values, sizes = _excess(program, rows, x)
    if not (amount := values.sum()):
        return program
    if any(terms.kind not in (PLAIN, KINK) for terms in program.terms):
        amount += tolerances.OPTIMAL / 2 * min(amount, sizes[sizes > 0].min())
    if _is_one_limit(program, rows):
        return program.with_sides_moved(amount * (np.arange(program.rows.map.size) == rows[0]))
    wider, slack = _with_slacks(program, rows)
    return wider.with_rows(replace(slack, offset=np.array([-amount])))


def least(
    program: Program,
    rows: Ints,
    options: Options,
    monitor: Monitor,
    start: Floats | None = None,
    only_sign: bool = False,
) -> Least:
    """A single limit is itself the objective, so that a tree can bound it as it does a cost.

    A search ends at a point that meets the rows; or if `only_sign`, at a positive bound too.
    """

    def minimise(own: Program, cost: Affine) -> tuple[Outcome, float]:
        offset, n = float(cost.offset[0]), len(own.c)
        own = replace(own, c=cost.adjoint(np.ones(1), n), offset=offset, sense=1.0, ratio=None)
        noise = tolerances.ON_FACE * abs(offset)

        def watch(now: Progress) -> bool:
            is_decided = now.nodes > 0 and (now.value <= 0 or (only_sign and now.bound > noise))
            return bool(options.callback and options.callback(now)) or is_decided

        with monitor.part() as clock:
            clock.callback, clock.log = watch, monitor.log
            return solve_afresh(own, options, clock, _padded(start, n)), noise

    found = None
    if _is_one_limit(program, rows):
        with contextlib.suppress(NumericalError):
            found, noise = minimise(without(program, rows), program.rows.map.taken(rows))
    # A limit that can be met may have no least value, as with 1 / x. A slack stops at zero.
    if found is None or found.status == Status.UNBOUNDED:
        found, noise = minimise(*_with_slacks(program, rows))
    if found.x is None:
        return Least(found.status, None, np.inf, found.stats.bound - noise)
    amount = float(violations(program, rows, found.x).sum())
    status = found.status if amount else Status.OPTIMAL
    return Least(status, found.x[: len(program.c)], amount, min(found.stats.bound - noise, amount))


def _padded(x: Floats | None, n: int) -> Floats | None:
    """A start for a program with more columns."""
    return None if x is None else np.append(x, np.full(n - len(x), np.nan))
