"""`conflict`: the user's constraints that cannot hold together."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api.session import is_current
from cvxpy_persp.api.user_errors import as_solver_errors
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.monitor import LimitReached, Monitor
from cvxpy_persp.core.options import parse_options
from cvxpy_persp.core.program import Program
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.program_reader import ProgramReader
from cvxpy_persp.solver import infeasibility, row_switches

_FEW = 8  # scalar suspects, which presolve alone often decides
_SHARES = 4  # of the time that is left, one test may have one

Test = Callable[[list[int], Monitor], bool]


def conflict(prob: cp.Problem, time_limit: float | None = None) -> list[cp.Constraint]:
    """Constraints of `prob` that cannot hold together, though they can without any one of them.

    The list is empty if the model is feasible. At the time limit it does conflict, but may have
    members to spare. Variable attributes, integrality and the objective's domain are taken
    as given. The problem, its variables and its dual values are left as they are.
    """
    with as_solver_errors():
        monitor = Monitor(parse_options({"time_limit": time_limit}).time_limit)
        system = System(prob.constraints, prob.objective, monitor)
        members = system.irreducible(is_known_infeasible(prob))
    if not system.is_sure:
        message = "cvxpy-persp: these constraints conflict, but some of them may be spare."
        warnings.warn(message, stacklevel=2)
    return [system.constraints[k] for k in members]


def is_known_infeasible(prob: cp.Problem) -> bool:
    """Whether the last solve has proved that, for the values that the Parameters have now."""
    return prob.status == cp.INFEASIBLE and is_current(prob)


def shape_of_rows(constraint: Any) -> tuple[int, ...]:
    is_cone = not isinstance(constraint, cvx.LINEAR_CONSTRAINTS)
    return tuple(constraint.args[0].shape if is_cone else constraint.shape)


def _has_domain(objective: Any) -> bool:
    return any(
        isinstance(own, cvx.Inequality) and own.expr.is_affine() for own in objective.expr.domain
    )


class System:
    """A list of constraints, read once. Members are places in that list."""

    def __init__(self, constraints: list[Any], objective: Any, monitor: Monitor) -> None:
        """The objective counts only for its domain."""
        self.monitor, self.is_sure = monitor, True  # that its conflict has no spare member
        self.constraints = list({id(constraint): constraint for constraint in constraints}.values())
        self.members = list(range(len(self.constraints)))
        self.objective = objective if _has_domain(objective) else cp.Minimize(0)
        reader = ProgramReader(self.objective, self.constraints)
        self.program: Program = reader.read().without_objective()
        self._first_rows = reader.first_rows
        # Rows that define atoms come after the user's own. They may restrict the atoms' arguments,
        # as a smooth term does.
        self._own = self._first_rows[len(self.constraints)]
        has_domains = bool(self.program.smooth_terms)
        self._has_definitions = self._own < self.program.rows.map.size or has_domains

    def rows_of(self, member: int) -> Ints:
        return np.arange(self._first_rows[member], self._first_rows[member + 1])

    def subsystem(self, members: list[int], monitor: Monitor) -> "System":
        return System([self.constraints[k] for k in members], self.objective, monitor)

    def part(self, members: list[int]) -> Program:
        """Its first rows are those of the members, in their order."""
        if self._has_definitions:  # only those of the members may stay
            return self.subsystem(members, self.monitor).program
        rows = np.concatenate([np.zeros(0, np.int64), *map(self.rows_of, members)])
        return infeasibility.with_rows(self.program, rows)

    def conflicts(self, members: list[int], monitor: Monitor) -> bool:
        return infeasibility.is_infeasible(self.part(members), monitor)

    def _surely(self, test: Test, members: list[int]) -> bool | None:
        """None if a share of the time does not tell. No hard test may use it all."""
        with contextlib.suppress(LimitReached), self.monitor.share(_SHARES) as own:
            own.check()
            return test(members, own)
        return None

    def irreducible(self, is_infeasible: bool = False) -> list[int]:
        """The caller may know that all the members conflict."""
        members = self.members
        try:
            if (weights := infeasibility.certificate(self.program, self.monitor)) is not None:
                members = self._suspects(weights)
            elif not len(self.program.rows.integer):
                return []
            elif not (is_infeasible or self.conflicts(members, self.monitor)):
                return []
        except LimitReached:
            if not is_infeasible:
                raise PerspectiveError("the time ran out before any conflict was proved") from None
        test = functools.partial(self._surely, self._warm_test(members))
        needed, self.is_sure = infeasibility.deletion_filter(members, test)
        if not needed:
            raise PerspectiveError("the variables' own bounds and integrality leave no point")
        return sorted(needed)

    def _warm_test(self, pool: list[int]) -> Test:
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

        def conflicts(members: list[int], monitor: Monitor) -> bool:
            others = (k for k in members if not is_scalar[k])
            return switches(*others).is_infeasible(np.isin(scalars, members), monitor)

        return conflicts

    def _suspects(self, weights: Floats) -> list[int]:
        """The heaviest first. Rounding may have hidden a light one, and then all are suspects."""
        sizes = np.diff(self._first_rows[: len(self.members) + 1])
        totals = sums(np.repeat(self.members, sizes), weights[: self._own], len(self.members))
        ranked: list[int] = np.argsort(-totals, kind="stable").tolist()
        heavy = ranked[: np.count_nonzero(totals)]
        return heavy if self._surely(self.conflicts, heavy) else ranked

    def rows_that_matter(self) -> list[Ints]:
        """For each member of an infeasible system, those of its rows that a proof needs."""
        program, is_used = self.program, np.ones(self.program.rows.map.size, bool)
        with contextlib.suppress(LimitReached), self.monitor.share(_SHARES) as own:
            if (weights := infeasibility.certificate(program, own)) is not None:
                rows = np.flatnonzero((weights > 0) | (np.arange(len(weights)) >= self._own))
                if infeasibility.is_infeasible(infeasibility.with_rows(program, rows), own):
                    is_used = np.isin(np.arange(len(weights)), rows)
        return [is_used[self.rows_of(member)].nonzero()[0] for member in self.members]
