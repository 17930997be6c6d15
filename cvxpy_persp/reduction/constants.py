"""Subtrees with no variables, as floats in the shape that CVXPY gives the expression."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.linear_atoms import dense
from cvxpy_persp.reduction.quoting import quote


def as_constant(node: Any, value: Any) -> Any:
    """An array or a compressed sparse matrix of floats, in the node's shape."""
    if np.iscomplexobj(value):
        raise OutsideClassError(f"{quote(node)} is complex")
    if sp.issparse(value) and value.ndim == 2 and value.shape == node.shape:
        form = sp.csc_array if value.format == "csc" else sp.csr_array
        return form(value, dtype=float)
    array = dense(value)
    return array if array.shape == node.shape else array.reshape(node.shape, order="F")


def evaluate(atom: Any, arguments: list[Any]) -> Any:
    if not isinstance(atom, cvx.SPARSE_SAFE):
        arguments = [dense(argument) for argument in arguments]
    return as_constant(atom, atom.numeric(arguments))
