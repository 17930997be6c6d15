"""Loops over runs of an array. Kernels have no slices, so a run is an array and an offset."""

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core.arrays import Floats


@kernel
def clear(values: Floats, count: int) -> None:
    for i in range(count):
        values[i] = 0.0


@kernel
def copy(target: Floats, target_at: int, source: Floats, source_at: int, count: int) -> None:
    for i in range(count):
        target[target_at + i] = source[source_at + i]


@kernel
def dot(left: Floats, left_at: int, right: Floats, right_at: int, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += left[left_at + i] * right[right_at + i]
    return total


@kernel
def add_multiple(
    target: Floats, target_at: int, factor: float, source: Floats, source_at: int, count: int
) -> None:
    for i in range(count):
        target[target_at + i] += factor * source[source_at + i]


@kernel
def largest(values: Floats, count: int) -> float:
    """The largest magnitude in the run."""
    best = 0.0
    for i in range(count):
        size = abs(values[i])
        if size > best:
            best = size
    return best
