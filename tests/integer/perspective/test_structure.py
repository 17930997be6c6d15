"""Finding on-off variables, hinges and diagonals, however they are written."""

import numpy as np
import pytest
from cvxpy_persp.integer.perspective.hinges import find_hinges
from cvxpy_persp.integer.perspective.on_off import NONE
from cvxpy_persp.integer.perspective.structure import MAX_ROWS, Structure

from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.penalty import Penalty
from cvxpy_persp.integer.structure.diagonal import Spare, Split
from tests.integer.perspective.small_models import link_rows, model_of

FREE, BINARY, INF = (-np.inf, np.inf), (0, 1), np.inf


def small(rows, box, in_risk=1, c=None):
    """The first variables are in the risk, and those from 0 to 1 are binary."""
    factor, c = np.eye(in_risk, len(box)), np.zeros(len(box)) if c is None else np.array(c, float)
    integer = [j for j, sides in enumerate(box) if sides == BINARY]
    return model_of(c, factor, np.zeros(in_risk), Penalty(1.0), rows, box, integer)


@pytest.mark.parametrize(
    ("link", "binary", "near", "far"),
    [
        ("cap", [NONE, 1], [0, 0], [0, 0.8]),
        ("minimum", [NONE, 1], [0, 0.1], [0, 0.8]),
        ("reversed", [NONE, 1], [0, 0.1], [0, 0.8]),
        ("two_sided", [1, 1], [0, 0], [0.4, 0.8]),
        ("equal", [NONE, 1], [0, 0.8], [0, 0.8]),
        ("pair", [2, 1], [0.1, 0.1], [0.8, 0.8]),
    ],
)
@pytest.mark.parametrize("off", [0.0, 0.3])
def test_each_link_gives_its_ranges(link, binary, near, far, off):
    structure = Structure.of(small(link_rows(link, 0, 1, off, 0.1, 0.8), [FREE, BINARY, BINARY]))
    found = structure.on_off
    assert found.column.tolist() == [0]
    assert found.binary.tolist() == [binary]
    assert found.is_reversed.tolist() == [link == "reversed"]
    np.testing.assert_allclose([*found.off, *found.near[0], *found.far[0]], [off, *near, *far])
    assert found.is_link_row.all()
    assert len(structure.rows) == len(structure.counts) == 0


def test_a_big_m_shrinks_to_what_the_rows_imply():
    rows = [({0: 1, 2: -1e6}, -INF, 0), ({0: 1, 1: 1}, 1, 1)]
    found = Structure.of(small(rows, [(0, INF), (0, INF), BINARY])).on_off
    assert found.far[0] == pytest.approx([0, 1])


@pytest.mark.parametrize(
    "rows",
    [
        [({0: 1, 2: -1}, -INF, 0.5)],  # off is a range
        [({0: 1, 2: -1}, -INF, 0), ({1: 1, 2: -1}, -INF, 0)],  # one binary for two variables
        [({0: 1, 2: -1, 3: -1}, -INF, 0)],  # two binaries on one side
    ],
)
def test_other_links_stay_rows(rows):
    structure = Structure.of(small(rows, [(0, 2), (0, 2), BINARY, BINARY], in_risk=2))
    assert len(structure.on_off.column) == 0
    assert len(structure.rows) == len(rows)


def test_fees_in_a_budget_leave_it_a_row_and_a_limit_on_holdings_is_a_count():
    rows = [({0: 1, 2: -1}, -INF, 0), ({1: 1, 3: -1}, -INF, 0)]
    rows += [({0: 1, 1: 1, 2: 0.01, 3: 0.01}, 1, 1), ({2: 1, 3: 1}, -INF, 1)]
    structure = Structure.of(small(rows, [(0, 2), (0, 2), BINARY, BINARY], in_risk=2))
    assert (structure.rows.tolist(), structure.counts.tolist()) == ([2], [3])
    assert structure.exclusive_pairs().tolist() == [[0, 1]]


def test_a_model_of_many_rows_is_left_alone():
    rows = [({0: 1, 1: k + 1}, -INF, 1) for k in range(MAX_ROWS + 1)]
    assert Structure.of(small(rows, [FREE, FREE, BINARY], in_risk=2)) is None


