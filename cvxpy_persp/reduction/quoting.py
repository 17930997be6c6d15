"""Expressions and constraints as messages show them."""

from typing import Any

import cvxpy as cp

_DEPTH = 5
_WIDTH = 160


def quote(node: Any) -> str:
    """Short, and on one line."""
    try:
        text = str(_lightened(node, _DEPTH))
    except Exception:  # some atoms refuse to be copied with stand-ins
        text = str(node)
    text = " ".join(text.replace("Approx", "").replace("Pnorm", "norm").split())
    return f"`{text if len(text) <= _WIDTH else text[: _WIDTH - 3] + '...'}`"


def _lightened(node: Any, depth: int) -> Any:
    """CVXPY prints every constant in full, so we print a copy with names in their place."""
    if isinstance(node, cp.Constant) and node.size > 1:
        return cp.Parameter(node.shape, name=f"<{'x'.join(map(str, node.shape))} array>")
    if not node.args:
        return node
    if depth == 0 or len(node.args) > 8:
        return (cp.Parameter if node.is_constant() else cp.Variable)(node.shape, name="...")
    return node.copy([_lightened(argument, depth - 1) for argument in node.args])
