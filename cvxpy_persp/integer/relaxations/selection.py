"""Which relaxation bounds the nodes of a search."""

from dataclasses import dataclass

from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.integer.perspective.relaxation import PerspectiveRelaxation
from cvxpy_persp.integer.perspective.root_bound import strongest_root
from cvxpy_persp.integer.perspective.scales import TAU
from cvxpy_persp.integer.relaxations.chord import ChordRelaxation
from cvxpy_persp.integer.relaxations.general import GeneralRelaxation
from cvxpy_persp.integer.relaxations.lagrangian.relaxation import LagrangianRelaxation
from cvxpy_persp.integer.relaxations.outer_approximation import OuterApproximation
from cvxpy_persp.integer.relaxations.protocol import Kind, Relaxation
from cvxpy_persp.integer.relaxations.simplex import SimplexRelaxation
from cvxpy_persp.integer.root import Root, given_root

# The first that accepts is used. The last accepts everything. The perspective, which solves its own
# root, comes between these lists.
FOR_BINARY_RISKS: list[Kind] = [
    ChordRelaxation,
    OuterApproximation,
]
KINDS: list[Kind] = [
    *FOR_BINARY_RISKS,
    SimplexRelaxation,
    LagrangianRelaxation,
    GeneralRelaxation,
]


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a worker needs to join a search."""

    root: Root
    relaxation: Relaxation

    def cutoff(self, value: float) -> float:
        """Nodes with a bound from here up cannot improve on the value by more than the gap."""
        root = self.root
        noise = self.relaxation.accuracy * (abs(value) + root.least_size)
        return value - max(root.options.mip_gap * abs(value + root.model.offset), noise)


def describe(model: Model, options: Options) -> str:
    """The relaxation that will be tried first."""
    others = (kind.describe(model, options) for kind in KINDS)
    return _describe_perspective(model, options) or next(filter(None, others))


def _describe_perspective(model: Model, options: Options) -> str | None:
    if any(kind.describe(model, options) for kind in FOR_BINARY_RISKS):
        return None
    return PerspectiveRelaxation.describe(model, options)


def plan_perspective(
    model: Model, engine_name: str, options: Options, monitor: Monitor
) -> Plan | None:
    """None if the model does not suit it. It needs no plain root, which is often the slower."""
    description = _describe_perspective(model, options)
    solved = strongest_root(model, monitor) if description else None
    if solved is None:
        return None
    monitor.note(f"Nodes: {description}")
    result = Result(Status.OPTIMAL, solved.solution, bound=solved.bound)
    root = given_root(model, engine_name, options, result, solved.words[TAU])
    return Plan(root, PerspectiveRelaxation(solved))


def plan_search(root: Root, engine: Engine | None, monitor: Monitor) -> Plan:
    """`engine` is the one that finished the root."""
    for kind in KINDS:
        description = kind.describe(root.model, root.options)
        if description and (relaxation := kind.at_root(root, engine, monitor)):
            monitor.note(f"Nodes: {description}")
            return Plan(root, relaxation)
    raise AssertionError("the last kind accepts every model")
