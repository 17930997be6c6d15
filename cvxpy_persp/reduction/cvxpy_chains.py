"""What we use of CVXPY's own chain of reductions, beyond its public interface."""

from typing import Any

import cvxpy as cp
from cvxpy.reductions.complex2real import complex2real
from cvxpy.reductions.eval_params import EvalParams


def default_solver(problem: Any) -> str | None:
    """The one that CVXPY would choose, or None if none of those installed takes the problem."""
    try:
        return str(problem._construct_chain(ignore_dpp=not problem.is_dpp()).solver.name())
    except cp.SolverError:
        return None


def has_exponential_or_power_cones_only(problem: Any) -> bool:
    """Beside linear rows and second-order cones."""
    cones = problem.get_problem_data(cp.CLARABEL)[0]["dims"]
    return bool((cones.exp or cones.p3d or getattr(cones, "pnd", None)) and not cones.psd)


class RealForm:
    """A problem with complex numbers, in their real and imaginary parts."""

    def __init__(self, original: Any) -> None:
        self._original, self._reduction = original, complex2real.Complex2Real()
        self.problem, self._inverse = self._reduction.apply(EvalParams().apply(original)[0])

    @classmethod
    def of(cls, problem: Any) -> "RealForm | None":
        return cls(problem) if complex2real.accepts(problem) and problem.is_dcp() else None

    def unpack(self) -> float:
        """Give the original problem the solution of the real one."""
        original, real = self._original, self.problem
        original.unpack(self._reduction.invert(real.solution, self._inverse))
        original._solver_stats = real.solver_stats
        return float(original.value)
