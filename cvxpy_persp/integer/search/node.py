"""The node that a tree is working on."""

import math

import numpy as np

from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints

# What it needs next.
NO_NODE, TO_PROPAGATE, TO_LOAD, TO_SOLVE = range(4)

NO_PARENT = 0  # for a node whose parent this tree did not solve
NO_BRANCHING = -1


class Node(Record):
    """Its bounds are in the Domain."""

    phase: int
    is_dive: bool  # its parent was the last node solved
    dive_length: int
    # What waits with it in the queue.
    bound: float
    tau: float
    branched: int  # twice the variable, plus one for the upper side
    distance: float  # that the branching moved the variable by
    parent: int  # the count of nodes when its parent was solved
    depth: int
    status: Ints  # the relaxation's own, each from 0 to 3
    warm: Floats  # the relaxation's own
    # Its relaxation's solution, by the model's columns.
    x: Floats
    reduced_cost: Floats  # of its safe bound, or zeros
    loosest: int  # the risk whose chord has the largest error, or -1
    chord_error: float  # what all the chords cost its bound
    middle: float  # where to split that risk's interval

    def __init__(self, n: int, statuses: int, warm: int) -> None:
        super().__init__()
        self.status, self.warm = np.zeros(statuses, np.int64), np.zeros(warm)
        self.x, self.reduced_cost = np.zeros((2, n))
        self.bound, self.branched, self.parent = -math.inf, NO_BRANCHING, NO_PARENT