ABOVE, BELOW = ({1: 1, 0: -2}, -1, INF), ({1: -1, 0: -1}, -INF, -0.5)  # both meet 0 at x = 0.5


@pytest.mark.parametrize(
    ("rows", "lowest", "expected"),
    [
        ([ABOVE, BELOW], 0, lambda x: np.maximum(2 * x - 1, 0.5 - x)),
        ([BELOW, ABOVE], -INF, lambda x: np.maximum(2 * x - 1, 0.5 - x)),
        ([ABOVE], 0.2, lambda x: np.maximum(2 * x - 1, 0.2)),
        ([BELOW], 0, lambda x: np.maximum(0.5 - x, 0)),
    ],
)
def test_a_hinge_equals_its_epigraph(rows, lowest, expected):
    found, x = find_hinges(small(rows, [FREE, (lowest, INF)], c=[0, 1])), np.linspace(-1, 2, 13)
    values = found.base + found.slope * x + found.jump * np.maximum(x, found.kink)
    np.testing.assert_allclose(values, expected(x), atol=1e-15)
    assert found.is_own_row.all()


@pytest.mark.parametrize(
    ("rows", "sides", "cost"),
    [
        ([ABOVE, BELOW], (0, INF), -1),  # its cost pushes it up
        ([ABOVE, BELOW, ({1: 1, 2: 1}, 1, INF)], (0, INF), 1),  # so does a row
        ([ABOVE, BELOW], (0, 3), 1),  # its bound limits x
        ([ABOVE, BELOW], (0.1, INF), 1),  # three pieces
    ],
)
def test_other_epigraphs_stay_columns(rows, sides, cost):
    assert not len(find_hinges(small(rows, [FREE, sides, FREE], c=[0, cost, 0])).epigraph)


def square_of(split, x):
    rest = split.factor @ x + split.offset
    return rest @ rest + split.diagonal @ (x - split.centre) ** 2 + split.constant


def written_split(factor, offset):
    n = factor.shape[1]
    return Split.as_written(
        model_of(np.zeros(n), factor, offset, Penalty(1), [], [FREE] * n, []).risk
    )


@pytest.mark.parametrize("seed", range(5))
def test_taking_a_diagonal_keeps_the_risk(seed):
    rng = np.random.default_rng(seed)
    factor = np.vstack([rng.normal(size=(12, 8)) * rng.lognormal(size=8), np.eye(8)[:5]])
    offset, worth = rng.normal(size=17), rng.random(8) ** 4
    written = written_split(factor, offset)
    spare = Spare.of(written)
    uniform, weighted = spare.uniform(), spare.weighted(worth, Monitor())
    assert worth @ weighted.diagonal > worth @ uniform.diagonal > worth @ written.diagonal
    for x in rng.normal(size=(5, 8)):
        for split in (written, uniform, weighted):
            assert square_of(split, x) == pytest.approx(np.sum((factor @ x + offset) ** 2))


def test_the_diagonal_of_a_factor_model_is_recovered():
    rng = np.random.default_rng(0)
    loadings, specific = rng.normal(size=(3, 40)), rng.uniform(0.5, 2, 40)
    factor = np.linalg.cholesky(loadings.T @ loadings + np.diag(specific)).T
    split = Spare.of(written_split(factor, np.zeros(40))).weighted(np.ones(40), Monitor())
    assert split.diagonal.sum() == pytest.approx(specific.sum(), rel=0.02)


def test_a_singular_factor_has_nothing_to_spare():
    column = np.random.default_rng(0).normal(size=(9, 3))
    assert Spare.of(written_split(np.hstack([column, column]), np.zeros(9))) is None


def test_the_difference_of_exclusive_positions_is_diagonal():
    factor = np.array([[2.0, -2, 0, 0], [0, 0, 3, -3], [1, 1, 1, 1]])
    split = written_split(factor, np.zeros(3)).without_products(np.array([[1, 0]]))
    assert split.diagonal.tolist() == [4, 4, 0, 0]
    x = np.array([0, 0.7, 0.2, 0.5])
    assert square_of(split, x) == pytest.approx(np.sum((factor @ x) ** 2))
