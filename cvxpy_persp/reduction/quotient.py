"""An objective that divides one expression by another, in any of its spellings."""

import functools
import operator
from typing import Any, NamedTuple

import cvxpy as cp

from cvxpy_persp.reduction import cvxpy_internals as cvx


class Quotient(NamedTuple):
    """constant + numerator / denominator"""

    numerator: Any
    denominator: Any
    constant: Any


def quotient_of(expression: Any) -> Quotient | None:
    expression, constants = _unwrapped(expression), []
    if isinstance(expression, cvx.Add):
        if not any(map(_may_divide, expression.args)):  # which spares a long sum the search
            return None
        moving = [term for term in expression.args if term.variables()]
        constants = [term for term in expression.args if not term.variables()]
        if len(moving) != 1:
            return None
        expression = moving[0]
    if not _may_divide(expression):
        return None
    above, below = _factors(expression)
    risks = [factor for factor in below if factor.variables()]
    if len(risks) != 1 or sum(bool(factor.variables()) for factor in above) != 1:
        return None
    above += [1 / factor for factor in below if factor is not risks[0]]
    numerator = functools.reduce(cp.multiply, above)
    return Quotient(numerator, risks[0], functools.reduce(operator.add, constants, cp.Constant(0)))


def _unwrapped(node: Any) -> Any:
    while isinstance(node, (*cvx.REARRANGEMENTS, cvx.Sum)) and [e.size for e in node.args] == [1]:
        node = node.args[0]
    return node


def _is_reciprocal(node: Any) -> bool:
    return isinstance(node, cvx.Power) and node.p.value in (-1, -0.5)


def _is_scalar_product(node: Any) -> bool:
    kinds = cvx.Negate, cvx.MatrixProduct, cvx.ElementProduct, cvx.Divide
    return isinstance(node, kinds) and all(e.size == 1 for e in node.args)


def _may_divide(node: Any) -> bool:
    node = _unwrapped(node)
    if not _is_scalar_product(node):
        return _is_reciprocal(node)
    is_division = isinstance(node, cvx.Divide) and bool(node.args[1].variables())
    return is_division or any(map(_may_divide, node.args))


def _factors(node: Any) -> tuple[list[Any], list[Any]]:
    """Those above the line, and those below it."""
    node = _unwrapped(node)
    if not _may_divide(node):
        return [node], []
    if _is_reciprocal(node):
        return [], [node.args[0] if node.p.value == -1 else cp.sqrt(node.args[0])]
    above, below = _factors(node.args[0])
    if isinstance(node, cvx.Negate):
        return [*above, cp.Constant(-1.0)], below
    up, down = _factors(node.args[1])[:: -1 if isinstance(node, cvx.Divide) else 1]
    return above + up, below + down
