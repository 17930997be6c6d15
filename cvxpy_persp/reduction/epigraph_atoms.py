"""Every other atom of the class, as an expression in new variables and constraints on them."""

from typing import Any

import cvxpy as cp

from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.quoting import quote


def epigraph(atom: Any) -> tuple[Any, list[Any]]:
    """CVXPY's form of the atom. It is built on stand-ins, since values can make it raise."""
    arguments = [e if cvx.is_plain_constant(e) else cvx.StandIn(e) for e in atom.args]
    if cvx.is_piecewise_linear(atom):
        return cvx.canonical_form(atom, arguments)
    if isinstance(atom, cvx.Power) and isinstance(atom.p, cp.Parameter):
        raise OutsideClassError(f"the exponent of {quote(atom)} is a Parameter")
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
        if all(isinstance(c, (*cvx.LINEAR_CONSTRAINTS, cp.SOC)) for c in constraints):
            return expression, constraints + links
    raise OutsideClassError(
        f"{quote(atom)} is neither piecewise linear nor made of second-order cones"
    )


def _huber(atom: Any, arguments: list[Any]) -> tuple[Any, list[Any]]:
    """The least of a^2 + 2M|b| over a + b = x. CVXPY's own form hides the square in a cone."""
    inside, beyond = cp.Variable(atom.shape), cp.Variable(atom.shape)
    return cp.square(inside) + 2 * atom.M * cp.abs(beyond), [arguments[0] == inside + beyond]
