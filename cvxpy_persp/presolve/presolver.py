"""Runs the rules until none applies, and undoes them for a solution."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

from cvxpy_persp.core import deadline, debug
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.program import PLAIN, Program, Terms
from cvxpy_persp.core.solution import Duals
from cvxpy_persp.presolve.compaction import Compaction
from cvxpy_persp.presolve.debug_solution import Follower
from cvxpy_persp.presolve.postsolve import Evaluation, PrimalDual
from cvxpy_persp.presolve.rules import (
    closed_domains,
    constant_lines,
    defined_columns,
    doubletons,
    epigraphs,
    fixed_columns,
    flat_perspectives,
    free_slacks,
    general_kinks,
    idle_terms,
    kink_epigraphs,
    linear_kinks,
    lone_kinks,
    nested_norms,
    rotated_cones,
    shared_arguments,
    singleton_rows,
    sums_of_squares,
)
from cvxpy_persp.presolve.workspace import Workspace

# After any change the rules start again from the top. The first list only simplifies. A chain, such
# as a recurrence from a fixed start, would have it run once for each link, so uses are limited.
_SIMPLIFICATIONS = (
    fixed_columns,
    closed_domains,
    doubletons,
    defined_columns,
    rotated_cones,
    epigraphs,
    free_slacks,
    kink_epigraphs,
    linear_kinks,
    nested_norms,
    shared_arguments,
)
_MOST_USES = 6
# These leave what a Model can hold.
_NORMAL_FORMS = (lone_kinks, general_kinks, flat_perspectives)


@dataclass(frozen=True, eq=False)
class Presolved:
    """A program's model, and the way back from its solutions."""

    model: Model
    program: Program  # whose costs the records hold
    compaction: Compaction
    cost_change: Floats

    @property
    def kept(self) -> Ints:
        """The program's column for each of the model's first columns."""
        kept = self.compaction.kept
        return kept[: kept.searchsorted(len(self.program.c))]

    @property
    def has_removed_variables(self) -> bool:
        return not np.isin(self.program.variables, self.kept).all()

    def in_model(self, x: Floats) -> Floats:
        """Values of the program's columns as a point of the model, with NaN for its other ones."""
        point, kept = np.full(self.model.n, np.nan), self.kept
        point[: len(kept)] = x[kept]
        return point

    def sources(self) -> list[Any]:
        """What the user wrote for each risk."""
        uses = self.compaction.uses
        atoms = self.compaction.work.atom[uses.cones[uses.leaders]]
        return [self.program.terms[atom].source for atom in atoms]

    def point(self, solution: Floats) -> Floats:
        """The program's columns, and after them those that presolve added."""
        x = self.compaction.expand_point(solution)
        for record in reversed(self.compaction.work.stack):
            record.restore_point(x)
        rows = self.program.rows  # a definition may round to just past its variable's bound
        np.minimum(np.maximum(x[: len(rows.lo)], rows.lo), rows.hi, out=x[: len(rows.lo)])
        return x

    def definitions(self, wanted: Ints) -> list[Terms]:
        """What to evaluate, in order, to get the wanted columns from the kept ones.

        The model must have no epigraph variables, and presolve must have kept the variables.
        """
        work = self.compaction.work
        steps = [record.terms for record in work.stack if isinstance(record, Evaluation)]
        steps += [work.terms(columns)[0] for columns in work.groups(work.kind > PLAIN)]
        is_needed, needed = np.zeros(work.n, bool), []
        is_needed[wanted] = True
        for step in steps:
            if is_needed[step.columns].any():
                is_needed[step.body.used_columns()] = True
                needed.append(step)
        return needed[::-1]

    def multipliers(self, solution: Floats, x: Floats, duals: Duals) -> Floats:
        """Of the program's rows, and then of the rows of its terms' bodies. x is from `point`."""
        work = self.compaction.work
        point = PrimalDual(x, np.zeros(work.lines.size), self.cost_change)
        self.compaction.expand_multipliers(solution, duals, point)
        for record in reversed(work.stack):
            record.restore_multipliers(point)
        return point.y[1:]


def presolve(
    program: Program,
    before: Presolved | None = None,
    keep_variables: bool = False,
    simplifies: bool = True,
) -> Presolved:
    """`before` is the same program with other numbers.

    If it does not simplify, only the steps are taken without which there would be no Model.
    """
    if before and len(before.program.c) != len(program.c):
        before = None
    if before and (repriced := _repriced(before, program)):
        return repriced
    work = Workspace(program, simplifies)
    work.stays[:] = keep_variables
    if before:
        last = before.compaction.work
        work.fixed_before = np.where(last.kind == PLAIN, np.nan, last.lo)
    with np.errstate(all="ignore"):  # rules sift out the infinite and the undefined afterwards
        _reduce(work)
        compaction = Compaction(work, before.compaction if before else None)
    return Presolved(compaction.model, program, compaction, np.zeros(work.n))


def _reduce(work: Workspace) -> None:
    watch = debug.current()
    follower = Follower(watch, work.program) if watch else None

    def applies(rule: ModuleType) -> bool:
        has_applied: bool = rule.apply(work)
        if follower and has_applied:
            follower.check(work, rule.__name__.rpartition(".")[2])
        return has_applied

    uses = dict.fromkeys(_SIMPLIFICATIONS * work.simplifies, 0)
    if work.simplifies:
        applies(doubletons)  # first, while bounds are still rows that it can rewrite
    while True:
        deadline.check()
        applies(singleton_rows)
        while applies(idle_terms):
            applies(singleton_rows)
        rules = [rule for rule, count in uses.items() if count < _MOST_USES]
        if not (applied := next(filter(applies, [*rules, *_NORMAL_FORMS]), None)):
            break
        if applied in uses:
            uses[applied] += 1
    while applies(sums_of_squares):
        applies(idle_terms)
    applies(constant_lines)


def _repriced(before: Presolved, program: Program) -> Presolved | None:
    """No rule depends on the cost of a column that is kept, so a new forecast needs none."""
    if not program.has_constraints_of(before.program):
        return None
    change, kept = program.c - before.program.c, before.kept
    if np.count_nonzero(change[kept]) < np.count_nonzero(change):
        return None
    first, cost_change = before.compaction.model, np.zeros(len(before.cost_change))
    cost_change[: len(change)] = change
    c, offset = first.c.copy(), (first.offset - before.program.offset) + program.offset
    c[: len(kept)] = (c[: len(kept)] - before.program.c[kept]) + program.c[kept]
    return replace(before, model=replace(first, c=c, offset=offset), cost_change=cost_change)
