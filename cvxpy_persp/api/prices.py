"""What `explain` adds after a solve that found a point: the constraints that bind, and prices."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.api import diagnosis
from cvxpy_persp.api.conflict import shape_of_rows
from cvxpy_persp.api.session import is_current, sessions
from cvxpy_persp.core.arrays import Flags, Floats, peak
from cvxpy_persp.core.tolerances import OPTIMAL
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.program_reader import ProgramReader

_MOST_LISTED = 20


def binding(prob: cp.Problem) -> list[str]:
    if prob.status not in cp.settings.SOLUTION_PRESENT or not is_current(prob):
        return []
    session, lines = sessions[prob], list[str]()
    has_integers = cvx.has_integers(prob.objective, prob.constraints) and not session.is_relaxed
    with cvx.restoring(session.answer.variables), np.errstate(all="ignore"):
        for variable in session.answer.variables:  # the user may have changed them since
            variable.save_value(session.answer.primal_vars.get(variable.id))
        once = list({id(own): own for own in prob.constraints}.values())
        for constraint, sizes in zip(once, _sizes(once), strict=True):
            if constraint in session.answer.duals and len(lines) <= _MOST_LISTED:
                lines += _line(prob, constraint, sizes, has_integers)
    if not session.answer.duals:
        return []
    if not lines:
        return ["No constraint has a price."]
    heading = "These constraints bind. A price is the objective's gain as one gives way by a unit"
    lines[_MOST_LISTED:] = ["  and more; each constraint has its `dual_value`"][
        : len(lines) > _MOST_LISTED
    ]
    return [heading + (", with the integers fixed." if has_integers else "."), *lines]


def _sizes(constraints: list[Any]) -> list[Floats]:
    """The magnitudes of each one's terms: at the point, and if all variables were its largest."""
    reader = ProgramReader(cp.Minimize(0), constraints)
    program, values = reader.read(), reader.walker.columns.current_values()
    x = np.zeros(len(program.c)) if values is None else np.nan_to_num(values)
    both = np.array([program.rows.map.magnitudes(own) for own in (x, np.full_like(x, peak(x)))])
    return np.split(both, reader.first_rows[1 : len(constraints) + 1], axis=1)[:-1]


def _line(prob: cp.Problem, constraint: Any, sizes: Floats, has_integers: bool) -> list[str]:
    prices = np.abs(np.ravel(constraint.dual_variables[0].value, "F"))
    if not len(at := np.flatnonzero(_binds(constraint, prices, sizes))):
        return []
    shape, dearest = shape_of_rows(constraint), at[[prices[at].argmax()]]
    line = f"  {diagnosis.name(prob, constraint, '  ')}"
    if has_integers and all(len(cvx.whole_entries(v)) == v.size for v in constraint.variables()):
        price = "no price, since it has only integers"
    elif not prices[at].any():
        return []
    elif len(prices) == 1 or len(at) == 1:
        price = f"price {prices[dearest[0]]:.6g}"
    else:
        price = f"prices up to {prices[dearest[0]]:.6g}, at {diagnosis.entries(dearest, shape)}"
    return [f"{line}{f', at {diagnosis.entries(at, shape)}' * (len(prices) > 1)}: {price}"]


def _binds(constraint: Any, prices: Floats, sizes: Floats) -> Flags:
    """A linear limit binds where its sides meet, and a cone where it has a price."""
    if not isinstance(constraint, cvx.LINEAR_CONSTRAINTS):
        return np.asarray(prices > OPTIMAL * max(peak(prices), 1.0))
    if isinstance(constraint, cvx.Equality | cvx.Zero):
        return np.ones(len(prices), bool)
    slack, *sides = (
        np.ravel(np.abs(np.broadcast_to(own.value, constraint.shape)), "F")
        for own in (constraint.expr, *constraint.args)
    )
    terms, largest = sizes + np.nan_to_num(sum(sides), posinf=0.0)
    # An interior point stays a little off a bound of zero, and there the price tells.
    is_priced = (prices > OPTIMAL * peak(prices)) & (slack <= OPTIMAL * largest)
    return np.asarray((slack <= OPTIMAL * terms) | is_priced)
