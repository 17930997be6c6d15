"""CVXPY's solving chain, driven step by step through its internals."""

from typing import Any

from cvxpy.reductions.solution import Solution


class WarmProblem:
    """Re-solves a DPP problem on one solver, without CVXPY's warnings about loose solves."""

    def __init__(self, problem: Any, solver: str) -> None:
        self._problem, self._solver = problem, solver
        self.is_compiled = False

    def solve(self, settings: dict[str, Any] | None) -> Solution:
        settings = settings or {}
        data, chain, inverse = self._problem.get_problem_data(
            self._solver, enforce_dpp=True, solver_opts=settings
        )
        self.is_compiled = True
        raw = chain.solve_via_data(self._problem, data, True, False, settings)
        # These two catch Ctrl-C themselves, and CVXPY would pass it on as a mere failure.
        if (self._solver == "OSQP" and raw.info.status == "interrupted") or (
            self._solver == "SCS" and raw["info"]["status"] == "interrupted"
        ):
            raise KeyboardInterrupt
        solution: Solution = chain.invert(raw, inverse)
        return solution

    def iterate(self) -> Any:
        """What CVXPY would warm start OSQP or SCS from."""
        cached = self._problem._solver_cache.get(self._solver)
        if cached and self._solver == "OSQP":
            return cached[2]
        return cached if self._solver == "SCS" else None

    def start_from(self, iterate: Any) -> None:
        cache = self._problem._solver_cache
        if iterate is not None:
            cache[self._solver] = (*cache["OSQP"][:2], iterate) if "OSQP" in cache else iterate
