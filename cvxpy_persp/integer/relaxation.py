"""What the tree asks of a relaxation."""

from typing import Protocol

from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.integer.search.tree import Layout, Tree

# Why a node loop returns: `advance` said no, the node survives with no candidate, or the node
# defeats this relaxation and is left to Python. GOES_ON stays inside the loop.
DONE, FOUND_POINT, NEEDS_HELP, GOES_ON = range(4)


class NodeSolver(Protocol):
    """One worker's loop around the steps of `node_processing`."""

    def run(self, monitor: Monitor) -> int:
        """Solve nodes, and add the work, QPs and pivots to the tree's counters."""

    def copy_for(self, tree: Tree) -> "NodeSolver":
        """A solver for another tree. The two may share what neither changes."""


class Relaxation(Protocol):
    """The choice made at the root. It is pickled for Dask, and so holds no Record."""

    @property
    def name(self) -> str:
        """A phrase for `verbose` and `explain`."""

    @property
    def layout(self) -> Layout: ...

    @property
    def is_compiled(self) -> bool:
        """Whether its loop releases the GIL, so that threads help."""

    def solver(self, tree: Tree, kept: object) -> NodeSolver:
        """Also writes the root's statuses and warm-start data to the tree's node.

        The first worker gets what solved the root, an engine or a probe, and may keep it.
        """
