import cvxpy as cp
import numpy as np
import pytest

from benchmarks import datasets, families
from cvxpy_persp import explain, frontier
from tests.support import market, solve, stats


def test_explain_describes_the_model_and_solves_nothing():
    problem = families.cardinality(50, 5).problem(2, integer=True)
    text = explain(problem)
    for part in (
        "minimise c'x + 2 s",
        "5 dense + 50 diagonal",
        "50 integer",
        "simplex",
        "branch and bound",
    ):
        assert part in text
    assert problem.status is None and repr(text) == text
    assert "newton" in explain(families.fund(2000, 5).problem())


def test_explain_names_what_is_in_the_way_and_what_to_do():
    x = cp.Variable(3, name="x")
    text = explain(cp.Problem(cp.Minimize(cp.lambda_max(cp.diag(x)))))
    assert "`lambda_max(" in text and "hands it to" in text
    assert "price has no value" in explain(
        cp.Problem(cp.Minimize(cp.Parameter(name="price") * x[0]))
    )


@pytest.fixture
def pyplot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield pyplot
    pyplot.close("all")


@pytest.mark.parametrize(("integer", "field"), [(False, "t"), (True, "value")])
def test_a_plot_shows_the_history(integer, field, pyplot):
    problem = families.cardinality(50, 20).problem(3, integer=integer)
    solve(problem)
    drawn = stats(problem).plot().axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, [getattr(step, field) for step in stats(problem).history])


def test_the_frontier_plot_ends_at_the_best_asset(pyplot):
    (mean, root), omega = market(), cp.Parameter()
    figure = frontier(datasets.portfolio(mean, root, omega), omega).plot()
    risks, returns = figure.axes[0].lines[0].get_data()
    assert (np.diff(risks) > -1e-9).all()
    assert (risks[-1], returns[-1]) == pytest.approx(
        (np.linalg.norm(root[:, mean.argmax()]), mean.max())
    )


def test_explain_lists_risks_and_column_costs():
    x = cp.Variable(3, name="x")
    cost = 2 * cp.norm(x) + cp.sum(cp.abs(x - 1) ** 1.5)
    rows = [cp.norm(x - 1) <= 3, cp.sum_squares(x[:2]) <= x[2], cp.norm1(x) <= 2]
    text = explain(cp.Problem(cp.Minimize(cost), rows))
    for part in (
        "a model with 3 risks",
        "c'x + 2 s1 + column costs",
        "from `norm(x - 1)`; L has 3 diagonal rows",
        "s2 <= 3",
        "s3^2 <= an affine term",
        "kinks      3 on 3 variables, counted in 1 of the rows",
        "3/2 powers 3 on 3 variables",
    ):
        assert part in text
    assert "and 92 more" in explain(
        cp.Problem(cp.Minimize(cp.sum(cp.norm(cp.Variable((100, 2)), axis=1))))
    )
