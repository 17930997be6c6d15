"""A compressed sparse matrix as kernels see it."""

from typing import Any

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints


class Compressed(Record):
    """The rows of a CSR matrix or the columns of a CSC one."""

    start: Ints
    index: Ints
    value: Floats

    def __init__(self, start: Any, index: Any, value: Any) -> None:
        super().__init__()
        self.start, self.index, self.value = start, index, value

    @classmethod
    def of(cls, matrix: Any) -> "Compressed":
        return cls(matrix.indptr, matrix.indices, matrix.data)


@kernel
def scatter(lines: Compressed, line: int, factor: float, target: Floats) -> None:
    """target += factor * line"""
    for at in range(lines.start[line], lines.start[line + 1]):
        target[lines.index[at]] += factor * lines.value[at]


@kernel
def gather(lines: Compressed, line: int, source: Floats) -> float:
    """The inner product of a line with a dense vector."""
    total = 0.0
    at, end = lines.start[line], lines.start[line + 1]
    while at < end:
        total += lines.value[at] * source[lines.index[at]]
        at += 1
    return total
