"""`backward` and `derivative`: how the solution moves with the Parameters."""

import contextlib
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api import method
from cvxpy_persp.api.instances import Twin
from cvxpy_persp.api.session import sessions
from cvxpy_persp.api.user_errors import InputError
from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.columns import shaped
from cvxpy_persp.reduction.compiled_problem import CompiledProblem
from cvxpy_persp.reduction.jacobians import Values
from cvxpy_persp.reduction.linear_atoms import dense
from cvxpy_persp.solver.as_read import plan as plans
from cvxpy_persp.solver.as_read import sensitivity

_STEP = 1e-4  # of a Parameter's size, for differences of solutions
Entry = tuple[Any, Any]  # a Parameter, and a column-major place in it


def backward(problem: cp.Problem) -> None:
    """From each Variable's `.gradient`, by default all ones, to each Parameter's."""
    solved, variables = _last_solve(problem, "backward"), problem.variables()
    found = solved.backward({v.id: _given(v, "gradient", 1.0) for v in variables})
    for parameter in cvx.parameters_of(problem):
        parameter.gradient = found[parameter.id]


def derivative(problem: cp.Problem) -> None:
    """From each Parameter's `.delta`, by default zero, to each Variable's."""
    solved, parameters = _last_solve(problem, "derivative"), cvx.parameters_of(problem)
    found = solved.forward({p.id: _given(p, "delta", 0.0) for p in parameters})
    for variable in problem.variables():
        variable.delta = found[variable.id]


def _given(leaf: Any, name: str, default: float) -> Floats:
    value = getattr(leaf, name)
    value = dense(default if value is None else value)
    with contextlib.suppress(ValueError):
        if np.isfinite(value).all():
            return np.broadcast_to(value, leaf.shape)
    raise InputError(f"cvxpy-persp: {leaf.name()}.{name} must be finite, of shape {leaf.shape}.")


def _last_solve(problem: cp.Problem, name: str) -> "Solved":
    session = sessions.get(problem)
    if session is None or session.values is None or not cvx.holds(problem, session.answer):
        raise InputError(
            f'cvxpy-persp: {name} comes after solve(method="perspective"), on a real model '
            "that was not handed over."
        )
    if problem.status not in cp.settings.SOLUTION_PRESENT:
        raise InputError(
            f"cvxpy-persp: {name} needs a solution, and the model is {problem.status}."
        )
    compiled = session.compiled if session.is_compiled_answer else None
    return Solved(problem, session.values, session.answer.primal_vars, compiled)


