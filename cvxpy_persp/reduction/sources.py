"""The inputs of a symbolic program: Parameters, and functions of them that are not polynomials."""

import contextlib
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.reduction import constants
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.linear_atoms import dense

Values = dict[int, Any]  # of each Parameter, by its id

_ROUNDING = 1e-14  # of the highest eigenvalue. The least is raised to this, for a derivative
_INDEFINITE = 1e-12


class Transform(Enum):
    NONE, RECIPROCAL, ROOT, ROOT_OF_NEGATIVE = range(4)


@dataclass(frozen=True, eq=False)
class Source:
    """An expression with no variables. Its transformed entries are inputs, column after column."""

    node: Any
    transform: Transform
    place: slice

    @cached_property
    def is_parameter(self) -> bool:
        return self.transform is Transform.NONE and isinstance(self.node, cp.Parameter)

    def inputs(self, values: Values) -> Floats:
        """NaN where there is no value, so that the long way says why."""
        if self.is_parameter:
            return dense(values[self.node.id]).ravel("F")
        with np.errstate(all="ignore"), contextlib.suppress(Exception):  # atoms raise anything
            value = evaluate(self.node, values)
            if self.transform is Transform.RECIPROCAL:
                value = 1 / value
            elif self.transform is not Transform.NONE:
                roots, vectors = self._roots(value)
                value = (vectors * roots) @ vectors.T
            return np.ravel(value, "F")
        return np.full(self.node.size, np.nan)

    def forward(self, values: Values, changes: Values) -> Floats:
        """The change of the inputs."""
        moved = np.zeros(self.node.size)
        for key, jacobian in _jacobians(self.node, values).items():
            moved += jacobian @ np.ravel(changes[key], "F")
        return self._through_transform(values, moved)

    def backward(self, values: Values, gradient: Floats) -> Values:
        """The gradient in each Parameter under it, column after column."""
        if self.is_parameter:
            return {self.node.id: gradient}
        gradient = self._through_transform(values, gradient)
        return {key: own.T @ gradient for key, own in _jacobians(self.node, values).items()}

    def _roots(self, value: Floats) -> tuple[Floats, Floats]:
        """Of the eigenvalues, with the eigenvectors. NaN if one is negative."""
        matrix = np.atleast_2d(-value if self.transform is Transform.ROOT_OF_NEGATIVE else value)
        eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(matrix + matrix.T) / 2)
        top = eigenvalues[-1] + 0 * matrix.sum()
        least = _ROUNDING * top if eigenvalues[0] >= -_INDEFINITE * top else np.nan
        return np.sqrt(np.maximum(eigenvalues, least)), vectors

    def _through_transform(self, values: Values, change: Floats) -> Floats:
        """Each transform's derivative is its own adjoint. That of S^2 = Q is  S dS + dS S = dQ."""
        if self.transform is Transform.NONE:
            return change
        value = evaluate(self.node, values)
        if self.transform is Transform.RECIPROCAL:
            return np.asarray(-change / np.ravel(value, "F") ** 2)
        (roots, vectors), sign = self._roots(value), 1 if self.transform is Transform.ROOT else -1
        inner = vectors.T @ change.reshape(vectors.shape) @ vectors
        inner = sign * (inner + inner.T) / (2 * np.add.outer(roots, roots))
        return np.ravel(vectors @ inner @ vectors.T)


def evaluate(node: Any, values: Values) -> Floats:
    if isinstance(node, cvx.Leaf):
        return dense(values[node.id] if isinstance(node, cp.Parameter) else node.value)
    return dense(constants.evaluate(node, [evaluate(e, values) for e in node.args]))


def _jacobians(node: Any, values: Values) -> Values:
    """In each Parameter under the node, by the chain rule on CVXPY's own gradients."""
    if isinstance(node, cvx.Leaf):
        return {node.id: sp.eye_array(node.size)} if isinstance(node, cp.Parameter) else {}
    found: Values = {}
    gradients = cvx.gradients(node, [evaluate(e, values) for e in node.args])
    for argument, gradient in zip(node.args, gradients, strict=True):
        for key, inner in _jacobians(argument, values).items():
            if gradient is None:
                raise NotImplementedError(f"{node} has no gradient here")
            if not sp.issparse(gradient):
                gradient = np.reshape(gradient, (argument.size, node.size))
            own = sp.csr_array(gradient.T) @ inner
            found[key] = found[key] + own if key in found else own
    return found
