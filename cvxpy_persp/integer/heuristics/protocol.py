"""What the tree asks of a heuristic."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result
from cvxpy_persp.integer.fix_and_solve import Incumbent
from cvxpy_persp.integer.plan import Plan
from cvxpy_persp.integer.probe import Probe

# A whole search on another model: its engine's name, options, monitor and start.
SubSearch = Callable[[Model, str, Options, Monitor, Floats | None], Result]


class Occasion(Enum):
    ROOT = auto()  # before the first node
    NEW_POINT = auto()  # a node has given a solution
    FIRST_LOOK = auto()  # once, when the search has turned out not to be trivial
    LONG_SEARCH = auto()  # each time that the count of nodes has grown fourfold
    HARD_SEARCH = auto()  # after that, each time that the search's work has doubled


@dataclass(frozen=True, eq=False)
class Call:
    occasion: Occasion
    start: Incumbent | None  # the new point, or else the best one
    nodes: int  # solved so far
    budget: int  # of work, in the tree's units
    monitor: Monitor
    # Rounds the integers, solves for the rest, and offers that solution to the search.
    submit: Callable[[Floats], Incumbent | None]
    relaxed: Floats | None = None  # its integers are those of the last relaxation that was solved
    sub_search: SubSearch | None = None
    probe: Probe | None = None  # the hull's, whose `root` is solved


class Heuristic(Protocol):
    def run(self, call: Call) -> int:
        """Submit points, and return the work done, apart from the QPs that the monitor counts."""


# None if the heuristic does not suit the model.
Maker = Callable[[Plan], Heuristic | None]
