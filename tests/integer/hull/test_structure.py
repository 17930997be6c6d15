"""Finding blocks, their pieces and diagonals, however they are written."""

import numpy as np
import pytest
from scipy.optimize import linprog

from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.penalty import Penalty
from cvxpy_persp.integer.qp.hull.selection import Analysis
from cvxpy_persp.integer.structure import separable
from cvxpy_persp.integer.structure.diagonal import Spare
from cvxpy_persp.integer.structure.split_risks import SplitRisks
from cvxpy_persp.integer.structure.usage import OBJECTIVE
from tests.integer.hull.small_models import link_rows, model_of

FREE, BINARY, INF = (-np.inf, np.inf), (0, 1), np.inf
SHIFT = 10.0  # of each variable in the risk, so that its square tells its value


def small(rows, box, in_risk=1, c=None):
    """The first variables are in the risk, and those from 0 to 1 are binary."""
    factor, c = np.eye(in_risk, len(box)), np.zeros(len(box)) if c is None else np.array(c, float)
    integer = [j for j, sides in enumerate(box) if sides == BINARY]
    return model_of(c, factor, np.full(in_risk, SHIFT), Penalty(1.0), rows, box, integer)


def separated(model):
    return separable.separated(model, SplitRisks.of(model.risks))


def at_ends(form, piece, feature):
    """What the piece uses of a feature, at its two ends."""
    p = form.pieces
    uses = slice(p.first_use[piece], p.first_use[piece + 1])
    c = p.coefficients.reshape(-1, 4)[uses][p.feature[uses] == feature].sum(axis=0)
    return np.polyval(c[2::-1], [p.lo[piece], p.hi[piece]])


def pieces_of(form, column=0):
    """Of this column's block: the binaries' values, then the position and its cost at each end."""
    p, block = form.pieces, form.blocks.of_column[column]
    for piece in range(p.first[block], p.first[block + 1]):
        own = slice(p.first_condition[piece], p.first_condition[piece + 1])
        values = tuple(p.value[own][p.column[own].argsort()].tolist())
        x = np.sqrt(2 * at_ends(form, piece, form.first_weight)) - SHIFT
        yield values, np.sort(x), at_ends(form, piece, OBJECTIVE)[x.argsort()]


def assert_ranges(form, expected, shift=0.0):
    found = [(values, x) for values, x, _ in pieces_of(form)]
    assert sorted(values for values, _ in found) == sorted(expected)
    for values, x in found:
        assert x - shift == pytest.approx(expected[values], abs=1e-9)


@pytest.mark.parametrize(
    ("link", "ranges"),
    [
        ("cap", {(0,): [0, 0], (1,): [0, 0.8]}),
        ("minimum", {(0,): [0, 0], (1,): [0.1, 0.8]}),
        ("reversed", {(1,): [0, 0], (0,): [0.1, 0.8]}),
        ("two_sided", {(0,): [0, 0], (1,): [-0.4, 0.8]}),
        ("equal", {(0,): [0, 0], (1,): [0.8, 0.8]}),
        ("pair", {(0, 0): [0, 0], (1, 0): [0.1, 0.8], (0, 1): [-0.8, -0.1]}),
    ],
)
@pytest.mark.parametrize("off", [0.0, 0.3])
def test_each_link_gives_its_ranges(link, ranges, off):
    form = separated(small(link_rows(link, 0, 1, off, 0.1, 0.8), [FREE, BINARY, BINARY]))
    assert_ranges(form, ranges, off)
    assert len(form.rows) == 0


def test_a_big_m_shrinks_to_what_the_rows_imply():
    rows = [({0: 1, 2: -1e6}, -INF, 0), ({0: 1, 1: 1}, 1, 1)]
    form = separated(small(rows, [(0, INF), (0, INF), BINARY], in_risk=2))
    assert_ranges(form, {(0,): [0, 0], (1,): [0, 1]})


@pytest.mark.parametrize(
    ("row", "ranges"),
    [
        (({0: 1, 1: -1}, -INF, 0.5), {(0,): [0, 0.5], (1,): [0, 1.5]}),
        (
            ({0: 1, 1: -1, 2: -1}, -INF, 0),
            {(0, 0): [0, 0], (0, 1): [0, 1], (1, 0): [0, 1], (1, 1): [0, 2]},
        ),
    ],
    ids=["off is a range", "two binaries on one side"],
)
def test_other_links_give_pieces_too(row, ranges):
    form = separated(small([row], [(0, 2), BINARY, BINARY]))
    assert_ranges(form, ranges)
    assert len(form.rows) == 0


def test_one_binary_for_two_positions_leaves_a_long_row():
    rows = [({0: 1, 2: -1}, -INF, 0), ({1: 1, 2: -1}, -INF, 0)]
    form = separated(small(rows, [(0, 2), (0, 2), BINARY], in_risk=2))
    assert form.blocks.count == 2 and len(form.rows) == 1


def test_fees_in_a_budget_and_a_limit_on_holdings_are_long_rows():
    rows = [({0: 1, 2: -1}, -INF, 0), ({1: 1, 3: -1}, -INF, 0)]
    rows += [({0: 1, 1: 1, 2: 0.01, 3: 0.01}, 1, 1), ({2: 1, 3: 1}, -INF, 1)]
    form = separated(small(rows, [(0, 2), (0, 2), BINARY, BINARY], in_risk=2))
    assert form.rows.tolist() == [2, 3] and form.blocks.of_column.tolist() == [0, 1, 0, 1]


