"""The dense factor R of the reduced Hessian Z'QZ = R'R, and its updates.

R is upper triangular and stored by rows. Only its last diagonal entry may be zero.
"""

import math

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.linalg.vectors import add_multiple, dot


class Cholesky(Record):
    size: int
    stride: int  # the largest size that fits
    data: Floats
    spike: Floats

    def __init__(self, stride: int) -> None:
        super().__init__()
        self.data = np.empty(0)
        self.reserve(stride)

    def reserve(self, stride: int) -> None:
        """Make room for this order, and keep the factor."""
        stride |= 1  # rows a power of two apart would share cache lines
        grown, size = np.empty((stride, stride)), self.size
        grown[:size, :size] = self.data.reshape(self.stride, self.stride)[:size, :size]
        self.data, self.stride, self.spike = grown, stride, np.empty(stride)


# Both solves take four rows at a time. One at a time, each would wait for the last one's stores.


@kernel
def solve_lower(r: Cholesky, vector: Floats, first: int) -> None:
    """vector <- inv(R') vector, for a vector that is zero before `first`."""
    data, i = r.data, first
    while i + 4 <= r.size:
        p = i * r.stride + i
        q, s, t = p + r.stride, p + 2 * r.stride, p + 3 * r.stride
        a = vector[i] * (1 / data[p])
        b = (vector[i + 1] - a * data[p + 1]) * (1 / data[q + 1])
        c = (vector[i + 2] - a * data[p + 2] - b * data[q + 2]) * (1 / data[s + 2])
        d = (vector[i + 3] - a * data[p + 3] - b * data[q + 3] - c * data[s + 3]) * (
            1 / data[t + 3]
        )
        vector[i], vector[i + 1], vector[i + 2], vector[i + 3] = a, b, c, d
        for j in range(4, r.size - i if a != 0 or b != 0 or c != 0 or d != 0 else 0):
            vector[i + j] -= a * data[p + j] + b * data[q + j] + c * data[s + j] + d * data[t + j]
        i += 4
    while i < r.size:
        p = i * r.stride + i
        vector[i] /= data[p]
        add_multiple(vector, i + 1, -vector[i], data, p + 1, r.size - i - 1)
        i += 1


@kernel
def solve_upper(r: Cholesky, vector: Floats, size: int) -> None:
    """vector <- inv(R) vector, on the leading block of this size."""
    data, i = r.data, size
    while i & 3:
        i -= 1
        p = i * r.stride + i
        vector[i] = (vector[i] - dot(data, p + 1, vector, i + 1, size - i - 1)) / data[p]
    while i > 0:
        i -= 4
        p = i * r.stride + i
        q, s, t = p + r.stride, p + 2 * r.stride, p + 3 * r.stride
        a, b, c, d = vector[i], vector[i + 1], vector[i + 2], vector[i + 3]
        for j in range(4, size - i):
            a -= data[p + j] * vector[i + j]
            b -= data[q + j] * vector[i + j]
            c -= data[s + j] * vector[i + j]
            d -= data[t + j] * vector[i + j]
        d *= 1 / data[t + 3]
        c = (c - d * data[s + 3]) * (1 / data[s + 2])
        b = (b - d * data[q + 3] - c * data[q + 2]) * (1 / data[q + 1])
        a = (a - d * data[p + 3] - c * data[p + 2] - b * data[p + 1]) * (1 / data[p])
        vector[i], vector[i + 1], vector[i + 2], vector[i + 3] = a, b, c, d


@kernel
def append(r: Cholesky, column: Floats, diagonal: float) -> None:
    for i in range(r.size):
        r.data[i * r.stride + r.size] = column[i]
    r.size += 1
    set_last_diagonal(r, diagonal)


@kernel
def set_last_diagonal(r: Cholesky, diagonal: float) -> None:
    r.data[(r.size - 1) * (r.stride + 1)] = diagonal


@kernel
def is_singular(r: Cholesky) -> bool:
    return r.size > 0 and r.data[(r.size - 1) * (r.stride + 1)] == 0.0


@kernel
def flattest_direction(r: Cholesky, out: Floats) -> None:
    """The vector with last entry 1 that R shortens most: its null vector, if R is singular."""
    last = r.size - 1
    for i in range(last):
        out[i] = -r.data[i * r.stride + last]
    solve_upper(r, out, last)
    out[last] = 1.0


@kernel
def delete(r: Cholesky, column: int) -> None:
    r.size -= 1
    data = r.data
    for i in range(r.size + 1):
        for at in range(i * r.stride + max(column, i - 1), i * r.stride + r.size):
            data[at] = data[at + 1]
    _triangulate(r, column, r.size)


@kernel
def eliminate(r: Cholesky, column: int, ratios: Floats) -> None:
    """Subtract ratios[j] times this column from each column j, then delete it."""
    data, spike = r.data, r.spike
    for i in range(column + 1):
        spike[i] = data[i * r.stride + column]
    # Rotate the column onto the first row, where the subtraction keeps R Hessenberg.
    for i in range(column - 1, -1, -1):
        data[(i + 1) * r.stride + i] = 0.0
        spike[i] = _rotate(r, i, spike[i], spike[i + 1])
    add_multiple(data, 0, -spike[0], ratios, 0, r.size)
    _triangulate(r, 0, column)
    delete(r, column)


@kernel
def _triangulate(r: Cholesky, first: int, end: int) -> None:
    for i in range(first, end):
        diagonal = i * r.stride + i
        _rotate(r, i, r.data[diagonal], r.data[diagonal + r.stride])


@kernel
def _rotate(r: Cholesky, i: int, top: float, bottom: float) -> float:
    """Apply to rows i and i + 1 the rotation that takes (top, bottom) to (result, 0)."""
    if bottom == 0.0:
        return top
    radius = math.sqrt(top * top + bottom * bottom)
    cosine, sine = top / radius, bottom / radius
    data, upper, lower = r.data, i * r.stride, (i + 1) * r.stride
    for j in range(i, r.size):
        above, below = data[upper + j], data[lower + j]
        data[upper + j] = cosine * above + sine * below
        data[lower + j] = cosine * below - sine * above
    return radius
