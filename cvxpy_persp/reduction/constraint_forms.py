"""Constraints of other kinds, as linear ones and the cones that we read."""

from fractions import Fraction
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.reduction import cvxpy_chains
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.linear_atoms import dense
from cvxpy_persp.reduction.quoting import quote

SMOOTH_CONES = cp.ExpCone, cp.PowCone3D
_MOST_DENOMINATOR = 1024  # of an exponent, as in CVXPY


class Form(NamedTuple):
    main: Any  # its rows stand for the constraint's
    others: tuple[Any, ...] = ()
    has_dual: bool = True
    smooth_atom: Any = None  # the logarithm or entropy from which an exponential cone gets its dual


def form_of(constraint: Any) -> Form:
    if isinstance(constraint, (*cvx.LINEAR_CONSTRAINTS, cp.SOC)):
        return Form(constraint)
    if isinstance(constraint, cvx.RotatedCone):
        return _rotated_cone(constraint)
    form = None
    if isinstance(constraint, cp.ExpCone):
        form = _exponential_cone(*constraint.args)
        if form is None:
            return Form(constraint)
    elif isinstance(constraint, cp.FiniteSet):
        form = _finite_set(*constraint.args)
    elif isinstance(constraint, cp.RelEntrConeQuad):
        main, others = cvxpy_chains.quadrature_form(constraint)
        form = Form(main, tuple(others), has_dual=False)
    elif isinstance(constraint, cp.PowCone3D) and not constraint.alpha.parameters():
        if type(constraint) is cp.PowCone3D:
            return Form(constraint)
        form = _approximate_power_cone(constraint)
    if form is None:
        raise OutsideClassError(
            f"{quote(constraint)} is a {type(constraint).__name__} constraint, neither linear nor "
            "a second-order, exponential or three-dimensional power cone"
        )
    cvx.give_private_ids([form.main, *form.others], constraint.variables())
    return form


def _rotated_cone(cone: Any) -> Form:
    """|x|^2 <= 2 t u  is  |(t - u, sqrt(2) x)| <= t + u."""
    (t, u, x), axis = cone.args, cone.axis
    t, u = (cp.reshape(side, (1, u.size), order="F") for side in (t, u))
    x = cp.reshape(x.T if axis == 1 else x, (x.size // u.size, u.size), order="F")
    return Form(cp.SOC((t + u)[0], cp.vstack([t - u, np.sqrt(2) * x])))


def _exponential_cone(x: Any, y: Any, z: Any) -> Form | None:
    """y exp(x / y) <= z  is  x + y log y <= y log z.  None unless y or z is data."""
    if _is_positive_data(y):
        scale, logarithm = dense(y.value), cp.log(z)
        row = x + scale * np.log(scale) <= cp.multiply(scale, logarithm)
        return Form(row, smooth_atom=logarithm)
    if _is_positive_data(z):
        prior = dense(z.value)
        entropy = cp.entr(y / prior)
        return Form(x <= cp.multiply(prior, entropy), smooth_atom=entropy)
    return None


def _is_positive_data(expression: Any) -> bool:
    is_data = not (expression.variables() or expression.parameters())
    return is_data and bool((dense(expression.value) > 0).all())


def _approximate_power_cone(cone: Any) -> Form | None:
    """|z| <= x^alpha y^(1 - alpha),  by a tower of rotated cones for a rational near each alpha."""
    x, y, z = (cp.vec(side, order="F") for side in cone.args)
    mean, alpha, cones = cp.Variable(z.size), dense(cone.alpha.value).ravel("F"), []
    for exponent in np.unique(alpha):
        share, at = Fraction(exponent).limit_denominator(_MOST_DENOMINATOR), alpha == exponent
        if not 0 < share < 1:
            return None
        cones += cvxpy_chains.gm_constrs(mean[at], [x[at], y[at]], (share, 1 - share))
    return Form(cp.abs(z) <= mean, tuple(cones), has_dual=False)


def _finite_set(expression: Any, members: Any) -> Form:
    """CVXPY's reduction, but for the members: it would freeze a Parameter's present value."""
    chosen = cp.Variable((expression.size, members.size), boolean=True)
    main = cp.vec(expression, order="F") == chosen @ members
    return Form(main, (cp.sum(chosen, axis=1) == 1,), has_dual=False)
