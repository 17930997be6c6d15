"""What we use of CVXPY's own chain of reductions, beyond its public interface."""

import contextlib
from typing import Any

import cvxpy as cp
from cvxpy.reductions.complex2real import complex2real
from cvxpy.reductions.eval_params import EvalParams
from cvxpy.reductions.solvers import defines
from cvxpy.utilities.power_tools import gm_constrs

from cvxpy_persp.reduction.cvxpy_internals import has_integers, is_dpp

try:
    from cvxpy.reductions.cone2cone.approx import RelEntrConeQuad_canon
except ImportError:  # its place in CVXPY 1.8
    from cvxpy.reductions.cone2cone.approximations import RelEntrConeQuad_canon

__all__ = ["gm_constrs"]


def default_solver(problem: Any, gp: bool = False) -> str | None:
    """The one that CVXPY would choose, or None if none of those installed takes the problem.

    ECOS_BB does not count: it calls points optimal that are far from it.
    """
    names = (
        defines.INSTALLED_MI_SOLVERS
        if has_integers(problem.objective, problem.constraints)
        else [None]
    )
    for name in (name for name in names if name != cp.ECOS_BB):
        with contextlib.suppress(cp.SolverError):
            chain = problem._construct_chain(name, gp, ignore_dpp=gp or not is_dpp(problem))
            return str(chain.solver.name())
    return None


def quadrature_form(constraint: Any) -> tuple[Any, list[Any]]:
    """A RelEntrConeQuad as an equality, and the linear rows and cones beside it."""
    main, others = RelEntrConeQuad_canon(constraint, constraint.args)
    return main, others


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
