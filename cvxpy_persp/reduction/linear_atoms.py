"""Affine atoms applied to evaluated arguments, each an Affine or a constant array."""

import functools
import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.affine import Affine, stack, total
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.reduction import cvxpy_internals as cvx


def dense(value: Any) -> Floats:
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)


def as_affine(value: Any) -> Affine:
    return value if isinstance(value, Affine) else Affine.constant(dense(value).ravel("F"))


@functools.lru_cache(maxsize=16)
def numbering(shape: tuple[int, ...], first: int = 0) -> Ints:
    """The place of each entry in column-major order."""
    return np.arange(first, first + math.prod(shape)).reshape(shape, order="F")


def reduction_targets(shape: tuple[int, ...], axis: Any) -> Ints:
    """For each entry, the entry of the result that a reduction along the axis sends it to."""
    kept = np.broadcast_to(0, shape).sum(axis=axis, keepdims=True).shape
    return np.broadcast_to(numbering(kept), shape).ravel("F")


def apply_directly(atom: Any, arguments: list[Any]) -> Affine:
    """The common atoms, with no help from CVXPY's canonicalisation."""
    if isinstance(atom, cvx.Add):
        return total(
            [spread(as_affine(a), e, atom) for a, e in zip(arguments, atom.args, strict=True)]
        )
    if isinstance(atom, cvx.Negate):
        return as_affine(arguments[0]).scaled(-1.0)
    if isinstance(atom, cvx.ElementProduct | cvx.Divide):
        moving = 0 if isinstance(arguments[0], Affine) else 1
        weights = dense(arguments[1 - moving])
        if isinstance(atom, cvx.Divide):
            weights = 1 / weights
        flat = (
            weights.item() if weights.size == 1 else np.broadcast_to(weights, atom.shape).ravel("F")
        )
        return spread(arguments[moving], atom.args[moving], atom).scaled(flat)
    if isinstance(atom, cvx.MatrixProduct) and all(1 <= e.ndim <= 2 for e in atom.args):
        return _matrix_product(atom, *arguments)
    if isinstance(atom, cvx.Sum):
        summed = as_affine(arguments[0])
        if atom.axis is None:
            return summed.merged(np.zeros(summed.size, np.int64), 1)
        return summed.merged(reduction_targets(atom.args[0].shape, atom.axis), atom.size)
    if isinstance(atom, cvx.REARRANGEMENTS):
        return _rearrange(atom, arguments)
    return apply_through_cvxpy(atom, arguments)


def apply_through_cvxpy(atom: Any, arguments: list[Any]) -> Affine:
    """Any affine atom: CVXPY canonicalises it alone, on stand-ins for its arguments."""
    stand_ins = [
        cp.Variable(e.shape, value=np.zeros(e.shape)) if isinstance(a, Affine) else cp.Constant(a)
        for a, e in zip(arguments, atom.args, strict=True)
    ]
    alone = cvx.with_arguments(atom, stand_ins)
    terms, gradients = [as_affine(alone.value)], alone.grad
    for argument, stand_in in zip(arguments, stand_ins, strict=True):
        if isinstance(argument, Affine):
            gradient = gradients[stand_in]
            if not sp.issparse(gradient):
                gradient = np.reshape(gradient, (argument.size, atom.size))
            terms.append(argument.premultiplied(sp.csr_array(gradient.T)))
    return total(terms)


def spread(value: Affine, argument: Any, atom: Any) -> Affine:
    """Broadcast an argument to the atom's shape."""
    if value.size == math.prod(atom.shape):
        return value
    return value.taken(np.broadcast_to(numbering(argument.shape), atom.shape).ravel("F"))


def _matrix_product(atom: Any, left: Any, right: Any) -> Affine:
    if isinstance(right, Affine):
        matrix = _as_matrix(left, (1, -1))
        copies = right.size // matrix.shape[1]
        return right.premultiplied(matrix if copies == 1 else sp.kron(sp.eye_array(copies), matrix))
    matrix = _as_matrix(right, (-1, 1)).T
    copies = left.size // matrix.shape[1]
    product: Affine = left.premultiplied(
        matrix if copies == 1 else sp.kron(matrix, sp.eye_array(copies))
    )
    return product


def _as_matrix(value: Any, vector_shape: tuple[int, int]) -> Any:
    if sp.issparse(value) and value.ndim == 2:
        return value.astype(float, copy=False)
    array = dense(value)
    return array if array.ndim == 2 else array.reshape(vector_shape)


def _rearrange(atom: Any, arguments: list[Any]) -> Affine:
    """Run the atom on the entries' numbers, counted from one, to see where each goes."""
    numbers, first = [], 1
    for argument in atom.args:
        numbers.append(numbering(argument.shape, first))
        first += numbers[-1].size
    sources = dense(atom.numeric(numbers)).ravel("F").astype(np.int64) - 1
    return stack([as_affine(argument) for argument in arguments]).taken(sources)
