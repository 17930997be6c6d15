"""Whether the point that another solver has left in a problem's variables is feasible."""

import math
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import peak
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.quoting import quote

# Other solvers stop at absolute tolerances. This is ten times the widest of their defaults, SCS's.
_ABSOLUTE = 1e-4
_NUDGES = 24


@np.errstate(all="ignore")
def first_fault(problem: cp.Problem) -> str | None:
    """The end of a sentence about the point, or None if nothing is wrong with it."""
    for variable in problem.variables():
        values = _entries(cvx.parameter_value(variable))
        if not np.isfinite(values).all():
            return f"has no finite value for {quote(variable)}"
        whole = values[cvx.whole_entries(variable)] if len(values) == variable.size else values[:0]
        if peak(whole - np.rint(whole)) > _ABSOLUTE:
            return f"is fractional in the integer variable {quote(variable)}"
    bounds = [bound for variable in problem.variables() for bound in _bounds(variable)]
    for constraint in (*problem.constraints, *bounds):
        if violation := _violation(constraint):
            return f"violates {quote(constraint)} by {violation:.3g}"
    return None


def _bounds(variable: Any) -> Iterator[Any]:
    if variable.sparse_idx is None:
        yield from variable.domain
        if variable.attributes["boolean"] is True:
            yield cp.abs(variable - 0.5) <= 0.5


def _violation(constraint: Any) -> float:
    """Zero if it is within what `optimal_inaccurate` allows, at the point or very near it.

    An atom may be steep there, or a step, or just outside its domain.
    """
    least = _residuals(constraint)
    if (least <= _ABSOLUTE).all():
        return 0.0
    allowed = max(_ABSOLUTE, tolerances.INACCURATE * max(map(_size, constraint.args)))
    for _ in () if all(side.is_affine() for side in constraint.args) else _nudges(constraint):
        least = np.fmin(least, _residuals(constraint))
    if not np.isfinite(least).all():  # then the domain has no interior, as for rel_entr(x, 0)
        domain = (row for side in constraint.args for row in side.domain)
        return max(map(_violation, domain), default=math.inf)
    return 0.0 if (least <= allowed).all() else float(np.max(least))


def _residuals(constraint: Any) -> Any:
    try:
        return np.abs(constraint.residual)
    except (AssertionError, NotImplementedError):  # CVXPY has no value for a perspective at zero
        return np.zeros(())


def _nudges(constraint: Any) -> Iterator[None]:
    """Moves the constraint's variables a little, each up or down, and at last back."""
    variables = [
        v for v in constraint.variables() if v.sparse_idx is None and not sp.issparse(v.value)
    ]
    values, rng = [variable.value for variable in variables], np.random.default_rng(0)
    with cvx.restoring(variables):
        for turn in range(_NUDGES):
            for variable, value in zip(variables, values, strict=True):
                sign = (
                    (-1) ** turn if turn < 2 else rng.choice([-1, 1], variable.shape * (turn % 2))
                )
                variable.save_value(value + sign * _ABSOLUTE * (1 + np.abs(value)))
            yield


def _size(node: Any) -> float:
    """Of the largest term in an affine expression, whose value may be all cancellation."""
    if isinstance(node, cvx.AffineAtom) and not isinstance(node, cvx.Divide):
        sizes = list(map(_size, node.args))
        return math.prod(sizes) if isinstance(node, cvx.PRODUCTS) else max(sizes)
    values = _entries(node.value)
    return peak(np.abs(values[np.isfinite(values)]))


def _entries(value: Any) -> Any:
    """None becomes NaN."""
    value = value.toarray() if sp.issparse(value) else math.nan if value is None else value
    return np.ravel(value, "F")
