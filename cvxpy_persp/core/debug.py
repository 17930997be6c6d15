"""A known optimum, carried through a solve to name the first step that loses it. For tests.

with debug.watching({x: best_x, z: best_z}) as watch:
    prob.solve(method="perspective")
assert watch.lost is None
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from cvxpy_persp.core.arrays import Floats

TOLERANCE = 1e-6  # relative. The solution comes from another solver, and is not exact


@dataclass(eq=False)
class Watch:
    """Points have NaN for the columns that the solution says nothing about."""

    solution: dict[Any, Any]  # the value of each of the user's variables
    lost: str | None = None  # the first step that lost it
    second_solves: int = 0  # that the check asked for
    in_program: Floats | None = None
    in_model: Floats | None = None  # the presolved one
    value: float = float("nan")  # to be minimised, with the offset
    tolerance: float = 0.0  # on that value

    def blame(self, step: str) -> None:
        self.lost = self.lost or step


_watch: ContextVar[Watch | None] = ContextVar("watch", default=None)


def current() -> Watch | None:
    return _watch.get()


@contextmanager
def watching(solution: dict[Any, Any], value: float = float("nan")) -> Iterator[Watch]:
    """The `value` serves where the objective has variables that the user's model does not."""
    token = _watch.set(watch := Watch(solution, value=value))
    try:
        yield watch
    finally:
        _watch.reset(token)


@contextmanager
def suspended() -> Iterator[None]:
    """Around work on another model, such as one with its integers fixed."""
    token = _watch.set(None)
    try:
        yield
    finally:
        _watch.reset(token)


def enter_model(restrict: Callable[[Floats], Floats]) -> None:
    """`restrict` takes a point of the program to one of the presolved model."""
    if (watch := current()) and watch.in_program is not None:
        watch.in_model = restrict(watch.in_program)


def rearrange(equivalent: Callable[[Floats], Floats]) -> None:
    """For a step that keeps only one of several points that are equally good."""
    if (watch := current()) and watch.in_model is not None:
        watch.in_model = equivalent(watch.in_model)


def count_second_solve() -> None:
    if watch := current():
        watch.second_solves += 1
