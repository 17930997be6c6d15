"""The rules that a model's blocks amount to, in a modeller's words."""

from cvxpy_persp.core.monitor import Names
from cvxpy_persp.integer.structure.separable import Separable

HULL = "the convex hull of each block"


def rules(form: Separable, names: Names) -> list[str]:
    return []
