"""Constraints of other kinds, as linear ones."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.linear_atoms import dense
from cvxpy_persp.reduction.quoting import quote


class Form(NamedTuple):
    main: Any  # its rows stand for the constraint's
    others: tuple[Any, ...] = ()
    logarithm: Any = None  # the atom from which an exponential cone gets its dual


def form_of(constraint: Any) -> Form:
    if isinstance(constraint, (*cvx.LINEAR_CONSTRAINTS, cp.SOC)):
        return Form(constraint)
    if isinstance(constraint, cp.FiniteSet):
        return _finite_set(*constraint.args)
    if isinstance(constraint, cp.ExpCone):
        x, y, z = constraint.args
        if not (y.variables() or y.parameters()) and ((y := dense(y.value)) > 0).all():
            logarithm = cp.log(z)  # y exp(x / y) <= z
            return Form(x + y * np.log(y) <= cp.multiply(y, logarithm), (), logarithm)
    raise OutsideClassError(
        f"{quote(constraint)} is a {type(constraint).__name__} constraint, neither linear nor a "
        "second-order cone"
    )


def _finite_set(expression: Any, members: Any) -> Form:
    """CVXPY's reduction, but for the members: it would freeze a Parameter's present value."""
    chosen = cp.Variable((expression.size, members.size), boolean=True)
    cvx.give_private_ids([chosen])
    return Form(cp.vec(expression, order="F") == chosen @ members, (cp.sum(chosen, axis=1) == 1,))
