"""A certificate is accepted only if it proves what it claims."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp.core import certificates
from tests.support import model_of

x = cp.Variable(2)


@pytest.mark.parametrize(("least", "is_empty"), [(1.001, True), (1.0, False)])
def test_farkas_weights(least, is_empty):
    rows = [cp.sum(x) <= 1, -2 * cp.sum(x) <= -2 * least]
    model = model_of(cp.Problem(cp.Minimize(cp.norm(x)), rows))
    assert certificates.proves_infeasible(model, np.array([2.0, 1.0])) == is_empty
    assert certificates.proves_infeasible(model, np.array([2 + 1e-9, 1.0])) == is_empty
    assert not certificates.proves_infeasible(model, np.array([1.0, 1.0]))


@pytest.mark.parametrize(("limit", "is_empty"), [(0.7, True), (0.71, False)])
def test_a_limit_that_cannot_be_met(limit, is_empty):
    model = model_of(cp.Problem(cp.Minimize(0), [cp.sum(x) == 1, cp.norm(x) <= limit]))
    assert certificates.proves_infeasible(model, -np.ones(1), np.ones(2)) == is_empty


@pytest.mark.parametrize(("weight", "falls"), [(0.4, True), (0.42, False)])
def test_a_ray_must_outrun_every_risk(weight, falls):
    risks = cp.norm(x) + weight * cp.norm(np.array([[1.0, 0], [0, 0.001]]) @ x)
    model = model_of(cp.Problem(cp.Minimize(1.125 * risks - 1.02 * cp.sum(x) - 0.005 * x[0])))
    assert certificates.proves_unbounded(model, np.ones(2)) == falls
    assert not certificates.proves_unbounded(model, -np.ones(2))
