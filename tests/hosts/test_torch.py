import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import torch

from benchmarks.parametric import Parametric
from cvxpy_persp import on_off
from cvxpy_persp.torch import Layer


def projection(**attributes):
    x, point, total = cp.Variable(4, **attributes), cp.Parameter(4), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.sum(x) == total, x >= 0])
    return problem, [point, total], [x]


@pytest.mark.parametrize("seed", range(12))
def test_gradcheck_on_a_batch(seed):
    model, days = Parametric(seed), []
    parameters = [p for p in model.draws if not p.attributes["PSD"]]
    while len(days) < 2:
        model.next_day()
        if np.isfinite(model.problem.solve(method="perspective")):
            days.append([parameter.value for parameter in parameters])
    tensors = [torch.tensor(np.array(own), requires_grad=True) for own in zip(*days, strict=True)]
    layer = Layer(model.problem, parameters, [model.x])
    assert torch.autograd.gradcheck(layer, tensors, eps=1e-5, atol=1e-4)


def test_a_tensor_with_no_batch_axis_is_shared_and_keeps_its_type():
    points, total = torch.rand(5, 4, requires_grad=True), torch.tensor(2.0, requires_grad=True)
    layer = Layer(*projection())
    (x,) = layer(points, total)
    x.sum().backward()
    assert x.shape == (5, 4) and x.dtype == total.grad.dtype == torch.float32
    assert total.grad.item() == pytest.approx(5, abs=1e-4)
    torch.testing.assert_close(layer(points[2], total)[0], x[2])


def test_two_passes_of_one_layer_keep_their_own_solutions():
    layer, total = Layer(*projection()), torch.tensor(1.0, dtype=torch.float64)
    point = torch.tensor([0.9, 0.5, -0.4, 0.1], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda p: layer(layer(p, 2 * total)[0], total), [point])


def test_integers_are_held_fixed():
    problem, parameters, (x,) = projection()
    held, rows = on_off(x, 5)
    problem = cp.Problem(problem.objective, [*problem.constraints, *rows, cp.sum(held) <= 2])
    point = torch.tensor([[0.5, 0.4, 0.3, 0.2]], dtype=torch.float64, requires_grad=True)
    Layer(problem, parameters, [x])(point, torch.tensor(2.0))[0][0, 0].backward()
    np.testing.assert_allclose(point.grad[0], [0.5, -0.5, 0, 0], atol=1e-6)


def test_an_instance_with_no_solution_is_named():
    with pytest.raises(cp.SolverError, match=r"instance 1 has no solution.*infeasible"):
        Layer(*projection())(torch.zeros(4), torch.tensor([1.0, -1.0]))


def test_importing_the_package_does_not_import_torch():
    code = "import sys, cvxpy_persp; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_weight_of_zero_has_the_gradient_of_its_positive_side():
    x, weight = cp.Variable(2), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2) / 2 + weight * cp.norm1(x)))
    weights = torch.tensor([0.0, 0.5, 0.0], dtype=torch.float64, requires_grad=True)
    Layer(problem, [weight], [x])(weights)[0].sum().backward()
    np.testing.assert_allclose(weights.grad, -2, rtol=1e-3)
