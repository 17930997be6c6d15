"""Expressions and constraints as messages show them: as near as can be to what the user wrote."""

import numbers
from enum import IntEnum
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.reduction import cvxpy_internals as cvx

_DEPTH = 6
_WIDTH = 160
_LISTED = 6  # arguments, terms or indices

# The functions that make these classes. Any other class has its function's name.
_FUNCTIONS = {
    "Concatenate": "concatenate",
    "diag_mat": "diag",
    "diag_vec": "diag",
    "GeoMean": "geo_mean",
    "Hstack": "hstack",
    "HuberAtom": "huber",
    "HuberPerspectiveAtom": "huber",
    "MatrixFrac": "matrix_frac",
    "PartialProblem": "partial_optimize",
    "PerspectiveAtom": "perspective",
    "Pnorm": "norm",
    "Power": "power",
    "Prod": "prod",
    "QuadForm": "quad_form",
    "Sum": "sum",
    "SuppFuncAtom": "suppfunc",
    "Trace": "trace",
    "Vstack": "vstack",
}
_TAKE_A_LIST = ("concatenate", "hstack", "indicator", "vstack")
# (function, last argument) that has a name of its own.
_SHORTHANDS = {
    ("maximum", "0"): "pos",
    ("norm", "2"): "norm",
    ("power", "0.5"): "sqrt",
    ("power", "2"): "square",
    ("quad_over_lin", "1"): "sum_squares",
}
_AGAINST_ZERO = {"NonNeg": ">=", "NonPos": "<=", "PSD": ">>", "Zero": "=="}


class _Binding(IntEnum):
    SUM = 0
    PRODUCT = 1
    CALL = 2


def quote(node: Any) -> str:
    """Short, and on one line. What the user has labelled goes by its label."""
    if label := getattr(node, "label", None):
        return f'"{label}"'
    try:
        text = _show(node, _DEPTH)
    except Exception:  # a user's own class; the message that needs this must still be given
        text = f"{type(node).__name__}(...)"
    return f"`{text if len(text) <= _WIDTH else text[: _WIDTH - 3] + '...'}`"


def _show(node: Any, depth: int, context: _Binding = _Binding.SUM) -> str:
    node = _unwrapped(node)
    if isinstance(node, cp.Constant):
        return cvx.given_name(node) or _data(node.value)
    if isinstance(node, cvx.Leaf):
        return str(node.name())
    if depth == 0:
        return "..."
    text, binding = _operator(node, depth - 1) or (_call(node, depth - 1), _Binding.CALL)
    return f"({text})" if binding < context else text


def _unwrapped(node: Any) -> Any:
    while isinstance(node, (*cvx.SILENT, cvx.StandIn)):
        node = node.original if isinstance(node, cvx.StandIn) else node.args[0]
    return node


def _operator(node: Any, depth: int) -> tuple[str, _Binding] | None:
    def operand(at: int, context: _Binding = _Binding.SUM) -> str:
        return _show(node.args[at], depth, context)

    if isinstance(node, cvx.Add):
        terms = _listed([operand(at) for at in range(min(len(node.args), _LISTED + 1))])
        signed = (f" - {term[1:]}" if term[0] == "-" else f" + {term}" for term in terms[1:])
        return terms[0] + "".join(signed), _Binding.SUM
    if isinstance(node, cvx.Negate):
        inner = node.args[0]
        if isinstance(inner, cp.minimum) and [_show(e, 0) for e in inner.args[1:]] == ["0"]:
            return f"neg({_show(inner.args[0], depth)})", _Binding.CALL
        return "-" + operand(0, _Binding.PRODUCT), _Binding.PRODUCT
    if isinstance(node, cvx.ElementProduct) and all(_unwrapped(e).size > 1 for e in node.args):
        return None
    if isinstance(node, cvx.MatrixProduct | cvx.Divide):
        is_scaling = isinstance(node, cvx.ElementProduct)
        symbol = "/" if isinstance(node, cvx.Divide) else "*" if is_scaling else "@"
        left, right = operand(0, _Binding.PRODUCT), operand(1, _Binding.CALL)
        return f"{left} {symbol} {right}", _Binding.PRODUCT
    if isinstance(node, cvx.SELECTIONS):
        key = ", ".join(map(_subscript, cvx.written_key(node)))
        return f"{operand(0, _Binding.CALL)}[{key}]", _Binding.CALL
    if isinstance(node, cvx.Transpose) and node.ndim <= 2:
        return operand(0, _Binding.CALL) + ".T", _Binding.CALL
    if isinstance(node, cvx.Equality):
        return f"{operand(0)} == {operand(1)}", _Binding.SUM
    if isinstance(node, cvx.Inequality):  # CVXPY keeps x >= 0 as 0 <= x
        if isinstance(_unwrapped(node.args[0]), cp.Constant | cp.Parameter):
            return f"{operand(1)} >= {operand(0)}", _Binding.SUM
        return f"{operand(0)} <= {operand(1)}", _Binding.SUM
    if symbol := _AGAINST_ZERO.get(type(node).__name__, ""):
        return f"{operand(0).removesuffix(' - 0')} {symbol} 0", _Binding.SUM
    return None


def _call(node: Any, depth: int) -> str:
    name = type(node).__name__.removesuffix("Approx")
    name, first = _FUNCTIONS.get(name, name), node.args[0]
    if isinstance(first, cp.Problem):
        return f"{name}({_show(first.objective, depth)}, ...)"
    if name == "norm" and node.p == 2 and isinstance(first, cvx.Reshape) and first.ndim == 1:
        if first.args[0].ndim == 2:
            return f'norm({_show(first.args[0], depth)}, "fro")'
    given = [node.f, first] if name == "perspective" else node.args[: _LISTED + 1]
    arguments = _listed([_show(e, depth) for e in given])
    if name in _TAKE_A_LIST:
        arguments = [f"[{', '.join(arguments)}]"]
    elif name in ("norm", "power"):
        arguments.append(_setting(node.p))
    elif name == "sum_largest" or (name == "diag" and node.k):
        arguments.append(_setting(node.k))
    elif name == "huber":
        arguments.insert(1, _setting(node.M))
    elif name == "reshape":
        arguments.append(str(tuple(map(int, node.shape))))
    if len(arguments) == 2 and (name, arguments[1]) in _SHORTHANDS:
        name = _SHORTHANDS[name, arguments.pop()]
    if isinstance(node, cvx.Atom) and getattr(node, "axis", None) is not None and first.ndim > 1:
        arguments.append(f"axis={_subscript(node.axis)}")
    return f"{name}({', '.join(arguments)})"


def _listed(items: list[str]) -> list[str]:
    return items if len(items) <= _LISTED else [*items[:_LISTED], "..."]


def _setting(value: Any) -> str:
    return _show(value, 0) if isinstance(value, cp.Expression) else f"{float(value):g}"


def _data(value: Any) -> str:
    if np.prod(value.shape) != 1:
        return f"<{'x'.join(map(str, value.shape))} array>"
    return f"{(value.toarray() if sp.issparse(value) else value).item() + 0:g}"


def _subscript(part: Any) -> str:
    if isinstance(part, slice):
        ends = ["" if end is None else str(end) for end in (part.start, part.stop, part.step)]
        return ":".join(ends).removesuffix(":")
    if part is None or part is Ellipsis or isinstance(part, numbers.Integral):
        return "..." if part is Ellipsis else str(part)
    array = np.asarray(part)
    return str(array.tolist()) if array.size <= _LISTED else _data(array)
