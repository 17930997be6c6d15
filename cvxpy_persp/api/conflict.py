"""`conflict`: the user's constraints that cannot hold together."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api.user_errors import as_solver_errors
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.program import Program
from cvxpy_persp.reduction.program_reader import ProgramReader
from cvxpy_persp.solver import infeasibility, row_switches

_FEW = 8  # scalar suspects, which presolve alone often decides


def conflict(prob: cp.Problem) -> list[cp.Constraint]:
    """Constraints of `prob` that cannot hold together, though they can without any one of them.

    The list is empty if the model is feasible. Variable attributes and integrality are taken as
    given. The problem, its variables and its dual values are left as they are.
    """
    with as_solver_errors():
        system = System(prob.constraints)
        return [system.constraints[k] for k in system.irreducible()]


class System:
    """A list of constraints, read once. Members are places in that list."""

    def __init__(self, constraints: list[Any]) -> None:
        self.constraints = list({id(constraint): constraint for constraint in constraints}.values())
        self.members = list(range(len(self.constraints)))
        reader = ProgramReader(cp.Minimize(0), self.constraints)
        self.program: Program = reader.read()
        self._first_rows = reader.first_rows
        # Rows that define atoms come after the user's own. They may restrict the atoms' arguments,
        # as a smooth term does.
        self._own = self._first_rows[len(self.constraints)]
        has_domains = bool(self.program.smooth_terms)
        self._has_definitions = self._own < self.program.rows.map.size or has_domains

    def rows_of(self, member: int) -> Ints:
        return np.arange(self._first_rows[member], self._first_rows[member + 1])

    def part(self, members: list[int]) -> Program:
        """Its first rows are those of the members, in their order."""
        if self._has_definitions:  # only those of the members may stay
            return System([self.constraints[k] for k in members]).program
        rows = np.concatenate([np.zeros(0, np.int64), *map(self.rows_of, members)])
        return infeasibility.with_rows(self.program, rows)

    def conflicts(self, members: list[int]) -> bool:
        return infeasibility.is_infeasible(self.part(members))

    def irreducible(self) -> list[int]:
        members, weights = self.members, infeasibility.certificate(self.program)
        if weights is not None:
            members = self._suspects(weights)
        elif not (len(self.program.rows.integer) and self.conflicts(members)):
            return []
        if not (needed := sorted(infeasibility.deletion_filter(members, self._warm_test(members)))):
            raise PerspectiveError("the variables' own bounds and integrality leave no point")
        return needed

    def _warm_test(self, pool: list[int]) -> Callable[[list[int]], bool]:
        """`conflicts` for subsets of the pool. Leaving out a scalar linear member is a re-solve."""
        is_plain = row_switches.can_switch(self.program)
        scalars = [k for k in pool if is_plain[self.rows_of(k)].tolist() == [True]]
        # With a risk, a cold solve of the few rows left is quicker than a warm one of all.
        if (
            len(scalars) <= _FEW
            or self._has_definitions
            or infeasibility.has_risk(self.part(pool)).any()
        ):
            return self.conflicts
        is_scalar = np.isin(self.members, scalars)

        @functools.lru_cache(maxsize=2)
        def switches(*others: int) -> row_switches.RowSwitches:
            return row_switches.RowSwitches(self.part([*scalars, *others]), np.arange(len(scalars)))

        def conflicts(members: list[int]) -> bool:
            others = (k for k in members if not is_scalar[k])
            return switches(*others).is_infeasible(np.isin(scalars, members))

        return conflicts

    def _suspects(self, weights: Floats) -> list[int]:
        """The heaviest first. Rounding may have hidden a light one, and then all are suspects."""
        sizes = np.diff(self._first_rows[: len(self.members) + 1])
        totals = sums(np.repeat(self.members, sizes), weights[: self._own], len(self.members))
        ranked: list[int] = np.argsort(-totals, kind="stable").tolist()
        heavy = ranked[: np.count_nonzero(totals)]
        return heavy if self.conflicts(heavy) else ranked

    def rows_that_matter(self) -> list[Ints]:
        """For each member of an infeasible system, those of its rows that a proof needs."""
        weights = infeasibility.certificate(self.program)
        is_used = np.ones(self.program.rows.map.size, bool)
        if weights is not None:
            is_used[: self._own] = weights[: self._own] > 0
            if not infeasibility.is_infeasible(
                infeasibility.with_rows(self.program, is_used.nonzero()[0])
            ):
                is_used[:] = True
        return [is_used[self.rows_of(member)].nonzero()[0] for member in self.members]

    def least_excess(self, member: int) -> float | None:
        """By how much its one row must be off, if the other members hold. None if they cannot."""
        (row,), rows = self.rows_of(member), self.program.rows.map
        rest = infeasibility.with_rows(self.program, np.delete(np.arange(rows.size), row))
        if infeasibility.is_infeasible(rest):
            return None
        c = rows.adjoint(1.0 * (np.arange(rows.size) == row), len(rest.c))
        found = infeasibility.solve(replace(rest, c=c, offset=float(rows.offset[row])))
        return None if found.x is None else found.value
