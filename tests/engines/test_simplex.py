"""The simplex engine on its own: budgets, new offsets, sifting, scaling and cycling."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from cvxpy_persp.core.errors import NumericalError, TooLargeError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.penalty import Penalty
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix
from cvxpy_persp.core.risk_map import RiskMap
from cvxpy_persp.core.risks import Risks
from cvxpy_persp.engines.scaling import choose_scaling
from cvxpy_persp.engines.simplex import codes, driver, sifting
from cvxpy_persp.engines.simplex.engine import SimplexEngine


def factor_model(seed, n=300, rows=None):
    """Ten factors and a diagonal over a box, with ranges on three random rows by default."""
    rng, depth = np.random.default_rng(seed), 10
    diagonal = depth + np.arange(n), np.arange(n), rng.uniform(0.1, 1, n)
    block = np.arange(depth), 0, rng.normal(size=(depth, n))
    risk = RiskMap.from_entries(n, rng.normal(size=depth + n), diagonal, block)
    rows = rng.random((3, n)) if rows is None else rows
    middle, matrix = 0.2 * rows.sum(axis=1), RowMatrix(sp.csr_array(rows))
    polyhedron = Polyhedron(matrix, middle, middle + np.arange(len(rows)), np.zeros(n), np.ones(n))
    risks = Risks.single(risk, Penalty(1.0))
    return Model(rng.normal(size=n), risks, polyhedron, np.zeros(0, np.int64))


def test_a_solve_resumes_when_its_budget_grows():
    model, plain, resumed = factor_model(0), Monitor(), Monitor()
    expected = SimplexEngine(model).solve(1.0, plain).x
    engine, stops = SimplexEngine(model), 0
    engine.work_budget = 0
    while True:
        try:
            x = engine.solve(1.0, resumed).x
            break
        except TooLargeError:
            assert engine.work > engine.work_budget
            engine.work_budget, stops = 2 * engine.work, stops + 1
    np.testing.assert_allclose(x, expected, atol=1e-9)
    assert stops > 3 and resumed.pivots <= 1.2 * plain.pivots


def test_a_new_offset_keeps_the_factors():
    model, monitor = factor_model(1), Monitor()
    engine = SimplexEngine(model)
    engine.solve(1.0, Monitor())
    moved = model.with_penalty(model.penalty, replace(model.risk, offset=model.risk.offset + 1e-3))
    state = engine.state
    engine.load(moved)
    assert engine.state is state and not state.stale_factors
    expected = SimplexEngine(moved).solve(1.0, Monitor()).x
    np.testing.assert_allclose(engine.solve(1.0, monitor).x, expected, atol=1e-9)
    assert monitor.pivots < 10


@pytest.mark.parametrize("seed", range(3))
def test_sifting_finds_the_same_optimum_with_less_work(seed, monkeypatch):
    model = factor_model(seed, n=5000)
    plain = SimplexEngine(model)
    expected = plain.solve(30.0, Monitor())
    monkeypatch.setattr(sifting, "_LEAST_ENTRIES", 0)
    sifted = SimplexEngine(model)
    found = sifted.solve(30.0, Monitor())
    np.testing.assert_allclose(found.x, expected.x, atol=1e-8)
    np.testing.assert_allclose(found.y, expected.y, atol=1e-7)
    assert sifted.work < plain.work / 2


def test_scaling_undoes_units_but_does_not_follow_decaying_entries():
    def spread(rows):
        return np.ptp(np.log2(choose_scaling(factor_model(0, 20, rows)).column))

    assert spread(np.vander(np.linspace(0.001, 1, 200), 20)) == 0
    assert spread(np.ones((200, 20)) * 1.5 ** np.arange(20)) >= 4


def test_pivots_that_gain_nothing_end_long_before_the_limit_on_pivots(monkeypatch):
    engine, monitor = SimplexEngine(factor_model(2)), Monitor()
    engine.solve(1.0, Monitor())

    def cycle(state, purpose):
        state.pivots += 100
        return codes.PAUSED

    monkeypatch.setattr(driver, "optimise", cycle)
    with pytest.raises(NumericalError):
        engine.solve(1.0, monitor)
    assert monitor.pivots < 5000