class Solved:
    """One solution, on a plan's face if a plan can describe the problem. Integers stay fixed."""

    def __init__(
        self, problem: Any, values: Values, solution: dict[int, Any], compiled: Any = None
    ) -> None:
        """A plan that is given holds that solution."""
        self._problem, self._values, self._solution = problem, values, solution
        self._parameters = cvx.parameters_of(problem)
        self._keys = [variable.id for variable in problem.variables()]
        if compiled is None and self._parameters:
            compiled = CompiledProblem.of(problem, values, solution)
            compiled = compiled if compiled and compiled.solve(values) else None
        self._compiled: CompiledProblem | None = compiled
        if compiled:
            plan = compiled.plan
            batch = plans.Batch(plan, plan.monomials[None, 1 : 1 + plan.inputs].copy(), True)
            plans.keep(plan, batch, 0)
            sensitivity.prepare(plan, batch, 0)
            plan.search.it.factor.factorise()

    def forward(self, changes: Values) -> dict[int, Any]:
        changes = {key: own.flatten("F") for key, own in changes.items()}
        moved = [(p, k) for p, k in self._zero_weights() if changes[p.id][k]]
        parts = []
        for parameter, k, moves in self._entry_differences(moved, may_fail=True):
            parts.append({key: changes[parameter.id][k] * own for key, own in moves.items()})
            changes[parameter.id][k] = 0.0
        shaped_changes = {p.id: changes[p.id].reshape(p.shape, order="F") for p in self._parameters}
        found = self._forward(shaped_changes)
        return {key: sum((part[key] for part in parts), found[key]) for key in self._keys}

    def _forward(self, changes: Values) -> dict[int, Any]:
        if compiled := self._compiled:
            plan = compiled.plan
            change, dx = np.zeros(len(plan.monomials)), np.zeros(plan.check.n)
            with contextlib.suppress(NotImplementedError):
                for source in compiled.sources:
                    change[1:][source.place] = source.forward(self._values, changes)
                sensitivity.forward(plan, change, dx)
                layouts = compiled.unpacker.layouts.items()
                return {key: dense(shaped(dx, *layout)) for key, layout in layouts}
        twin = self._twin()
        with twin.borrowed():
            return self._difference(twin, changes)

    def backward(self, gradients: dict[int, Any]) -> Values:
        found = None
        if compiled := self._compiled:
            plan, flat = compiled.plan, {k: np.ravel(g, "F")[None] for k, g in gradients.items()}
            of_x, of_inputs = in_columns(compiled, flat, 1), np.zeros(plan.inputs)
            sensitivity.backward(plan, 0, of_x, of_inputs, np.zeros(len(plan.monomials)))
            with contextlib.suppress(NotImplementedError):
                found = compiled.parameter_gradients(self._values, of_inputs)
        every = ((p, k) for p in self._parameters for k in range(p.size))
        entries = list(every) if found is None else self._zero_weights()
        own = {p.id: np.zeros(p.size) + (found or {}).get(p.id, 0.0) for p in self._parameters}
        for parameter, k, moves in self._entry_differences(entries, may_fail=found is not None):
            own[parameter.id][k] = sum(np.sum(g * moves[v]) for v, g in gradients.items())
        return {p.id: own[p.id].reshape(p.shape, order="F") for p in self._parameters}

    def _zero_weights(self) -> list[Entry]:
        """The entries that would give a weight to a convex term that has none."""
        if (compiled := self._compiled) is None:
            return []
        is_zero = compiled.zero_weights(compiled.plan.monomials[1 : 1 + compiled.plan.inputs])
        found: Values = {}
        if is_zero.any():
            mixture = is_zero * np.random.default_rng(0).uniform(1, 2, len(is_zero))
            with contextlib.suppress(NotImplementedError):
                found = compiled.parameter_gradients(self._values, mixture)
        return [(p, k) for p in self._parameters for k in np.flatnonzero(found.get(p.id, 0))]

    def _twin(self) -> Twin:
        twin = Twin(self._problem)
        held = [
            cp.vec(twin.leaves[v.id], order="F")[at] == np.ravel(self._solution[v.id], "F")[at]
            for v in self._problem.variables()
            if len(at := cvx.whole_entries(v))
        ]
        twin.problem = cp.Problem(twin.problem.objective, twin.problem.constraints + held)
        return twin

    def _entry_differences(self, entries: list[Entry], may_fail: bool) -> Iterator[Any]:
        """Each entry, and how the solution moves with it alone."""
        if not entries:
            return
        twin = self._twin()
        for parameter, k in entries:
            unit = np.eye(1, parameter.size, k).reshape(parameter.shape, order="F")
            if parameter.is_symmetric() and parameter.ndim == 2:
                unit = (unit + unit.T) / 2
            try:
                with twin.borrowed():
                    moves = self._difference(twin, {parameter.id: unit})
            except cp.SolverError:
                if not may_fail:
                    raise
            else:
                yield parameter, k, moves

    def _difference(self, twin: Twin, changes: Values) -> dict[int, Any]:
        """Of two solutions: central, or one-sided if the other side has none."""
        values = {key: dense(value) for key, value in self._values.items()}
        speed = max((peak(own) / (peak(values[k]) or 1.0) for k, own in changes.items()), default=0)
        keys, ends, reason = self._keys, [], ""
        for step in (_STEP / speed, -_STEP / speed) if speed else ():
            twin.set(values | {key: values[key] + step * own for key, own in changes.items()})
            try:
                method.solve_within_class(twin.problem)
            except cp.SolverError as error:
                reason = f" {error}"
            else:
                if twin.problem.status in cp.settings.SOLUTION_PRESENT:
                    ends.append((step, {k: cvx.parameter_value(twin.leaves[k]) for k in keys}))
        if speed and not ends:
            raise cp.SolverError(f"cvxpy-persp: no model near this one has a solution.{reason}")
        (a, first), (b, last), *_ = *ends, (0.0, self._solution), (1.0, self._solution)
        return {key: (dense(first[key]) - dense(last[key])) / (a - b) for key in keys}


def in_columns(compiled: CompiledProblem, gradients: dict[int, Floats], count: int) -> Floats:
    """Gradients in some variables, a row for each instance, as those in the plan's columns."""
    found = np.zeros((count, compiled.plan.check.n + 1))
    for key, rows in gradients.items():
        columns = compiled.unpacker.layouts[key][0]
        if len(np.unique(columns)) == len(columns):
            found[:, columns] += rows
        else:
            np.add.at(found.T, columns, rows.T)
    return found[:, :-1].ravel()
