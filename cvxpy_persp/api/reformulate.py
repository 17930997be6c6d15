"""`reformulate`: the family of QPs as an ordinary CVXPY problem."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api.user_errors import as_solver_errors
from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.engines.parameter.programs import fixed_constraints
from cvxpy_persp.reduction.assembly import Assembly
from cvxpy_persp.reduction.columns import Columns
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction


@dataclass(frozen=True)
class Reformulation:
    """`qp` minimises (t / Ω) c'x + ‖Lx + l‖² / 2 over the original variables and constraints."""

    qp: cp.Problem
    t: cp.Parameter


def reformulate(prob: cp.Problem) -> Reformulation:
    """The DPP problem whose solution at t = ‖Lx + l‖ solves `prob`, and its Parameter t.

    Solving it sets the values of `prob`'s own variables. `prob`'s Parameters are read now, so
    call again after changing them.
    """
    with as_solver_errors():
        reduction = PerspectiveReduction()
        model, assembly = reduction.apply(prob)
        if (
            model.penalty.omega == 0
            or model.penalty.gamma > 0
            or model.penalty.sigma < np.inf
            or model.head is not None
        ):
            raise OutsideClassError(
                "reformulate needs a norm with a positive weight in the objective, and no other "
                "use of it"
            )
    x = _stack_variables(reduction.reader.walker.columns, assembly)
    t = cp.Parameter(nonneg=True, name="t", value=1.0)
    residual = model.risk.matrix() @ x + model.risk.offset
    objective = t * ((model.c / model.penalty.omega) @ x) + cp.sum_squares(residual) / 2
    constraints = fixed_constraints(x, model.polyhedron)
    return Reformulation(cp.Problem(cp.Minimize(objective), constraints), t)


def _stack_variables(columns: Columns, assembly: Assembly) -> Any:
    """The model's columns, as entries of the variables that they came from."""
    parts = []
    for variable, own in columns.of_variable.values():
        distinct, entries = np.unique(own, return_index=True)
        entries = entries[(distinct >= 0) & (assembly.layout.place[distinct] >= 0)]
        flat = variable if variable.ndim == 1 else cp.vec(variable, order="F")
        if len(entries):
            parts.append(flat if len(entries) == variable.size else flat[entries])
    return parts[0] if len(parts) == 1 else cp.hstack(parts)
