"""`reformulate`: the family of QPs as an ordinary CVXPY problem."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api.user_errors import as_solver_errors
from cvxpy_persp.core.arrays import Ints
from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.core.model import Model
from cvxpy_persp.engines.parameter.programs import fixed_constraints
from cvxpy_persp.presolve import lowering
from cvxpy_persp.reduction.columns import Columns
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction


@dataclass(frozen=True)
class Reformulation:
    """A QP over the original variables and constraints.

    For one norm, `qp` minimises (t / Ω) c'x + ‖Lx + l‖² / 2. For several, it minimises
    c'x + Σ Ω_k ‖L_k x + l_k‖² / 2t_k, and any squares stay as they are.
    """

    qp: cp.Problem
    t: cp.Parameter


def reformulate(prob: cp.Problem) -> Reformulation:
    """The DPP problem whose solution at t = ‖Lx + l‖ solves `prob`, and its Parameter t.

    For several norms t is a vector, in the order in which `explain` lists them. Solving the QP
    sets the values of `prob`'s own variables. `prob`'s Parameters are read now, so call again
    after changing them.
    """
    with as_solver_errors():
        reduction = PerspectiveReduction(keep_variables=True)
        model, presolved = reduction.apply(prob)
        if not model.risks.omega.any() or model.risks.has_limits or not model.costs.is_kink.all():
            raise OutsideClassError(
                "reformulate needs a norm with a positive weight in the objective, no limit on a "
                "norm or a square, and no other power"
            )
    model = lowering.with_epigraphs(model).model
    x = _stack_variables(reduction.reader.walker.columns, presolved.kept, model.n)
    is_one_norm = model.risks.count == 1 and model.penalty.is_norm
    objective, links, t = (_one_norm if is_one_norm else _several_risks)(model, x)
    constraints = fixed_constraints(x, model.polyhedron) + links
    return Reformulation(cp.Problem(cp.Minimize(objective), constraints), t)


def _one_norm(model: Model, x: Any) -> tuple[Any, list[Any], cp.Parameter]:
    t = cp.Parameter(nonneg=True, name="t", value=1.0)
    residual = model.risk.matrix() @ x + model.risk.offset
    return t * ((model.c / model.penalty.omega) @ x) + cp.sum_squares(residual) / 2, [], t


def _several_risks(model: Model, x: Any) -> tuple[Any, list[Any], cp.Parameter]:
    """DPP forbids dividing by t, so r = t w and |r|^2 / t = t |w|^2. That also holds at t = 0."""
    risks, matrix, offset = model.risks, model.risk.matrix(), model.risk.offset
    norms = np.flatnonzero(risks.omega)
    shape = (len(norms),) if len(norms) > 1 else ()
    t = cp.Parameter(shape, nonneg=True, name="t", value=np.ones(shape))
    rows = np.flatnonzero(risks.omega[risks.owner])
    w, own = cp.Variable(len(rows)), t[norms.searchsorted(risks.owner[rows])] if shape else t
    objective = model.c @ x + cp.multiply(risks.omega[risks.owner[rows]] / 2, own) @ cp.square(w)
    link = matrix[rows] @ x + offset[rows] == cp.multiply(own, w)
    if len(rows := np.flatnonzero(risks.gamma[risks.owner])):
        objective += risks.gamma[risks.owner[rows]] @ cp.square(matrix[rows] @ x + offset[rows])
    return objective, [link], t


def _stack_variables(columns: Columns, kept: Ints, n: int) -> Any:
    """The model's columns, as entries of the variables that they came from, or of a new one."""
    parts, places = [], []
    for variable, own in columns.of_variable.values():
        distinct, entries = np.unique(own, return_index=True)
        if (is_kept := np.isin(distinct, kept)).any():
            flat = variable if variable.ndim == 1 else cp.vec(variable, order="F")
            parts.append(flat if is_kept.sum() == variable.size else flat[entries[is_kept]])
            places.append(kept.searchsorted(distinct[is_kept]))
    if rest := n - sum(map(len, places)):
        parts.append(cp.Variable(rest))
        places.append(np.setdiff1d(np.arange(n), np.concatenate([kept[:0], *places])))
    stacked, order = cp.hstack(parts) if len(parts) > 1 else parts[0], np.concatenate(places)
    return stacked if (np.diff(order) > 0).all() else stacked[np.argsort(order)]
