"""`SOLVER`: the method as one of CVXPY's conic solvers, for callers that pass on only `solver=`."""

from typing import Any

import cvxpy as cp
from cvxpy import settings
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

from cvxpy_persp.api import method
from cvxpy_persp.api.session import pass_engines_on
from cvxpy_persp.api.user_errors import as_solver_errors
from cvxpy_persp.core.errors import BadDataError
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.conic_form import ConicProblem

_CITATION = """@article{atamturk2019simplex,
  author = {Atamt{\\"u}rk, Alper and G{\\'o}mez, Andr{\\'e}s},
  title = {Simplex {QP}-based methods for minimizing a conic quadratic objective over polyhedra},
  journal = {Mathematical Programming Computation},
  year = {2019}
}"""


class PerspectiveSolver(ConicSolver):
    MIP_CAPABLE = True
    SUPPORTED_CONSTRAINTS = (*ConicSolver.SUPPORTED_CONSTRAINTS, cp.SOC, cp.ExpCone, cp.PowCone3D)
    MI_SUPPORTED_CONSTRAINTS = SUPPORTED_CONSTRAINTS
    EXP_CONE_ORDER = (0, 1, 2)

    def __repr__(self) -> str:
        return "cvxpy_persp.SOLVER"

    def __reduce__(self) -> str:
        return "SOLVER"

    def name(self) -> str:
        return cvx.SOLVER_NAME

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return _CITATION

    def supports_quad_obj(self) -> bool:
        return True

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        data, inverse_data = super().apply(problem)
        data[settings.OFFSET] = inverse_data[settings.OFFSET]  # it counts in a relative gap
        data[settings.BOOL_IDX] = [int(index[0]) for index in problem.x.boolean_idx]
        data[settings.INT_IDX] = [int(index[0]) for index in problem.x.integer_idx]
        return data, inverse_data

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> dict[str, Any]:
        if solver_opts.get("relax") and (data[settings.BOOL_IDX] or data[settings.INT_IDX]):
            with as_solver_errors():  # CVXPY would round the answer
                raise BadDataError('relax=True needs method="perspective", and not solver=')
        cache = {} if solver_cache is None else solver_cache
        conic = before = cache.get(self.name()) if warm_start else None
        if conic is None or not conic.update(data):
            conic = cache[self.name()] = ConicProblem(data, before)
            if before is not None:
                pass_engines_on(before.problem, conic.problem)
        problem = conic.problem
        method.solve(problem, warm_start=warm_start, verbose=verbose, **solver_opts)
        stats = problem.solver_stats
        attributes = cvx.solver_attributes(
            stats.setup_time, stats.solve_time, stats.num_iters, stats.extra_stats
        )
        point = {"primal": conic.x.value, "dual": conic.multipliers()}
        return {"status": problem.status, "value": problem.value, "attr": attributes, **point}

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Any:
        status, duals = solution["status"], None
        if solution["dual"] is not None:
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            duals = get_dual_values(solution["dual"], extract_dual_value, constraints)
        has_point = status in settings.SOLUTION_PRESENT
        primal = {inverse_data[self.VAR_ID]: solution["primal"]} if has_point else {}
        return cvx.Solution(status, solution["value"], primal, duals, solution["attr"])


SOLVER = PerspectiveSolver()
