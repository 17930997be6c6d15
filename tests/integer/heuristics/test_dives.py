"""Points for several cones, from dives on the hull."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp.integer.heuristics.protocol import Occasion
from cvxpy_persp.integer.parallel.threads import Threads
from cvxpy_persp.integer.qp.hull.relaxation import HullRelaxation
from tests.integer.trees import worker_with


def few_holdings(form, n=40):
    """The limits are tight, so that the largest holdings of the relaxation break them."""
    rng = np.random.default_rng(0)
    mean, specific, doubt = rng.uniform([0.02, 0.1, 0.005], [0.15, 0.3, 0.05], (n, 3)).T
    x, held = cp.Variable(n, nonneg=True), cp.Variable(n, boolean=True)
    risk = cp.norm(cp.hstack([rng.normal(0, 0.02, (3, n)) @ x, cp.multiply(specific, x)]))
    gain = mean @ x - cp.norm(cp.multiply(doubt, x))
    limit = risk <= 0.07 if form == "limit" else mean @ x - 3 * risk >= -0.1
    return cp.Problem(cp.Maximize(gain), [cp.sum(x) == 1, x <= held, cp.sum(held) <= 4, limit])


def worker_in_a_hard_search(form):
    worker = worker_with(HullRelaxation, few_holdings(form))
    worker.heuristics.earn(10**8)
    worker.heuristics.look(None, -np.inf, 0, worker.monitor)  # the first look
    worker.heuristics.earn(10**9)
    return worker


@pytest.mark.parametrize("form", ["limit", "chance"])
def test_it_comes_near_the_optimum_before_the_first_node(form):
    worker = worker_in_a_hard_search(form)
    worker.heuristics.look(None, -np.inf, 0, worker.monitor)
    found = worker.incumbent.value
    while not worker.is_idle:
        worker.run(10**9, np.inf)
    assert found == pytest.approx(worker.incumbent.value, rel=0.02)


def test_ctrl_c_in_a_short_search_reaches_the_long_one(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    worker = worker_in_a_hard_search("limit")
    worker.run_heuristics(Occasion.ROOT, None, 0)
    monkeypatch.setattr(Threads, "step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        worker.heuristics.look(worker.incumbent, -np.inf, 0, worker.monitor)
