"""Which relaxation bounds the nodes of a search."""

from dataclasses import dataclass

from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.integer.perspective.relaxation import PerspectiveRelaxation
from cvxpy_persp.integer.relaxations.chord import ChordRelaxation
from cvxpy_persp.integer.relaxations.general import GeneralRelaxation
from cvxpy_persp.integer.relaxations.lagrangian.relaxation import LagrangianRelaxation
from cvxpy_persp.integer.relaxations.outer_approximation import OuterApproximation
from cvxpy_persp.integer.relaxations.protocol import Kind, KindWithOwnRoot, Relaxation
from cvxpy_persp.integer.relaxations.simplex import SimplexRelaxation
from cvxpy_persp.integer.root import Root

# The first that accepts is used. The last accepts everything.
KINDS: list[Kind | KindWithOwnRoot] = [
    ChordRelaxation,
    OuterApproximation,
    PerspectiveRelaxation,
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
    return next(filter(None, (kind.describe(model, options) for kind in KINDS)))


def plan_on_own_root(
    model: Model, engine_name: str, options: Options, monitor: Monitor
) -> Plan | None:
    """None if it comes to a kind that needs the plain root, which is often the slower."""
    for kind in KINDS:
        if description := kind.describe(model, options):
            if not isinstance(kind, KindWithOwnRoot):
                break
            if solved := kind.with_own_root(model, engine_name, options, monitor):
                monitor.note(f"Nodes: {description}")
                return Plan(*solved)
    return None


def plan_search(root: Root, engine: Engine | None, monitor: Monitor) -> Plan:
    """`engine` is the one that finished the root."""
    for kind in KINDS:
        if isinstance(kind, KindWithOwnRoot):
            continue
        description = kind.describe(root.model, root.options)
        if description and (relaxation := kind.at_root(root, engine, monitor)):
            monitor.note(f"Nodes: {description}")
            return Plan(root, relaxation)
    raise AssertionError("the last kind accepts every model")
