"""Mean-risk models in CVXPY, solved as a warm-started family of QPs.

Importing the package registers `prob.solve(method="perspective")`. The names in `__all__` are the
rest of the interface; every submodule is private.
"""

import cvxpy as _cvxpy

from cvxpy_persp import method as _method
from cvxpy_persp.reduction.reformulation import reformulate
from cvxpy_persp.report.explanation import explain
from cvxpy_persp.trade_off import frontier

__all__ = ["explain", "frontier", "reformulate"]

_cvxpy.Problem.register_solve("perspective", _method.solve)
