import base64
import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

from benchmarks.parametric import Parametric
from cvxpy_persp import on_off, solve_batch
from cvxpy_persp.api import batch
from cvxpy_persp.api.batch import BatchRun
from cvxpy_persp.api.instances import Instances
from tests.support import clarabel, long_only, market, solve


def accounts(count=12, n=8, is_integer=False):
    (mean, root), rng = market(n), np.random.default_rng(1)
    x, forecast, cap = cp.Variable(n), cp.Parameter(n, name="forecast"), cp.Parameter(name="cap")
    rows = [*long_only(x), x <= cap]
    if is_integer:
        held, switches = on_off(x, 1)
        rows += [*switches, cp.sum(held) <= 3]
    problem = cp.Problem(cp.Maximize(forecast @ x - cp.norm(root @ x)), rows)
    values = {forecast: rng.normal(mean, 0.01, (count, n)), cap: rng.uniform(0.35, 0.6, count)}
    return problem, x, values


def one_by_one(problem, values, x, **options):
    found = []
    for k in range(len(next(iter(values.values())))):
        for parameter, own in values.items():
            parameter.value = own[k]
        fresh = cp.Problem(problem.objective, problem.constraints)
        found.append((solve(fresh, **options), x.value))
    return map(np.array, zip(*found, strict=True))


@pytest.mark.filterwarnings("ignore:cvxpy-persp. the solution may be inaccurate")
@pytest.mark.parametrize("seed", range(100, 115))
def test_random_models_agree_with_clarabel(seed):
    model, days, expected = Parametric(seed), [], []
    for _ in range(6):
        model.next_day(may_be_odd=True)
        days.append([parameter.value for parameter in model.draws])
        expected.append(clarabel(model.problem))
    found = solve_batch(model.problem, dict(zip(model.draws, zip(*days, strict=True), strict=True)))
    np.testing.assert_allclose(found.value, expected, rtol=1e-5, atol=1e-6)
    assert ((found.status == cp.INFEASIBLE) == np.isnan(found[model.x]).any(axis=1)).all()


@pytest.mark.parametrize(
    "options", [{"threads": 1}, {"threads": 2}, {"qp_solver": "simplex", "threads": 2}]
)
@pytest.mark.parametrize("is_integer", [False, True])
def test_it_equals_a_loop_and_leaves_the_problem_as_it_was(is_integer, options, monkeypatch):
    monkeypatch.setattr(batch, "_WORTH_A_THREAD", 1)
    problem, x, values = accounts(is_integer=is_integer)
    found = solve_batch(problem, values, mip_gap=0, **options)
    assert problem.status is None and x.value is None
    assert all(p.value is None for p in values) and problem.constraints[0].dual_value is None
    value, points = one_by_one(problem, values, x, mip_gap=0)
    assert len(found) == 12 and (found.status == cp.OPTIMAL).all()
    np.testing.assert_allclose(found.value, value, atol=1e-9)
    np.testing.assert_allclose(found[x], points, atol=1e-6)
    assert np.array_equal(solve_batch(problem, values, mip_gap=0, **options).value, found.value)


def test_matrices_keep_their_shape_and_other_parameters_their_value():
    X, target, floor = cp.Variable((2, 3)), cp.Parameter((2, 3)), cp.Parameter(value=0.2)
    values = np.random.default_rng(0).normal(size=(5, 2, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [floor <= X])
    found = solve_batch(problem, {target: values})
    np.testing.assert_allclose(found[X], np.maximum(values, 0.2), atol=1e-9)


def test_one_failure_spoils_only_its_own_entry():
    problem, x, values = accounts()
    forecast, cap = values
    values[cap][3], values[forecast][7, 0] = 0.01, np.inf
    with pytest.warns(UserWarning, match="1 of the batch failed. At index 7.*forecast"):
        found = solve_batch(problem, values)
    assert found.status[[3, 7]].tolist() == [cp.INFEASIBLE, "solver_error"]
    assert found.value[3] == -np.inf and np.isnan(found.value[7])
    assert np.isnan(found[x]).any(axis=1).nonzero()[0].tolist() == [3, 7]


def test_bad_values_name_the_parameter_and_the_index():
    problem, _, values = accounts()
    forecast, cap = values
    ragged, holed = [*values[forecast][:2], np.ones(3)], values[cap].copy()
    holed[5] = np.nan
    for changed, message in [
        ({forecast: ragged}, r"forecast has the shape \(8,\), and at index 2"),
        ({forecast: values[forecast].T}, r"forecast has the shape \(8,\), and at index 0"),
        ({cap: holed}, "cap holds NaN at index 5"),
        ({cap: values[cap][:4]}, "different numbers of values"),
        ({cp.Parameter(): values[cap]}, "not a Parameter of this problem"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve_batch(problem, values | changed)
    with pytest.raises(ValueError, match="the nearest is 'threads'"):
        solve_batch(problem, values, thraeds=2)


@pytest.mark.parametrize("is_integer", [False, True])
def test_ctrl_c_keeps_what_is_finished(is_integer, monkeypatch):
    def interrupt(run, is_last=False):
        if run._done.sum() == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(batch, "_SLICE", 1)
    monkeypatch.setattr(batch.BatchRun, "_report", interrupt)
    problem, x, values = accounts(is_integer=is_integer)
    with pytest.warns(UserWarning, match="interrupted"):
        found = solve_batch(problem, values, threads=1)
    assert found.status.tolist() == 4 * [cp.OPTIMAL] + 8 * [cp.USER_LIMIT]
    assert np.isfinite(found[x][:4]).all() and np.isnan(found[x][4:]).all()


def test_verbose_prints_progress(capsys):
    problem, _, values = accounts()
    solve_batch(problem, values, verbose=True)
    assert capsys.readouterr().out.startswith("12 of 12 solved")


def test_a_complex_parameter_that_is_shared():
    x, b, weight = cp.Variable(2, complex=True), cp.Parameter(2, complex=True), cp.Parameter()
    b.value = np.array([1 + 2j, -1j])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - weight * b)))
    found = solve_batch(problem, {weight: [1.0, 2.0]})
    np.testing.assert_allclose(found[x], np.outer([1, 2], b.value), atol=1e-7)


