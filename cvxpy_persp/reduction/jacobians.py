"""An expression in Parameters alone: its value, and its Jacobian in each, at given values."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core.arrays import Floats, peak
from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.reduction import constants
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.linear_atoms import dense, numbering
from cvxpy_persp.reduction.quoting import quote

Values = dict[int, Any]  # of each Parameter, by its id

_STEP = 1e-6  # relative
_NUDGE = 1e-100


def evaluate(node: Any, values: Values, known: dict[int, Floats] | None = None) -> Floats:
    """A recurrence such as  e + r * e  uses each node twice, so values are `known` by identity."""
    if isinstance(node, cvx.Leaf):
        return dense(values[node.id] if isinstance(node, cp.Parameter) else node.value)
    known = {} if known is None else known
    if id(node) not in known:
        arguments = [evaluate(e, values, known) for e in node.args]
        known[id(node)] = dense(constants.evaluate(node, arguments))
    return known[id(node)]


@np.errstate(all="ignore")
def checked_jacobians(node: Any, values: Values, changes: Values | None = None) -> Values:
    """Some of CVXPY's gradients raise, and some are wrong. So a difference must bear them out.

    At a kink at zero they are those of the side that the changes take, or else of a rise.
    """
    try:
        found, rng = _jacobians(node, values), np.random.default_rng(0)
        here = {key: dense(values[key]) for key in found}
        if not all(own.all() for own in here.values()):
            for key, own in here.items():
                here[key] = np.where(own == 0, _NUDGE * (changes[key] if changes else 1.0), own)
            found = _jacobians(node, values | here)
        steps = {key: _STEP * own * rng.uniform(0.5, 1, own.shape) for key, own in here.items()}
        ahead = evaluate(node, values | {key: here[key] + steps[key] for key in here})
        behind = evaluate(node, values | {key: here[key] - steps[key] for key in here})
        change = np.sum([found[key] @ np.ravel(own, "F") for key, own in steps.items()], axis=0)
        error = peak(np.ravel(ahead - behind, "F") / 2 - change)
    except Exception as reason:
        raise PerspectiveError(f"{quote(node)} has no gradient here") from reason
    if not error <= _STEP * (_STEP * peak(ahead) + 1e3 * peak(change)):
        raise PerspectiveError(f"CVXPY's gradient of {quote(node)} is wrong")
    return found


def _jacobians(node: Any, values: Values) -> Values:
    """In each Parameter under the node, by the chain rule."""
    if isinstance(node, cvx.Leaf):
        return {node.id: sp.eye_array(node.size)} if isinstance(node, cp.Parameter) else {}
    found: Values = {}
    arguments = [evaluate(e, values) for e in node.args]
    for k, argument in enumerate(node.args):
        if inner := _jacobians(argument, values):
            outer = _in_argument(node, arguments, k)
            for key, own in inner.items():
                found[key] = found[key] + outer @ own if key in found else outer @ own
    return found


def _in_argument(atom: Any, arguments: list[Floats], k: int) -> Any:
    """CVXPY's own gradient of a quotient, a kron or a convolution can crash the process."""
    size, shape = arguments[k].size, arguments[k].shape
    if isinstance(atom, cvx.Divide | cp.broadcast_to):
        slope: Any = 1.0
        if isinstance(atom, cvx.Divide):
            slope = -arguments[0] / arguments[1] ** 2 if k else 1 / arguments[1]
        entries = np.arange(size).reshape(shape, order="F")
        slopes, columns = (np.broadcast_to(a, atom.shape).ravel("F") for a in (slope, entries))
        return sp.csr_array((slopes, (np.arange(atom.size), columns)), (atom.size, size))
    if isinstance(atom, cp.kron | cp.conv | cp.convolve):  # linear in each argument
        units = (np.eye(1, size, j).reshape(shape, order="F") for j in range(size))
        images = (constants.evaluate(atom, [*arguments[:k], e, *arguments[k + 1 :]]) for e in units)
        return sp.vstack([sp.csr_array(image.ravel("F")[None]) for image in images]).T
    if isinstance(atom, cp.cummax | cp.cumprod):
        return _of_running(atom, arguments[0])
    gradient = cvx.gradient(atom, arguments, k)
    if gradient is None:
        raise NotImplementedError(f"{atom} has no gradient here")
    return sp.csr_array(
        gradient if sp.issparse(gradient) else np.reshape(gradient, (size, atom.size))
    ).T


def _of_running(atom: Any, values: Floats) -> Any:
    """A running maximum follows its leader. A product has the slope of its other factors."""
    places = numbering(values.shape)
    places = places.ravel() if atom.axis is None else np.moveaxis(places, atom.axis, -1)
    jacobian, flat = sp.lil_array((values.size, values.size)), values.ravel("F")
    for run in places.reshape(-1, places.shape[-1]):
        own, count = flat[run], len(run)
        if isinstance(atom, cp.cummax):
            slopes = np.eye(count)[[own[: k + 1].argmax() for k in range(count)]]
        else:
            slopes = np.tril(np.where(np.eye(count), 1.0, own[:, None]).cumprod(axis=0))
        jacobian[np.ix_(np.arange(count) if atom.axis is None else run, run)] = slopes
    return jacobian.tocsr()
