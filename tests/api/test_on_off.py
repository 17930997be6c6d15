"""`on_off`, against enumeration of each entry's sign."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp import on_off
from tests.support import solve

TARGET = np.array([0.9, -0.12, 0.22, -0.7])
FACTOR = np.vstack([[0.5, 0.4, -0.3, 0.6], np.diag([1.0, 1.3, 0.8, 1.1])])
FEE = 0.01


def fit(x, on, rows):
    cost = cp.sum_squares(FACTOR @ (x - TARGET)) + FEE * cp.sum(on)
    return cp.Problem(cp.Minimize(cost), [*rows, cp.sum(on) <= 3])


def by_enumeration(most, least, signs=(-1, 0, 1)):
    size, sign, values = cp.Variable(4), cp.Parameter(4), []
    miss = cp.sum_squares(FACTOR @ (cp.multiply(sign, size) - TARGET))
    problem = cp.Problem(cp.Minimize(miss), [size >= least, size <= most])
    for chosen in itertools.product(signs, repeat=4):
        if (count := np.count_nonzero(chosen)) <= 3:
            sign.value = np.array(chosen)
            values.append(problem.solve(solver="CLARABEL") + FEE * count)
    return min(values)


def assert_keeps_its_word(x, on, most, least):
    assert on.shape == x.shape and on.attributes["boolean"]
    assert np.all(np.abs(x.value) <= most * on.value + 1e-9)
    assert np.all(np.abs(x.value) >= least * on.value - 1e-9)


@pytest.mark.parametrize(
    ("attribute", "signs"),
    [({}, (-1, 0, 1)), ({"nonneg": True}, (0, 1)), ({"nonpos": True}, (-1, 0))],
)
@pytest.mark.parametrize(
    ("most", "least"),
    [(0.6, 0), (0.6, 0.3), (0.5, 0.5), ([0.5, 1, 1, 0.4], [0, 0.2, 0.4, 0.1]), (1e12, 0.3)],
    ids=str,
)
def test_signs_and_sizes(attribute, signs, most, least):
    x = cp.Variable(4, **attribute)
    on, rows = on_off(x, most, least)
    expected = by_enumeration(np.minimum(most, 5), np.array(least), signs)
    assert solve(problem := fit(x, on, rows), mip_gap=0) == pytest.approx(expected, abs=1e-7)
    assert problem.status == cp.OPTIMAL
    assert_keeps_its_word(x, on, np.array(most), np.array(least))


def test_an_affine_expression():
    trade = 2 * cp.Variable(4) - np.array([0.1, 0.5, 0, -2])
    on, rows = on_off(trade, 0.6, least=0.3)
    assert solve(fit(trade, on, rows), mip_gap=0) == pytest.approx(by_enumeration(0.6, 0.3))
    assert_keeps_its_word(trade, on, 0.6, 0.3)


def test_parameters_may_change_between_solves():
    x, most, least = cp.Variable(4), cp.Parameter(4, nonneg=True), cp.Parameter(nonneg=True)
    problem = fit(x, *on_off(x, most, least))
    assert problem.is_dpp()
    for most.value, least.value in ((np.full(4, 0.6), 0.3), (np.array([1, 1, 0.1, 0.4]), 0.0)):
        expected = by_enumeration(most.value, least.value)
        assert solve(problem, mip_gap=0) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("target", "most"),
    [
        (-0.2, 1.0),
        (TARGET.reshape(2, 2), np.array([0.5, 0.6])),
        (TARGET.reshape(2, 2), [[0.5], [0.6]]),
    ],
    ids=["scalar", "by column", "by row"],
)
def test_shapes_and_broadcasting(target, most):
    x = cp.Variable(np.shape(target))
    on, rows = on_off(x, most, least=0.3)
    solve(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), rows), mip_gap=0)
    nearest = np.sign(target) * np.clip(np.abs(target), 0.3, most) * (np.abs(target) > 0.15)
    np.testing.assert_allclose(x.value, nearest, atol=1e-7)
    assert_keeps_its_word(x, on, np.array(most), 0.3)


def test_the_rows_suit_any_solver():
    x = cp.Variable(4)
    on, rows = on_off(x, 0.6, least=0.3)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - TARGET)), [*rows, cp.sum(on) <= 3])
    assert problem.solve(solver="SCIPY") == pytest.approx(0.3 + 0.12 + 0.08 + 0.1)


def test_a_least_size_above_the_most_leaves_only_zero():
    x = cp.Variable(4)
    on, rows = on_off(x, [1, 1, 1, 0.2], least=0.3)
    solve(fit(x, on, rows))
    assert on.value[3] == 0 and on.value[0] == 1 and abs(x.value[3]) < 1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: on_off(cp.abs(x), 1), "affine"),
        (lambda x: on_off(cp.Variable(3, complex=True), 1), "real"),
        (lambda x: on_off(x, -1), "`most`.*not negative"),
        (lambda x: on_off(x, 1, least=[0, -0.1, 0]), "`least`.*not negative"),
        (lambda x: on_off(x, np.inf), "`most`.*finite"),
        (lambda x: on_off(x, 1, least=np.nan), "`least`.*finite"),
        (lambda x: on_off(x, None), "`most`.*finite"),
        (lambda x: on_off(x, cp.Variable(3)), "`most`.*data"),
        (lambda x: on_off(x, cp.Parameter() * cp.Variable(3)), "`most`.*data"),
        (lambda x: on_off(x, np.ones(2)), r"`most` has the shape \(2,\), and x has \(3,\)"),
        (lambda x: on_off(x, 1, least=np.zeros((3, 1))), "`least` has the shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(cp.Variable(3))
