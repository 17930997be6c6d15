"""The inputs of a symbolic program: Parameters, and functions of them that are not polynomials."""

import contextlib
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.reduction.jacobians import Values, checked_jacobians, evaluate
from cvxpy_persp.reduction.linear_atoms import dense

_ROUNDING = 1e-14  # of the highest eigenvalue. The least is raised to this, for a derivative
_INDEFINITE = 1e-12


class Transform(Enum):
    NONE, RECIPROCAL, ROOT, ROOT_OF_NEGATIVE = range(4)


ROOTS = Transform.ROOT, Transform.ROOT_OF_NEGATIVE


@dataclass(frozen=True, eq=False)
class Source:
    """An expression with no variables. Its transformed entries are inputs, column after column."""

    node: Any
    transform: Transform
    place: slice

    @cached_property
    def is_parameter(self) -> bool:
        return self.transform is Transform.NONE and isinstance(self.node, cp.Parameter)

    def holds_any(self, ids: set[int]) -> bool:
        return any(parameter.id in ids for parameter in self.node.parameters())

    def inputs(self, values: Values) -> Floats:
        """NaN where there is no value, so that the long way says why."""
        if self.is_parameter:
            return dense(values[self.node.id]).ravel("F")
        with np.errstate(all="ignore"), contextlib.suppress(Exception):  # atoms raise anything
            value = evaluate(self.node, values)
            if self.transform is Transform.RECIPROCAL:
                value = 1 / value
            elif self.transform is not Transform.NONE:
                roots, vectors, scale = self._roots(value)
                value = (vectors * roots) @ vectors.T * scale
            return np.ravel(value, "F")
        return np.full(self.node.size, np.nan)

    def forward(self, values: Values, changes: Values) -> Floats:
        """The change of the inputs."""
        if self.is_parameter:
            return np.ravel(changes[self.node.id], "F")
        moved = np.zeros(self.node.size)
        for key, jacobian in checked_jacobians(self.node, values, changes).items():
            moved += jacobian @ np.ravel(changes[key], "F")
        return self._through_transform(values, moved, is_forward=True)

    def backward(self, values: Values, gradient: Floats) -> Values:
        """The gradient in each Parameter under it, column after column."""
        if self.is_parameter:
            return {self.node.id: gradient}
        gradient = self._through_transform(values, gradient, is_forward=False)
        return {key: own.T @ gradient for key, own in checked_jacobians(self.node, values).items()}

    def _roots(self, value: Floats) -> tuple[Floats, Floats, Floats]:
        """Q = D C D, where C has a unit diagonal, and its factor is root(C) D.

        Returns the roots of C's eigenvalues, which are NaN if one is negative, its vectors, and D.
        """
        matrix = np.atleast_2d(-value if self.transform is Transform.ROOT_OF_NEGATIVE else value)
        scale = np.sqrt(np.abs(matrix.diagonal()))
        scale[scale == 0] = scale[scale > 0].min(initial=1.0) * _ROUNDING
        matrix = (matrix + matrix.T) / np.outer(2 * scale, scale)
        eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(matrix))
        top = max(eigenvalues[-1], 1.0) + 0 * matrix.sum()
        least = _ROUNDING * top if eigenvalues[0] >= -_INDEFINITE * top else np.nan
        return np.sqrt(np.maximum(eigenvalues, least)), vectors, scale

    def _through_transform(self, values: Values, change: Floats, is_forward: bool) -> Floats:
        """The derivative of S^2 = C is  S dS + dS S = dC,  which is its own adjoint. D is held."""
        if self.transform is Transform.NONE:
            return change
        value = evaluate(self.node, values)
        if self.transform is Transform.RECIPROCAL:
            return np.asarray(-change / np.ravel(value, "F") ** 2)
        roots, vectors, scale = self._roots(value)
        sign = 1 if self.transform is Transform.ROOT else -1
        to_c = 1 / np.outer(scale, scale)
        first, last = (to_c, scale) if is_forward else (scale, to_c)
        inner = vectors.T @ (change.reshape(vectors.shape, order="F") * first) @ vectors
        inner = sign * (inner + inner.T) / (2 * np.add.outer(roots, roots))
        return np.ravel(vectors @ inner @ vectors.T * last, "F")
