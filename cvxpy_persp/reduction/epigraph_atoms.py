"""Every other atom of the class, as an expression in new variables and constraints on them."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.constraint_forms import SMOOTH_CONES
from cvxpy_persp.reduction.quoting import quote


def epigraph(atom: Any) -> tuple[Any, list[Any]]:
    """CVXPY's form of the atom. It is built on stand-ins, since values can make it raise."""
    arguments = [e if cvx.is_plain_constant(e) else cvx.StandIn(e) for e in atom.args]
    if cvx.is_piecewise_linear(atom) or isinstance(atom, cvx.LogicExpression):
        return cvx.canonical_form(atom, arguments)
    if isinstance(atom, cp.rel_entr | cp.kl_div) and any(e.is_constant() for e in atom.args):
        x, y = (e if e.is_constant() else own for e, own in zip(atom.args, arguments, strict=True))
        entropy = -cp.entr(x) - cp.multiply(x, cp.log(y))
        return entropy - x + y if isinstance(atom, cp.kl_div) else entropy, []
    if isinstance(atom, cp.log_sum_exp):
        return _log_sum_exp(cvx.with_arguments(atom, arguments))
    if isinstance(atom, cvx.Power) and isinstance(atom.p, cp.Parameter):
        raise OutsideClassError(f"the exponent of {quote(atom)} is a Parameter")
    if cvx.is_general_power(atom):  # of a base that must be kept nonnegative
        return type(atom)(cp.abs(arguments[0]), float(atom.p.value)), [arguments[0] >= 0]
    if isinstance(atom, cvx.Perspective) and atom.f.parameters():  # CVXPY would freeze them
        raise OutsideClassError(f"{quote(atom)} has a Parameter in its function")
    if cvx.may_be_second_order(atom):
        # Cones take affine arguments, so a variable stands above each convex one.
        links = []
        for at, original in enumerate(atom.args):
            if not original.is_affine() and (atom.is_incr(at) or atom.is_decr(at)):
                own = cp.Variable(original.shape)
                is_convex = atom.is_incr(at) == atom.is_atom_convex()
                links.append(arguments[at] <= own if is_convex else arguments[at] >= own)
                arguments[at] = own
        form = _huber if isinstance(atom, cvx.Huber) else cvx.canonical_form
        expression, constraints = form(atom, arguments)
        known = (*cvx.LINEAR_CONSTRAINTS, cp.SOC, *SMOOTH_CONES)
        if all(isinstance(constraint, known) for constraint in constraints):
            return expression, constraints + links
    raise OutsideClassError(
        f"{quote(atom)} is not piecewise linear, made of second-order cones, a smooth function "
        "of one number, or the perspective of one"
    )


def _log_sum_exp(atom: Any) -> tuple[Any, list[Any]]:
    """The least t for which the sum of exp(x - t) is at most one."""
    x = atom.args[0]
    level = cp.Variable(np.sum(np.zeros(x.shape), atom.axis, keepdims=True).shape)
    limit = cp.sum(cp.exp(x - level), axis=atom.axis) <= 1
    above = cp.Variable(atom.shape)  # it will count as convex, which the level must not
    return above, [limit, cp.reshape(level, atom.shape, order="F") <= above]


def _huber(atom: Any, arguments: list[Any]) -> tuple[Any, list[Any]]:
    """The least of a^2 + 2M|b| over a + b = x. CVXPY's own form hides the square in a cone."""
    inside, beyond = cp.Variable(atom.shape), cp.Variable(atom.shape)
    return cp.square(inside) + 2 * atom.M * cp.abs(beyond), [arguments[0] == inside + beyond]
