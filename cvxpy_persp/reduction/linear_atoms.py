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
from cvxpy_persp.reduction.definitions import Definitions

# Entries for each row, past which a sum is searched for repeats. Each diff would double them.
_CROWDED = 8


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


def apply_directly(definitions: Definitions, atom: Any, arguments: list[Any]) -> Affine:
    """The common atoms, with no help from CVXPY's canonicalisation."""
    if isinstance(atom, cvx.Add):
        added = total([spread(definitions, atom, at, a) for at, a in enumerate(arguments)])
        is_crowded = added.size > 1 and len(added.rows) > _CROWDED * added.size
        return added.tidied(drop_zeros=False) if is_crowded else added
    if isinstance(atom, cvx.Negate):
        return as_affine(arguments[0]).scaled(-1.0)
    if isinstance(atom, cp.real | cp.imag):  # whatever is read here is real
        return as_affine(arguments[0]).scaled(float(isinstance(atom, cp.real)))
    if isinstance(atom, cvx.ElementProduct | cvx.Divide):
        moving = 0 if isinstance(arguments[0], Affine) else 1
        weights = dense(arguments[1 - moving])
        if isinstance(atom, cvx.Divide):
            weights = 1 / weights
        flat = (
            weights.item() if weights.size == 1 else np.broadcast_to(weights, atom.shape).ravel("F")
        )
        return spread(definitions, atom, moving, arguments[moving]).scaled(flat)
    if isinstance(atom, cvx.MatrixProduct) and all(1 <= e.ndim <= 2 for e in atom.args):
        return _matrix_product(definitions, atom, *arguments)
    if isinstance(atom, cvx.MatrixProduct) and all(e.ndim for e in atom.args):
        return _stacked_products(definitions, atom, arguments)
    if isinstance(atom, cvx.Sum):
        summed = as_affine(arguments[0])
        if atom.axis is None:
            return summed.merged(np.zeros(summed.size, np.int64), 1)
        return summed.merged(reduction_targets(atom.args[0].shape, atom.axis), atom.size)
    if isinstance(atom, cvx.REARRANGEMENTS):
        return _rearrange(definitions, atom, arguments)
    if isinstance(atom, cp.cumsum) and atom.args[0].ndim:
        return _running_totals(definitions, atom, arguments[0])
    return apply_through_cvxpy(definitions, atom, arguments)


def apply_through_cvxpy(definitions: Definitions, atom: Any, arguments: list[Any]) -> Affine:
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
            terms.append(definitions.premultiplied(id(atom), argument, sp.csr_array(gradient.T)))
    return total(terms)


def spread(definitions: Definitions, atom: Any, at: int, argument: Any) -> Affine:
    """Broadcast an argument to the atom's shape."""
    value = as_affine(argument)
    if value.size == math.prod(atom.shape):
        return value
    sources = np.broadcast_to(numbering(atom.args[at].shape), atom.shape).ravel("F")
    return definitions.taken(id(atom), value, sources)


def _running_totals(definitions: Definitions, atom: Any, increments: Affine) -> Affine:
    places = numbering(atom.args[0].shape)
    places = places.ravel() if atom.axis is None else np.moveaxis(places, atom.axis, -1)
    order = places.ravel()  # one run after another
    totals = definitions.running_totals(id(atom), increments.taken(order), places.shape[-1])
    return totals if atom.axis is None else totals.taken(np.argsort(order))


def _matrix_product(definitions: Definitions, atom: Any, left: Any, right: Any) -> Affine:
    if isinstance(right, Affine):
        value, matrix = right, _as_matrix(left, (1, -1))
        if (copies := value.size // matrix.shape[1]) > 1:
            matrix = sp.kron(sp.eye_array(copies), matrix)
    else:
        value, matrix = left, _as_matrix(right, (-1, 1)).T
        if (copies := value.size // matrix.shape[1]) > 1:
            matrix = sp.kron(matrix, sp.eye_array(copies))
    return definitions.premultiplied(id(atom), value, matrix)


def _stacked_products(definitions: Definitions, atom: Any, arguments: list[Any]) -> Affine:
    """In more than two dimensions, where the gradient of CVXPY 1.8 crashes the process."""
    left, right = (numbering(e.shape) for e in atom.args)
    left, right = np.atleast_2d(left), right if right.ndim > 1 else right[:, None]
    pairs = np.broadcast_arrays(left[..., :, None, :], right.swapaxes(-1, -2)[..., None, :, :])
    rows = np.broadcast_to(numbering(pairs[0].shape[:-1])[..., None], pairs[0].shape)
    moving = 0 if isinstance(arguments[0], Affine) else 1
    weights = dense(arguments[1 - moving]).ravel("F")[pairs[1 - moving]]
    entries = weights.ravel(), (rows.ravel(), pairs[moving].ravel())
    matrix = sp.csr_array(entries, (atom.size, arguments[moving].size))
    return definitions.premultiplied(id(atom), arguments[moving], matrix)


def _as_matrix(value: Any, vector_shape: tuple[int, int]) -> Any:
    if sp.issparse(value) and value.ndim == 2:
        return value.astype(float, copy=False)
    array = dense(value)
    return array if array.ndim == 2 else array.reshape(vector_shape)


def _rearrange(definitions: Definitions, atom: Any, arguments: list[Any]) -> Affine:
    """Run the atom on the entries' numbers, counted from one, to see where each goes."""
    numbers, first = [], 1
    for argument in atom.args:
        numbers.append(numbering(argument.shape, first))
        first += numbers[-1].size
    sources = dense(atom.numeric(numbers)).ravel("F").astype(np.int64) - 1
    return definitions.taken(id(atom), stack([as_affine(a) for a in arguments]), sources)
