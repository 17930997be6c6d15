"""From a checked answer to its exact derivatives, or else to an error."""

import numpy as np

from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.flat import Flat
from cvxpy_persp.core.program import Program
from cvxpy_persp.core.symbolic import Symbolic
from cvxpy_persp.core.tolerances import OPTIMAL, ROUNDING
from cvxpy_persp.linalg.ldl.factor import factorise_alone
from cvxpy_persp.sensitivity import expansion, face, irregular, singular, system
from cvxpy_persp.sensitivity.conditions import ZERO, Conditions

_BOLD_ROUNDS = 20  # after these the face changes in one place at a time, which does not cycle
_PLAIN_STEPS = 4


class Answers(Record):
    """One row of each array for each instance."""

    inputs: Floats
    x: Floats
    y: Floats
    lines: int
    gradients: Floats  # in x
    found: Floats  # in the inputs
    is_done: Ints
    # Where the two sides differ, a gradient is that of the side to which these shares of the
    # inputs lead. They are zero where the side cannot matter.
    probe: Floats

    def __init__(self, inputs: Floats, x: Floats, y: Floats, gradients: Floats, probe: Floats):
        super().__init__()
        self.inputs, self.x, self.y, self.lines = inputs, x, y, y.shape[1]
        self.gradients, self.found, self.probe = gradients, np.zeros(inputs.shape), probe
        self.is_done = np.zeros(len(inputs), np.int64)


@np.errstate(all="ignore")
def settled(program: Program, x: Floats, y: Floats) -> Floats:
    """A checked answer's point, on its face to all digits."""
    s = Conditions(Flat(Symbolic.of(program)))
    face.load(s, 0, np.zeros(0), x, y, len(y))
    _settle(s)
    return s.x[: s.n]


@np.errstate(all="ignore")
def forward(s: Conditions, inputs: Floats, x: Floats, y: Floats, changes: Floats) -> Floats:
    """The change of x. Where the two sides differ, it is that of the side that the changes take."""
    face.load(s, 0, inputs, x, y, len(y))
    _settle(s)
    irregular.check_point(s)
    s.changes[1 : 1 + s.inputs] = changes
    if _follow(s) is not None:
        raise NumericalError("in this direction the solution jumps, or there is none")
    return np.asarray((s.unit * s.solution)[: s.n])


@np.errstate(all="ignore")
def backward(s: Conditions, a: Answers, instances: Ints) -> None:
    if s.factor.is_small:
        _backward_plainly(s, a, instances, len(instances))
    for k in instances[a.is_done[instances] == 0].tolist():
        face.load(s, k, a.inputs, a.x, a.y, a.lines)
        _settle(s)
        irregular.check_point(s)
        # If the probe leads to no solution, the other side may.
        if _set_probe(s, a) and (null := _follow(s)) is not None and singular.drop_rows(s, -null):
            _settle(s)
        system.write_gradient(s, k, a.gradients)
        _solve(s)
        system.pull_back(s, k, a.found)


def _solve(s: Conditions) -> Floats | None:
    return None if system.solve(s, 0.0) else singular.solve(s, 0.0)


def _rounds(s: Conditions) -> list[int]:
    """For each, in how many places the face may change."""
    return [s.size] * _BOLD_ROUNDS + [1] * (_BOLD_ROUNDS + s.first_body)


def _settle(s: Conditions) -> None:
    """Newton's method, until the point is on its face to all digits. Leaves K factorised."""
    has_stopped = False
    for most in _rounds(s):
        is_settled = system.linearise(s) or has_stopped
        s.factor.factorise()
        if is_settled:
            return
        # What the check has let pass is no reason to move along a null vector.
        null = None if system.solve(s, ROUNDING) else singular.solve(s, OPTIMAL)
        if null is not None and _pivot(s, null):
            continue
        length = system.step(s)
        has_stopped = not face.correct(s, most) and length <= ZERO
    raise NumericalError("the solution's face could not be identified")


def _pivot(s: Conditions, null: Floats) -> bool:
    return singular.drop_rows(s, null) or singular.add_row(s, null)


def _follow(s: Conditions) -> Floats | None:
    """Onto the face that the changes lead to. Returns a null vector that nothing stops."""
    for most in _rounds(s):
        system.write_change(s)
        irregular.check_change(s, null := _solve(s))
        if null is not None and _pivot(s, null):
            face.correct(s, most)
        elif not face.take_sides(s, most):
            return null
        _settle(s)
    raise NumericalError("the solution's face could not be followed")


@entry
def _set_probe(s: Conditions, a: Answers) -> bool:
    is_needed = False
    for i in range(s.inputs):
        size = abs(s.monomials[1 + i])
        s.changes[1 + i] = a.probe[i] * (size if size > 0.0 else 1.0)
        is_needed = is_needed or a.probe[i] != 0.0
    return is_needed


@entry
def _backward_plainly(s: Conditions, a: Answers, instances: Ints, count: int) -> None:
    """With no Python between instances. It leaves those whose face must change."""
    for at in range(count):
        k = instances[at]
        face.load(s, k, a.inputs, a.x, a.y, a.lines)
        is_plain = _settles_plainly(s) and expansion.list_irregular(s, s.irregular) == 0
        if is_plain and _set_probe(s, a):
            system.write_change(s)
            is_plain = system.solve(s, 0.0) and not face.take_sides(s, 1)
        system.write_gradient(s, k, a.gradients)
        if is_plain and system.solve(s, 0.0):
            system.pull_back(s, k, a.found)
            a.is_done[k] = 1


@kernel
def _settles_plainly(s: Conditions) -> bool:
    for _ in range(_PLAIN_STEPS):
        is_settled = system.linearise(s)
        factorise_alone(s.factor)
        if is_settled or not system.solve(s, ROUNDING):
            return is_settled
        system.step(s)
        face.correct(s, s.size)
    return False
