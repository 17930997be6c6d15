"""A model outside the class goes to another solver, and never without a word."""

import math
import warnings
import weakref
from typing import Any

import clarabel
import cvxpy as cp

from cvxpy_persp.api.call import Call
from cvxpy_persp.api.fallback_limits import translate_limits
from cvxpy_persp.api.foreign_point import first_fault
from cvxpy_persp.api.user_errors import RefusalError
from cvxpy_persp.core.errors import PerspectiveError
from cvxpy_persp.reduction import cvxpy_chains
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.result import Stats

# A flat optimum is only as good as the root of the gap.
_AS_AN_ENGINE = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9}
_has_other_cones: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def hand_over(problem: cp.Problem, call: Call, reason: str) -> float:
    solver, given = call.fallback, call.given | call.standard
    if refusal := cvxpy_refusal(problem, call):
        raise RefusalError(f"cvxpy-persp does not take this problem: {reason}. {refusal}")
    has_integers = cvx.has_integers(problem.objective, problem.constraints)
    is_plain = not call.foreign_modes and (not call.modes or problem.is_dcp())
    is_engine = solver is None and is_plain and needs_other_cones(problem)
    if is_engine and (error := call.misspelling) and not _suit_clarabel(call.foreign):
        raise error
    if is_engine:
        solver = cp.CLARABEL
        call = call._replace(foreign=_AS_AN_ENGINE | call.foreign)
    elif solver is None and (is_plain or has_integers):
        solver = _choose_solver(problem, call, is_plain)
    label = solver if solver is None or isinstance(solver, str) else solver.name()
    limits, lost = translate_limits(label, given, has_integers)
    name = label or "CVXPY's own choice of solver"
    notes = [] if is_engine else [f"hands this problem to {name}: {reason}"]
    notes += [f"cannot pass {' or '.join(lost)} on to {name}, which runs without"] * bool(lost)
    if notes:
        warnings.warn(f"cvxpy-persp {'. It '.join(notes)}.", stacklevel=5)
    for key, value in call.foreign.items():  # some solvers take their options in a dictionary
        is_group = isinstance(value, dict) and isinstance(limits.get(key), dict)
        limits[key] = limits[key] | value if is_group else value
    common = {"warm_start": call.options.warm_start, "verbose": call.options.verbose}
    with cvx.kept_on_error(problem):
        found: float = problem.solve(solver=solver, **common, **call.standard, **limits)
        if problem.status in cp.settings.SOLUTION_PRESENT and (fault := first_fault(problem)):
            raise PerspectiveError(f"no reliable answer: {name} returned a point that {fault}")
    if is_engine:
        own, nothing = problem.solver_stats, math.nan
        own.solver_name = cvx.SOLVER_NAME
        own.extra_stats = Stats(solver, "exact", nothing, own.num_iters, 0, 0, nothing, nothing, ())
    return found


def _choose_solver(problem: cp.Problem, call: Call, is_plain: bool) -> Any:
    """Left to itself, CVXPY may take ECOS_BB for a model with integers."""
    if is_plain or "gp" in call.modes:
        if solver := cvxpy_chains.default_solver(problem, gp=not is_plain):
            return solver
    from cvxpy_persp.api.conic_solver import SOLVER  # which is built on `solve`

    return SOLVER if call.modes in (["qcp"], ["gp"]) else None


def cvxpy_refusal(problem: cp.Problem, call: Call) -> str | None:
    """Why CVXPY would not solve it either. What it makes of a named solver is left to it."""
    if call.foreign_modes or (call.modes and not problem.is_dcp()):
        rules = {"gp": problem.is_dgp, "qcp": problem.is_dqcp}
        if call.fallback is None and not all(rules[m]() for m in call.modes if m in rules):
            return "CVXPY's rules for that mode do not allow it either."
    elif not problem.is_dcp():
        for mode, holds in (("qcp", problem.is_dqcp), ("gp", problem.is_dgp)):
            if holds():
                return f"CVXPY takes it with {mode}=True."
        return "CVXPY's rules do not allow it either."
    elif call.fallback is None:
        if cvxpy_chains.default_solver(problem) is None:
            return "None of CVXPY's installed solvers takes it either."
        try:
            needs_other_cones(problem)
        except (cp.error.ParameterError, MemoryError):
            raise
        except Exception:  # a user's own atom can raise anything
            return "CVXPY cannot compile it either."
    return None


def needs_other_cones(problem: cp.Problem) -> bool:
    """Whether it is continuous, with exponential or power cones and no semidefinite one."""
    if problem not in _has_other_cones and not cvx.has_integers(
        problem.objective, problem.constraints
    ):
        _has_other_cones[problem] = cvxpy_chains.has_exponential_or_power_cones_only(problem)
    return _has_other_cones.get(problem, False)


def _suit_clarabel(options: dict[str, Any]) -> bool:
    return all(hasattr(clarabel.DefaultSettings(), name) for name in options)