def test_a_problem_whose_canonical_form_cvxpy_has_cached():
    X, shift = cp.Variable((2, 2), symmetric=True), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.lambda_max(X + shift * np.eye(2))), [X[0, 1] == 1, X >> 0])
    problem.solve(solver="CLARABEL")
    assert all(part.canonical_form for part in (X, shift, problem.constraints[0].expr))
    with pytest.warns(UserWarning, match="hands"):
        found = solve_batch(problem, {shift: [0.0, 3.0]}, solver="CLARABEL")
    np.testing.assert_allclose(found.value, [2, 5], atol=1e-6)


def test_a_partial_optimisation():
    x, y, target = cp.Variable(), cp.Variable(), cp.Parameter(value=0.0)
    inner = partial_optimize(cp.Problem(cp.Minimize(cp.abs(x - y)), [y >= 2]), [y], [x])
    problem = cp.Problem(cp.Minimize(inner + 2 * cp.abs(x - target)))
    with pytest.warns(UserWarning, match="hands"):
        found = solve_batch(problem, {target: [0.0, 1.5]})
    np.testing.assert_allclose(found.value, [2, 0.5], atol=1e-6)


def test_on_dask():
    distributed = pytest.importorskip("distributed")
    problem, x, values = accounts()
    options = {"n_workers": 2, "dashboard_address": None, "set_as_default": False}
    with distributed.Client(processes=False, **options) as client:
        found = solve_batch(problem, values, executor=client)
    np.testing.assert_allclose(found[x], solve_batch(problem, values)[x], atol=1e-8)


def test_a_complex_value_is_refused_at_any_index():
    x, a = cp.Variable(), cp.Parameter(name="a")
    with pytest.raises(cp.SolverError, match="Parameter a are not real"):
        solve_batch(cp.Problem(cp.Minimize(cp.square(x - a))), {a: [1.0, np.array(2j)]})


def test_a_problem_with_no_variables():
    a = cp.Parameter()
    assert solve_batch(cp.Problem(cp.Minimize(a)), {a: [1, 2]}).value.tolist() == [1, 2]


def test_a_batch_keeps_to_the_cores_that_the_process_may_use(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    problem, _, values = accounts()
    assert BatchRun(problem, Instances.of(problem, values), {}).threads == 3


RELEASED_RESULT = (
    "gASVrwEAAAAAAACMFWN2eHB5X3BlcnNwLmFwaS5iYXRjaJSMC0JhdGNoUmVzdWx0lJOUKYGUfZQojAV2YWx1ZZSMFm51"
    "bXB5Ll9jb3JlLm11bHRpYXJyYXmUjAxfcmVjb25zdHJ1Y3SUk5SMBW51bXB5lIwHbmRhcnJheZSTlEsAhZRDAWKUh5RS"
    "lChLAUsBhZRoCYwFZHR5cGWUk5SMAmY4lImIh5RSlChLA4wBPJROTk5K/////0r/////SwB0lGKJQwgAAAAAAAD4P5R0"
    "lGKMBnN0YXR1c5RoCGgLSwCFlGgNh5RSlChLAUsBhZRoEowDVTI0lImIh5RSlChLA2gWTk5OS2BLBEsIdJRiiUNgbwAA"
    "AHAAAAB0AAAAaQAAAG0AAABhAAAAbAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"
    "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAlHSUYowKX3NvbHV0aW9uc5R9lEsHaAhoC0sAhZRoDYeUUpQoSwFLAUsChpRo"
    "FYlDEAAAAAAAAPA/AAAAAAAAAECUdJRic3ViLg=="
)


def test_a_released_result_loads_whole():
    result = pickle.loads(base64.b64decode(RELEASED_RESULT))
    assert repr(result) == "BatchResult(1 optimal)" and result.value.tolist() == [1.5]
    assert result[cp.Variable(2, var_id=7)].tolist() == [[1, 2]]
    assert np.isnan([result.bound, result.gap]).all()


@pytest.mark.parametrize("integer", [False, True])
def test_bounds_and_gaps(integer):
    x, budget = cp.Variable(3, integer=integer), cp.Parameter()
    problem = cp.Problem(cp.Maximize(5 - cp.norm(x - 0.3)), [cp.sum(x) <= budget, x >= 0])
    result = solve_batch(problem, {budget: [0.5, 2, -1]})
    assert result.bound[:2] == pytest.approx(result.value[:2], rel=1e-4)
    assert (result.bound >= result.value).all() and (result.gap[:2] <= 1e-4).all()
    assert result.bound[2] == -np.inf
