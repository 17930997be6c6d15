"""What the searches ask of an engine."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Protocol

from cvxpy_persp.core import tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.solution import Result, Status

# The simplex engine keeps a dense triangle with a row for each variable off its bounds.
MAX_SUPERBASICS = 12_000  # 1.2 GB

# A smooth column cost is a power that counts in the objective alone.
CostsTaken = Literal["all", "smooth", "none"]


@dataclass(frozen=True)
class Accuracy:
    """What can be expected of an engine."""

    search: float  # the default tolerance on t
    optimal: float  # the largest error that counts as optimal
    floor: float  # see `rounding`

    def tolerance(self, tol: float | None) -> float:
        """A loose tolerance on t loosens what counts as optimal."""
        return max(self.optimal, 10 * (tol or 0.0))


EXACT = Accuracy(tolerances.SEARCH, tolerances.OPTIMAL, floor=1e-8)
ITERATIVE = Accuracy(tolerances.SEARCH_ITERATIVE, tolerances.OPTIMAL_ITERATIVE, floor=3e-4)


@dataclass(frozen=True)
class Abilities:
    """What an engine can do beyond the protocol."""

    has_kernels: bool = False  # it is a SimplexEngine, whose state a compiled loop can drive
    recalls: bool = False  # it is Recalling


@dataclass(frozen=True, eq=False)
class QPSolution:
    """OPTIMAL has x and y, with tau c + L'r + A'y + z = 0.

    LIMIT may have the last x, and UNBOUNDED a ray.
    """

    status: Status
    x: Floats | None = None
    y: Floats | None = None
    ray: Floats | None = None
    residual: Floats | None = None  # r at the exact minimum, if that is better known than x


class Engine(Protocol):
    """Minimises tau c'x + |r(x)|^2 / 2 over a polyhedron, each time starting from the last.

    An engine that breaks down raises NumericalError.
    """

    name: str
    accuracy: Accuracy
    abilities: Abilities

    def load(self, model: Model) -> None:
        """Take on a model of the same shape, and keep whatever still helps."""

    def solve(self, tau: float, monitor: Monitor) -> QPSolution:
        """Solve QP(tau). An infinite tau means the LP."""

    def rough_point(self, monitor: Monitor) -> Floats | None:
        """Any point that suggests the size of the risk, if one comes cheaply."""

    def tangent(self) -> Floats | None:
        """dx/dtau on the face of the last solution, if the engine knows its face."""

    def refine(self, gradient: Floats, y: Floats) -> tuple[Floats, Floats] | None:
        """The step on that face which cancels tau c + L'r + A'y, and the y after it."""

    def recover(self, attempt: int) -> bool:
        """Prepare to try again, differently. False when there is nothing left to try."""


class Recalling(Protocol):
    """An engine that can start from any earlier iterate."""

    def remember(self) -> object: ...

    def recall(self, memory: object) -> None: ...


class ModelEngine(Protocol):
    """Solves a whole model, with any number of risks, starting from the last if it can."""

    name: str
    accuracy: Accuracy
    takes_costs: CostsTaken
    finds_certificates: bool  # of infeasibility

    def answers(self, model: Model, monitor: Monitor) -> Iterator[Result]:
        """Points and multipliers, each for as long as the caller finds the last one wanting.

        INFEASIBLE comes with a proof, UNBOUNDED with a ray, and LIMIT with any point or none.
        """
