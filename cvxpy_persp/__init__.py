"""Mean-risk models in CVXPY, solved as a warm-started family of QPs.

Importing the package registers `prob.solve(method="perspective")`. The names in `__all__` are the
rest of the interface; every submodule is private.
"""

import cvxpy as _cvxpy

from cvxpy_persp.api import method as _method
from cvxpy_persp.api.alternatives import alternatives
from cvxpy_persp.api.batch import solve_batch
from cvxpy_persp.api.conflict import conflict
from cvxpy_persp.api.conic_solver import SOLVER
from cvxpy_persp.api.derivatives import backward, derivative
from cvxpy_persp.api.explain import explain
from cvxpy_persp.api.frontier import frontier
from cvxpy_persp.api.method_name import METHOD
from cvxpy_persp.api.on_off import on_off
from cvxpy_persp.api.reformulate import reformulate
from cvxpy_persp.api.repair import repair

__all__ = [
    "METHOD",
    "SOLVER",
    "alternatives",
    "backward",
    "conflict",
    "derivative",
    "explain",
    "frontier",
    "on_off",
    "reformulate",
    "repair",
    "solve_batch",
]

_cvxpy.Problem.register_solve("perspective", _method.solve)
