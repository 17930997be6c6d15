"""What the tree asks of a relaxation."""

from typing import Protocol, runtime_checkable

from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.integer.indicators import Indicators
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.tree import Tree

# Why a node loop returns: `advance` said no, the node survives with no candidate, or the node
# defeats this relaxation and is left to the general one.
DONE, FOUND_POINT, NEEDS_HELP = range(3)


class NodeSolver(Protocol):
    """One worker's loop around the steps of `node_processing`."""

    def run(self, monitor: Monitor) -> int:
        """Solve nodes, and add the work, QPs and pivots to the tree's counters."""

    def colleague(self, tree: Tree) -> "NodeSolver":
        """A solver for another thread's tree. The two may share what neither changes."""


class Relaxation(Protocol):
    """The choice made at the root. It is pickled for Dask, and so holds no Record."""

    @property
    def indicators(self) -> Indicators:
        """Those that it leaves out. The tree enforces them on their variables' bounds."""

    @property
    def statuses(self) -> int:
        """The length of `Node.status`."""

    @property
    def words(self) -> int:
        """The length of `Node.words`."""

    @property
    def accuracy(self) -> float:
        """The relative error of its bounds. No gap is closed further than this."""

    @property
    def is_compiled(self) -> bool:
        """Whether its loop releases the GIL, so that threads help."""

    def solver(self, tree: Tree, engine: Engine | None) -> NodeSolver:
        """Also writes the root's statuses and words to the tree's node.

        The first worker gets the engine that solved the root, and may keep it.
        """


class Kind(Protocol):
    """A class of relaxations."""

    def describe(self, model: Model, options: Options) -> str | None:
        """A phrase for `verbose` and `explain`, or None if the model does not suit it."""

    def at_root(self, root: Root, engine: Engine | None, monitor: Monitor) -> Relaxation | None:
        """None if the solved root shows that a later kind would do better."""


@runtime_checkable
class KindWithOwnRoot(Protocol):
    """A class of relaxations that has no use for the continuous relaxation's solution."""

    def describe(self, model: Model, options: Options) -> str | None: ...

    def with_own_root(
        self, model: Model, engine_name: str, options: Options, monitor: Monitor
    ) -> tuple[Root, Relaxation] | None:
        """None if a later kind would do better."""
