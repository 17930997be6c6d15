"""Vectors of affine functions of a model's columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxpy_persp.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Affine:
    """matrix @ x + constant. The matrix omits the columns that were added after it was made."""

    matrix: Floats
    constant: Floats

    __array_ufunc__ = None  # so that `array @ affine` and `array * affine` come here

    @staticmethod
    def of(value: Any) -> "Affine":
        if isinstance(value, Affine):
            return value
        constant = np.atleast_1d(np.asarray(value, dtype=float))
        return Affine(np.zeros((len(constant), 0)), constant)

    @staticmethod
    def stack(parts: Any) -> "Affine":
        width = max(part.width for part in parts)
        matrix = np.vstack([part.padded(width) for part in parts])
        return Affine(matrix, np.concatenate([part.constant for part in parts]))

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    def padded(self, width: int) -> Floats:
        if width == self.width:
            return self.matrix
        matrix = np.zeros((len(self), width))
        matrix[:, : self.width] = self.matrix
        return matrix

    def at(self, point: Floats) -> Floats:
        return self.matrix @ point[: self.width] + self.constant

    def largest(self, lo: Floats, hi: Floats) -> Floats:
        """Of each entry, over a box."""
        corner = np.where(self.matrix > 0, hi[: self.width], lo[: self.width])
        return (self.matrix * np.where(self.matrix == 0, 0, corner)).sum(axis=1) + self.constant

    def sum(self) -> "Affine":
        return np.ones(len(self)) @ self

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, index: Any) -> "Affine":
        return Affine(np.atleast_2d(self.matrix[index]), np.atleast_1d(self.constant[index]))

    def __add__(self, other: Any) -> "Affine":
        other = Affine.of(other)
        width = max(self.width, other.width)
        return Affine(self.padded(width) + other.padded(width), self.constant + other.constant)

    __radd__ = __add__

    def __neg__(self) -> "Affine":
        return Affine(-self.matrix, -self.constant)

    def __sub__(self, other: Any) -> "Affine":
        return self + -Affine.of(other)

    def __rsub__(self, other: Any) -> "Affine":
        return -self + other

    def __rmul__(self, factors: Any) -> "Affine":
        return Affine(np.reshape(factors, (-1, 1)) * self.matrix, factors * self.constant)

    def __rmatmul__(self, matrix: Any) -> "Affine":
        matrix = np.atleast_2d(matrix)
        return Affine(matrix @ self.matrix, matrix @ self.constant)
