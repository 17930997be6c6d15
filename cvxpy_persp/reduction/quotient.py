"""An objective that divides one expression by another, in any of its spellings."""

import functools
import operator
from typing import Any, NamedTuple

import cvxpy as cp

from cvxpy_persp.reduction import cvxpy_internals as cvx

_NESTED_SUMS = 3  # around a quotient. A recurrence may nest thousands


class Quotient(NamedTuple):
    """constant + numerator / denominator"""

    numerator: Any
    denominator: Any
    constant: Any


def quotient_of(expression: Any) -> Quotient | None:
    node = _unwrapped(expression)
    if not _may_divide(node, _NESTED_SUMS):  # which spares a long sum the search for its variables
        return None
    moving = [argument for argument in node.args if argument.variables()]
    is_divisor = isinstance(node, cvx.Divide) and bool(node.args[1].variables())
    if len(moving) == 1 and not (is_divisor or _is_reciprocal(node)):
        inner = quotient_of(moving[0])
        return inner and _with_constants(inner, node, [e for e in node.args if e is not moving[0]])
    above, below = _factors(node)
    risks = [factor for factor in below if factor.variables()]
    if len(risks) != 1 or sum(bool(factor.variables()) for factor in above) != 1:
        return None
    above += [1 / factor for factor in below if factor is not risks[0]]
    numerator, risk = functools.reduce(cp.multiply, above), risks[0]
    if risk.is_nonpos():
        numerator, risk = -numerator, -risk
    return Quotient(numerator, risk, cp.Constant(0))


def _with_constants(inner: Quotient, node: Any, constants: list[Any]) -> Quotient:
    """Those that the node adds to the quotient, or multiplies or divides it by."""
    if isinstance(node, cvx.Add):
        return inner._replace(constant=functools.reduce(operator.add, constants, inner.constant))
    factor = constants[0] if constants else -1.0
    factor = 1 / factor if isinstance(node, cvx.Divide) else factor
    numerator, constant = (cp.multiply(factor, e) for e in (inner.numerator, inner.constant))
    return Quotient(numerator, inner.denominator, constant)


def _unwrapped(node: Any) -> Any:
    while isinstance(node, (*cvx.REARRANGEMENTS, cvx.Sum)) and [e.size for e in node.args] == [1]:
        node = node.args[0]
    return node


def _is_reciprocal(node: Any) -> bool:
    return isinstance(node, cvx.Power) and node.p.value in (-1, -0.5)


def _is_scalar_product(node: Any) -> bool:
    kinds = cvx.Negate, cvx.MatrixProduct, cvx.ElementProduct, cvx.Divide
    return isinstance(node, kinds) and all(e.size == 1 for e in node.args)


def _may_divide(node: Any, sums: int = 0) -> bool:
    """Looking through this many levels of sums."""
    node = _unwrapped(node)
    if isinstance(node, cvx.Add):
        return sums > 0 and any(_may_divide(term, sums - 1) for term in node.args)
    if not _is_scalar_product(node):
        return _is_reciprocal(node)
    is_division = isinstance(node, cvx.Divide) and bool(node.args[1].variables())
    return is_division or any(_may_divide(factor, sums) for factor in node.args)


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
