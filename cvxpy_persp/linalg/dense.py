"""Small dense systems, for kernels."""

import math

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.linalg.vectors import add_multiple, dot

_LEAST_PIVOT = 1e-14  # of its diagonal entry


@kernel
def solve(system: Floats, order: int, x: Floats) -> None:
    """Gaussian elimination on [A b], row after row, in place. x is 0 where A has no pivot."""
    width = order + 1
    for k in range(order):
        best = k
        for i in range(k + 1, order):
            if abs(system[i * width + k]) > abs(system[best * width + k]):
                best = i
        for j in range(k, width):
            held = system[k * width + j]
            system[k * width + j] = system[best * width + j]
            system[best * width + j] = held
        for i in range(k + 1, order):
            if system[i * width + k] != 0.0:
                factor = system[i * width + k] / system[k * width + k]
                for j in range(k, width):
                    system[i * width + j] -= factor * system[k * width + j]
    for k in range(order - 1, -1, -1):
        rest = system[k * width + order]
        for j in range(k + 1, order):
            rest -= system[k * width + j] * x[j]
        x[k] = rest / system[k * width + k] if system[k * width + k] != 0.0 else 0.0


@kernel
def add_outer_products(
    out: Floats, order: int, vectors: Floats, first: int, stride: int, count: int
) -> None:
    """The lower triangle of out += sum v v'. Four at a time, to spare the passes over `out`."""
    k = 0
    while k + 4 <= count:
        p, q = first + k * stride, first + (k + 1) * stride
        r, s = p + 2 * stride, q + 2 * stride
        for i in range(order):
            a, b, c, d = vectors[p + i], vectors[q + i], vectors[r + i], vectors[s + i]
            for j in range(i + 1):
                out[i * order + j] += (a * vectors[p + j] + b * vectors[q + j]) + (
                    c * vectors[r + j] + d * vectors[s + j]
                )
        k += 4
    for last in range(k, count):
        p = first + last * stride
        for i in range(order):
            add_multiple(out, i * order, vectors[p + i], vectors, p, i + 1)


@kernel
def inner_products(out: Floats, vectors: Floats, stride: int, count: int, length: int) -> None:
    """The lower triangle of the vectors' Gram matrix. Two by four at a time, to spare the loads."""
    for pair in range(0, count, 2):
        a, b = pair, min(pair + 1, count - 1)
        p, q, c = a * stride, b * stride, 0
        while c + 3 <= b:
            r, p0, p1, p2, p3, q0, q1, q2, q3 = c * stride, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
            for i in range(length):
                x, y, v0, v1 = (
                    vectors[p + i],
                    vectors[q + i],
                    vectors[r + i],
                    vectors[r + stride + i],
                )
                v2, v3 = vectors[r + 2 * stride + i], vectors[r + 3 * stride + i]
                p0, p1, p2, p3 = p0 + x * v0, p1 + x * v1, p2 + x * v2, p3 + x * v3
                q0, q1, q2, q3 = q0 + y * v0, q1 + y * v1, q2 + y * v2, q3 + y * v3
            at = a * count + c
            out[at], out[at + 1], out[at + 2], out[at + 3] = p0, p1, p2, p3
            at = b * count + c
            out[at], out[at + 1], out[at + 2], out[at + 3] = q0, q1, q2, q3
            c += 4
        for rest in range(c, b + 1):
            out[a * count + rest] = dot(vectors, p, vectors, rest * stride, length)
            out[b * count + rest] = dot(vectors, q, vectors, rest * stride, length)


@kernel
def factorise(a: Floats, order: int, columns: int) -> None:
    """The first columns of Cholesky's L, in place of a lower triangle that is stored by rows.

    A pivot that rounding has wiped out is kept just positive.
    """
    for j in range(columns):
        entry = a[j * order + j]
        pivot = max(entry - dot(a, j * order, a, j * order, j), _LEAST_PIVOT * entry)
        a[j * order + j] = math.sqrt(pivot)
        inverse = 1.0 / a[j * order + j]
        for i in range(j + 1, order):
            a[i * order + j] = (a[i * order + j] - dot(a, i * order, a, j * order, j)) * inverse


@kernel
def solve_lower(a: Floats, order: int, size: int, x: Floats) -> None:
    """x <- inv(L) x, for the leading block of this size."""
    for i in range(size):
        x[i] = (x[i] - dot(a, i * order, x, 0, i)) / a[i * order + i]


@kernel
def solve_upper(a: Floats, order: int, size: int, x: Floats) -> None:
    """x <- inv(L') x, likewise."""
    for i in range(size - 1, -1, -1):
        x[i] /= a[i * order + i]
        add_multiple(x, 0, -x[i], a, i * order, i)


@kernel
def factorise_with_swaps(a: Floats, order: int, swap: Ints) -> None:
    """LU with partial pivoting, in place and by columns, as LAPACK's getrf leaves it."""
    for k in range(order):
        at, best = k * order, k
        for i in range(k + 1, order):
            if abs(a[at + i]) > abs(a[at + best]):
                best = i
        swap[k] = best
        for j in range(order if best != k else 0):
            a[j * order + k], a[j * order + best] = a[j * order + best], a[j * order + k]
        inverse = 1.0 / a[at + k]
        for i in range(k + 1, order):
            a[at + i] *= inverse
        for j in range(k + 1, order):
            add_multiple(a, j * order + k + 1, -a[j * order + k], a, at + k + 1, order - k - 1)