def test_a_model_of_many_rows_is_left_alone():
    rows = [({0: 1, 1: k + 1}, -INF, 1) for k in range(250)]
    objection = Analysis(small(rows, [FREE, FREE, BINARY], in_risk=2)).objection()
    assert "250 rows tie" in objection.reason


ABOVE, BELOW = ({1: 1, 0: -2}, -1, INF), ({1: -1, 0: -1}, -INF, -0.5)  # both meet 0 at x = 0.5
WIDE, GRID = (-1, 2), np.linspace(-1, 2, 13)


def least_cost(form, x):
    costs = [
        np.interp(x, ends, cost)
        for _, ends, cost in pieces_of(form)
        if ends[0] - 1e-9 <= x <= ends[1] + 1e-9
    ]
    return min(costs, default=INF)


@pytest.mark.parametrize(
    ("rows", "lowest", "expected"),
    [
        ([ABOVE, BELOW], 0, lambda x: max(2 * x - 1, 0.5 - x)),
        ([BELOW, ABOVE], -INF, lambda x: max(2 * x - 1, 0.5 - x)),
        ([ABOVE], 0.2, lambda x: max(2 * x - 1, 0.2)),
        ([BELOW], 0, lambda x: max(0.5 - x, 0)),
    ],
)
def test_an_epigraph_becomes_the_two_sides_of_its_kink(rows, lowest, expected):
    form = separated(small(rows, [WIDE, (lowest, INF)], c=[0, 1]))
    assert [least_cost(form, x) for x in GRID] == pytest.approx(list(map(expected, GRID)), abs=1e-9)
    assert len(form.rows) == 0 and len(list(pieces_of(form))) == 2


@pytest.mark.parametrize(
    ("rows", "sides", "cost"),
    [
        ([ABOVE, BELOW], (0, 9), -1),  # its cost pushes it up
        ([ABOVE, BELOW, ({1: 1, 2: 1}, 1, INF)], (0, INF), 1),  # so does a row
        ([ABOVE, BELOW], (0, 2), 1),  # its bound limits x
        ([ABOVE, BELOW], (0.3, INF), 1),  # three pieces
    ],
)
def test_other_epigraphs_keep_their_least_cost(rows, sides, cost):
    model = small(rows, [WIDE, sides, (-0.5, 0.5)], c=[0, cost, 0])
    form, p = separated(model), model.polyhedron
    signs = np.where(p.row_hi < INF, 1.0, -1.0)
    matrix, most = signs[:, None] * p.matrix.csr.toarray(), np.where(signs > 0, p.row_hi, -p.row_lo)
    for x in GRID:
        best = linprog(model.c, matrix, most, bounds=[(x, x), sides, (-0.5, 0.5)])
        assert least_cost(form, x) == pytest.approx(best.fun if best.success else INF, abs=1e-9)


def square_of(split, x):
    residual = np.append(x[split.columns] @ split.dense, split.sparse @ x) + split.offset
    return residual @ residual + split.constant[0]


def diagonal_of(split):
    return (split.sparse**2).sum(axis=0)


def written_split(factor, offset):
    n = factor.shape[1]
    return SplitRisks.of(
        model_of(np.zeros(n), factor, offset, Penalty(1), [], [FREE] * n, []).risks
    )


@pytest.mark.parametrize("seed", range(5))
def test_taking_a_diagonal_keeps_the_risk(seed):
    rng = np.random.default_rng(seed)
    factor = np.vstack([rng.normal(size=(12, 8)) * rng.lognormal(size=8), np.eye(8)[:3]])
    offset, worth = rng.normal(size=15), rng.random(8) ** 4
    written = written_split(factor, offset)
    spare = Spare.of(written, 0)
    uniform, weighted = spare.uniform(written), spare.weighted(written, worth, Monitor())
    assert worth @ diagonal_of(weighted) > max(worth @ diagonal_of(uniform), worth[:3].sum())
    assert diagonal_of(uniform).min() > 0
    for x in rng.normal(size=(5, 8)):
        for split in (written, uniform, weighted):
            assert square_of(split, x) == pytest.approx(np.sum((factor @ x + offset) ** 2))


def test_the_diagonal_of_a_factor_model_is_recovered():
    rng = np.random.default_rng(0)
    loadings, specific = rng.normal(size=(3, 40)), rng.uniform(0.5, 2, 40)
    factor = np.linalg.cholesky(loadings.T @ loadings + np.diag(specific)).T
    written = written_split(factor, np.zeros(40))
    split = Spare.of(written, 0).weighted(written, np.ones(40), Monitor())
    assert diagonal_of(split).sum() == pytest.approx(specific.sum(), rel=0.02)


def test_a_singular_factor_has_nothing_to_spare():
    column = np.random.default_rng(0).normal(size=(9, 3))
    assert Spare.of(written_split(np.hstack([column, column]), np.zeros(9)), 0) is None


def test_the_difference_of_exclusive_positions_is_a_square_of_their_block():
    factor = np.pad([[1.0, -1, 0, 0], [1, 1, 1, 1]], ((0, 0), (0, 2)))
    rows = [({0: 1, 4: -0.7}, -INF, 0), ({1: 1, 5: -0.4}, -INF, 0), ({4: 1, 5: 1}, -INF, 1)]
    box, offset = [(0, 2)] * 4 + [BINARY] * 2, np.array([SHIFT, 0])
    form = separated(model_of(np.zeros(6), factor, offset, Penalty(1), rows, box, [4, 5]))
    assert_ranges(form, {(0, 0): [0, 0], (1, 0): [0, 0.7], (0, 1): [-0.4, 0]})
    assert len(form.factors.offset) == 1 and len(form.rows) == 0
