"""`backward` and `derivative`: how the solution moves with the Parameters."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api.session import sessions
from cvxpy_persp.api.user_errors import InputError
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError, PerspectiveError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.program import Program
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.columns import shaped
from cvxpy_persp.reduction.jacobians import Values
from cvxpy_persp.reduction.linear_atoms import dense
from cvxpy_persp.reduction.parametric_problem import ParametricProblem
from cvxpy_persp.sensitivity import derivative as sensitivity
from cvxpy_persp.sensitivity.conditions import VAST
from cvxpy_persp.solver.dispatch import Solver

_GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly, and no few of them cancel


def backward(problem: cp.Problem) -> None:
    """From each Variable's `.gradient`, by default all ones, to each Parameter's."""
    with exact_or_error():
        solved, parameters = _last_solve(problem, "backward"), cvx.parameters_of(problem)
        gradients = {v.id: _given(v, "gradient", 1.0) for v in problem.variables()}
        found = solved.backward(gradients, {parameter.id for parameter in parameters})
    for parameter in parameters:
        own = np.zeros(parameter.size) + found.get(parameter.id, 0.0)
        parameter.gradient = own.reshape(parameter.shape, order="F")


def derivative(problem: cp.Problem) -> None:
    """From each Parameter's `.delta`, by default zero, to each Variable's."""
    with exact_or_error():
        solved, parameters = _last_solve(problem, "derivative"), cvx.parameters_of(problem)
        found = solved.forward({p.id: _given(p, "delta", 0.0) for p in parameters})
    for variable in problem.variables():
        variable.delta = found[variable.id]


@contextlib.contextmanager
def exact_or_error() -> Iterator[None]:
    try:
        yield
    except PerspectiveError as error:
        raise cp.SolverError(f"cvxpy-persp: no exact derivative: {error}.") from None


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
    if session.is_compiled_answer and (compiled := session.compiled):
        found = compiled.plan.check
        return Solved(compiled.read, session.values, found.x, found.y).tightened()
    read = ParametricProblem(
        problem, session.values, session.answer.primal_vars, session.is_relaxed
    )
    return Solved.afresh(read, session.values)


@dataclass(frozen=True, eq=False)
class Solved:
    """A checked answer, on the columns and lines of the parametric problem."""

    read: ParametricProblem
    values: Values
    x: Floats
    y: Floats

    @classmethod
    @np.errstate(all="ignore")
    def afresh(cls, read: ParametricProblem, values: Values) -> "Solved":
        """The solve that the user saw had other columns and lines, so it is done again."""
        return cls(read, values, *_answer(_program(read, _inputs(read, values)))).tightened()

    @np.errstate(all="ignore")
    def tightened(self) -> "Solved":
        """With the variables of atoms that have no weight where any weight would put them."""
        read, inputs = self.read, _inputs(self.read, self.values)
        if not read.floats(inputs).any():
            return self
        # The user's variables stay. So the user's rows need no limit, and count as costs.
        program = _program(read, inputs + read.floats(inputs))
        is_users = np.arange(program.rows.map.size) < read.users_rows
        is_limit = is_users & ~program.rows.is_equality
        costs = program.c + program.rows.map.adjoint(is_limit.astype(float), len(program.c))
        costs += program.ratio.d if program.ratio else 0.0
        own = np.flatnonzero(~is_users)
        rows = replace(program.rows, map=program.rows.map.taken(own), starts=())
        rows = replace(rows, is_equality=rows.is_equality[own])
        program = replace(program, c=costs, offset=0.0, rows=rows, ratio=None)
        program = program.with_fixed(read.users_columns, self.x)
        return replace(self, x=sensitivity.settled(program, *_answer(program)))

    def forward(self, changes: Values) -> dict[int, Any]:
        read, inputs = self.read, _inputs(self.read, self.values)
        change = np.zeros(len(inputs))
        for source in read.sources:
            if any(changes[parameter.id].any() for parameter in source.node.parameters()):
                change[source.place] = source.forward(self.values, changes)
        dx = sensitivity.forward(read.conditions, inputs, self.x, self.y, change)
        return {key: dense(shaped(dx, *layout)) for key, layout in read.unpacker.layouts.items()}

    def backward(self, gradients: dict[int, Any], wanted: set[int]) -> Values:
        """By id, column after column."""
        read, found = self.read, Values()
        of_x = read.in_columns({key: np.ravel(g, "F")[None] for key, g in gradients.items()}, 1)
        point = _inputs(read, self.values)[None], self.x, self.y[None]
        answers = sensitivity.Answers(*point, of_x, probe(read, wanted))
        sensitivity.backward(read.conditions, answers, np.zeros(1, np.int64))
        for source in read.sources:
            if source.holds_any(wanted):
                for key, own in source.backward(self.values, answers.found[source.place]).items():
                    found[key] = found.get(key, 0.0) + own
        return found


def _program(read: ParametricProblem, inputs: Floats) -> Program:
    return read.flat.program_at(read.flat.symbolic.monomials(inputs.clip(-VAST, VAST)))


def _answer(program: Program) -> tuple[Floats, Floats]:
    found = Solver().solve(program, Options(), Monitor())
    if found.x is None or found.multipliers is None:
        raise NumericalError(f"the continuous model is {found.status}, with no multipliers")
    return found.x, np.append(1.0, found.multipliers)


def _inputs(read: ParametricProblem, values: Values) -> Floats:
    inputs = np.empty(read.flat.symbolic.inputs)
    read.write_inputs(values, inputs)
    return inputs


def probe(read: ParametricProblem, wanted: set[int]) -> Floats:
    """A direction in which every input rises, since a weight or a cap of zero can only do that."""
    shares = np.zeros(read.flat.symbolic.inputs)
    for source in read.sources:
        shares[source.place] = source.holds_any(wanted)
    return np.asarray(shares * read.shapes_the_face * (1 + np.arange(len(shares)) * _GOLDEN % 1))
