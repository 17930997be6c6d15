import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp.reduction.quoting import quote

NAMES = {
    **{name: getattr(cp, name) for name in dir(cp)},
    "x": cp.Variable(40, name="x"),
    "X": cp.Variable((3, 3), name="X"),
    "g": cp.Parameter(name="g"),
}
x = NAMES["x"]


@pytest.mark.parametrize(
    "text",
    [
        "sum_squares(x)",
        "quad_over_lin(x, g)",
        "norm(2 * (x - 1)) + g * norm(x, 3)",
        'norm(X.T, "fro")',
        "sqrt(sum(square(x / g)))",
        "power(abs(x[1:5]), 1.5)",
        "x[::-1] - (x + pos(x) - neg(x))",
        "-(x + 1)",
        "max(X, axis=0) <= X[0, :]",
        "sum_largest(hstack([x[[0, 2]], x]), 3)",
        "multiply(x, x) == huber(x, 2)",
        "log(x) >= 0",
        "X >> 0",
    ],
)
def test_what_was_written_is_shown(text):
    assert quote(eval(text, NAMES)) == f"`{text}`"


def test_numpy_numbers_and_arrays():
    assert quote(x[np.int64(32)] + x[: np.int64(1)]) == "`x[32] + x[:1]`"
    assert quote(cp.quad_form(x, np.eye(40), assume_PSD=True)) == "`quad_form(x, <40x40 array>)`"
    assert quote(x[np.arange(20)]) == "`x[<20 array>]`"


def test_a_long_sum_is_cut_short():
    assert quote(sum((x[j] for j in range(1, 40)), start=x[0])).endswith("x[5] + ...`")
