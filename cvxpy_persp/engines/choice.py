"""Which engine solves a model."""

from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.model import Model


def choose(model: Model, requested: str) -> tuple[str, str]:
    """The engine's name, and the reason for it."""
    if requested != "auto":
        return requested, "as asked"
    return "simplex", "the default"


def create(name: str, model: Model) -> Engine:
    """Engines are imported on demand, so that importing the package loads no compiler."""
    if name == "simplex":
        from cvxpy_persp.engines.simplex.engine import SimplexEngine

        return SimplexEngine(model)
    from cvxpy_persp.engines.parametric import ParametricEngine

    return ParametricEngine(model, name)
