import numpy as np
import pytest

from cvxpy_persp.integer.search import node_processing
from cvxpy_persp.integer.search.node import NO_BRANCHING, NO_PARENT, TO_LOAD
from cvxpy_persp.integer.search.tree import Layout, Tree
from cvxpy_persp.integer.structure.indicators import Indicators
from tests.integer.trees import integer_model

INF = np.inf
LO = [0, -3, 5, 0, -INF, -INF, 0, 0] * 3
HI = [1, 4, 5, 2**40, INF, 7, INF, 1] * 3
HEADER = ("bound", "tau", "branched", "distance", "parent", "depth")


def new_tree(statuses=0, words=0, lo=LO, hi=HI):
    model = integer_model(lo, hi)
    tree = Tree(model, Layout(Indicators.none(model), statuses, words), memory=10**6)
    tree.counters.node_limit = tree.counters.work_limit = 10**9
    tree.cutoff = 1e9  # with no point yet, the search would be depth-first
    return tree


def contents(tree):
    arrays = tree.domain.lo, tree.domain.hi, tree.node.status, tree.node.warm
    return [getattr(tree.node, name) for name in HEADER], [list(array) for array in arrays]


def fill(tree, rng, bound):
    node = tree.node
    node.bound, node.tau, node.distance = bound, rng.random(), rng.random()
    node.branched, node.parent, node.depth = rng.integers(1, 2 * len(LO), 3)
    node.status[:] = rng.integers(0, 4, len(node.status))
    node.warm[:] = rng.choice([INF, -1e-300, -2.5, 0.0], len(node.warm))
    ends = np.sort(np.clip(rng.choice([-1e12, -2, 0, 1, 3, 1e12], (2, len(LO))), LO, HI), axis=0)
    is_kept = rng.random((2, len(LO))) < 0.4
    tree.domain.lo[:], tree.domain.hi[:] = np.where(is_kept, [LO, HI], ends)
    node.phase = TO_LOAD


@pytest.mark.parametrize(("statuses", "words"), [(0, 0), (31, 1), (32, 0), (100, 5)])
def test_nodes_come_back_unchanged_and_best_first(statuses, words):
    tree, rng, stored = new_tree(statuses, words), np.random.default_rng(0), {}
    for bound in rng.permutation(40):
        fill(tree, rng, bound)
        stored[bound] = contents(tree)
        node_processing.shelve(tree)
    for bound in range(40):
        assert node_processing.advance(tree) and contents(tree) == stored[bound]
        node_processing.prune(tree, INF)
    assert not node_processing.advance(tree)


def test_another_tree_takes_all_but_the_parent():
    first, second = new_tree(40, 2), new_tree(40, 2)
    fill(first, np.random.default_rng(1), 1.0)
    node_processing.shelve(first)
    second.adopt(first.queue.take(1))
    first.node.parent = NO_PARENT
    assert node_processing.advance(second) and contents(second) == contents(first)


@pytest.mark.parametrize("keeps_upper", [False, True])
def test_a_split_covers_the_interval(keeps_upper):
    tree = new_tree(words=3)
    fill(tree, np.random.default_rng(2), 1.0)
    tree.node.warm[:], halves = (7.0, 1.0, 5.0), [[7, 1, 2], [7, 2, 5]]
    node_processing.split(tree, 1, 2.0, keeps_upper)
    for expected in (halves[keeps_upper], halves[not keeps_upper]):
        assert node_processing.advance(tree) and list(tree.node.warm) == expected
        assert tree.node.bound == 1 and tree.node.branched == NO_BRANCHING
        node_processing.prune(tree, INF)


def test_a_binary_takes_two_bits():
    assert new_tree(lo=[0] * 310, hi=[1] * 310).queue.width == 6 + 10
