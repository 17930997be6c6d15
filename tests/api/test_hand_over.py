"""Whatever CVXPY solves is solved under our keyword too."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers import defines

from cvxpy_persp import conflict, explain
from cvxpy_persp.api.foreign_point import first_fault
from cvxpy_persp.reduction import cvxpy_chains
from tests.reduction.random_trees import IS_RECENT
from tests.support import assert_matches_clarabel, clarabel, solve, stats

RNG = np.random.default_rng(0)
A, TARGET = RNG.normal(size=(5, 3)), RNG.normal(size=5)


def semidefinite():
    X = cp.Variable((2, 2), symmetric=True)
    return cp.Problem(cp.Minimize(cp.lambda_max(X)), [X[0, 1] == 1, cp.trace(X) == 2])


def geometric():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    return cp.Problem(cp.Maximize(x * y), [x + 2 * y <= 4])


def quasiconvex():
    x = cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.length(x)), [cp.norm(x - np.array([3, 2, 0.1])) <= 1])


@pytest.mark.parametrize(
    ("make", "options", "reason"),
    [
        (semidefinite, {}, "lambda_max"),
        (semidefinite, {"solver": "SCS", "eps": 1e-9}, "SCS: `lambda_max"),
        (geometric, {"gp": True}, "gp=True"),
        (quasiconvex, {"qcp": True, "solver": "CLARABEL"}, "length"),
    ],
)
def test_cvxpys_answer_with_one_warning(make, options, reason):
    problem = make()
    with pytest.warns(UserWarning, match=f"hands this problem to .*{reason}") as caught:
        value = problem.solve(method="perspective", **options)
    assert [w.filename for w in caught if "cvxpy-persp" in str(w.message)] == [__file__]
    assert value == make().solve(**options) == problem.value


def test_the_fallbacks_options_reach_it():
    steps = []
    for eps in (1e-4, 1e-12):
        with pytest.warns(UserWarning, match="hands"):
            (problem := semidefinite()).solve(
                method="perspective",
                solver="CLARABEL",
                tol_gap_abs=eps,
                tol_gap_rel=eps,
                tol_feas=eps,
            )
        steps.append(problem.solver_stats.num_iters)
    assert steps[0] < steps[1]


@pytest.mark.filterwarnings("ignore:cvxpy-persp hands")
def test_a_point_that_violates_a_constraint_is_not_passed_on():
    value = (problem := semidefinite()).solve()
    with pytest.raises(cp.SolverError, match="SCS returned a point that violates `"):
        problem.solve(method="perspective", solver="SCS", max_iters=3, warm_start=False)
    assert (problem.status, problem.value) == (cp.OPTIMAL, value)
    assert problem.objective.value == value


@pytest.mark.filterwarnings("ignore:cvxpy-persp hands")
@pytest.mark.skipif(not IS_RECENT, reason="this CVXPY mishandles integers beside exponentials")
def test_a_fractional_point_is_not_passed_on():
    p = cp.Variable(3, integer=True, pos=True, name="p")
    problem = cp.Problem(cp.Minimize(cp.max(np.array([3.0, 5, 9]) / p)), [p >= 1, cp.sum(p) <= 10])
    with pytest.raises(cp.SolverError, match="fractional in the integer variable `p`"):
        problem.solve(method="perspective", gp=True)
    assert p.value is None and problem.status is None


@pytest.mark.skipif(not IS_RECENT, reason="this CVXPY mishandles integers beside exponentials")
def test_ecos_bb_is_not_chosen_unasked(monkeypatch):
    x, k = cp.Variable(3), cp.Variable(integer=True)
    problem = cp.Problem(cp.Maximize(x[0]), [cp.ExpCone(x[0], x[1], x[2]), cp.sum(x) <= k, k <= 2])
    monkeypatch.setattr(defines, "INSTALLED_SOLVERS", [*defines.INSTALLED_SOLVERS, cp.ECOS_BB])
    monkeypatch.setattr(
        defines, "INSTALLED_MI_SOLVERS", [*defines.INSTALLED_MI_SOLVERS, cp.ECOS_BB]
    )
    assert problem._construct_chain().solver.name() == cp.ECOS_BB
    assert cvxpy_chains.default_solver(problem) is None


def test_a_bisection_over_integers_runs_on_our_tree():
    x = cp.Variable(3, integer=True)
    problem = cp.Problem(cp.Minimize(cp.length(x)), [cp.norm(x - np.array([3, 2, 0.1])) <= 1])
    with pytest.warns(UserWarning, match="hands this problem to PERSPECTIVE: "):
        assert problem.solve(method="perspective", qcp=True) == 2


def test_on_our_own_models_a_misspelt_option_is_an_error():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm(A @ x - TARGET)))
    for options in ({"eps": 1e-6}, {"timelimit": 1}, {"solver": "SCS", "mipgap": 0.1}):
        with pytest.raises(ValueError, match="unknown option"):
            solve(problem, **options)
    for solver, name in [
        ("SCS", "eps"),
        ("SCS", "time_limit_secs"),
        ("HIGHS", "mip_rel_gap"),
        ("CLARABEL", "max_threads"),
        ("OSQP", "eps_abs"),
    ]:
        assert solve(problem, solver=solver, **{name: 1}) == pytest.approx(clarabel(problem))


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_what_cvxpy_refuses_too_gets_no_advice_to_name_a_solver(solver):
    problem = cp.Problem(cp.Maximize(cp.norm(cp.Variable(2, name="x"))))
    with pytest.raises(cp.SolverError, match=r"`norm\(x\)` is not convex") as caught:
        problem.solve(method="perspective", solver=solver)
    assert isinstance(caught.value, cp.error.DCPError)
    assert "solver" not in str(caught.value) + explain(problem)


def test_integers_in_a_cone_that_no_installed_solver_takes():
    problem, z = semidefinite(), cp.Variable(integer=True)
    with pytest.raises(cp.SolverError, match=r"lambda_max.*None of CVXPY's installed solvers"):
        solve(cp.Problem(cp.Minimize(problem.objective.expr + z), [*problem.constraints, z >= 0]))


@pytest.mark.parametrize(
    "cone",
    [
        lambda x, y, z: cp.PowConeND(cp.hstack([y, z, y + z]), x, np.array([0.2, 0.3, 0.5])),
        lambda x, y, z: cp.xexp(cp.pos(y)) + x <= z,
    ],
)
def test_other_exponential_and_power_cones_go_to_clarabel_by_name(cone):
    x, y, z = cp.Variable(), cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Maximize(x), [cone(x, y, z), y + 2 * z == 1, z <= 5])
    assert solve(problem) == pytest.approx(clarabel(problem), abs=1e-6)
    assert stats(problem).qp_solver == "CLARABEL" and "Clarabel" in explain(problem)
    with pytest.raises(ValueError, match="unknown option"):
        solve(problem, timelimit=3)


def test_a_finite_set_whose_members_change():
    x, members = cp.Variable(3), cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(cp.norm(A @ x - TARGET)), [cp.FiniteSet(x, members)])
    for members.value in ([-1, 0, 0.3, 2], [-0.4, 0.1, 0.5, 0.7]):
        points = itertools.product(members.value, repeat=3)
        expected = min(np.linalg.norm(A @ point - TARGET) for point in points)
        assert solve(problem, mip_gap=0) == pytest.approx(expected)
    rows = [x <= 9, cp.FiniteSet(x[0], {1, 4}), cp.abs(x[0] - 2.5) <= 1]
    assert list(map(id, conflict(cp.Problem(cp.Minimize(0), rows)))) == list(map(id, rows[1:]))


def test_logic_atoms():
    z = [cp.Variable(boolean=True) for _ in range(3)]
    rules = [cp.logic.Xor(z[0], z[1]) == 1, cp.logic.Or(cp.logic.Not(z[0]), z[2]) >= 1]
    cost = cp.norm(A @ cp.hstack(z) - TARGET) - 2 * cp.logic.And(z[1], z[2])
    problem, values = cp.Problem(cp.Minimize(cost), rules), []
    for z[0].value, z[1].value, z[2].value in itertools.product(map(np.array, [0, 1]), repeat=3):
        values += [cost.value] * all(rule.value() for rule in rules)
    assert len(values) == 3 and solve(problem) == pytest.approx(min(values))


def test_the_perspective_of_a_square():
    x, s = cp.Variable(3), cp.Variable(nonneg=True)
    cost = cp.perspective(cp.sum_squares(A @ x - TARGET), s) + 0.5 * s - cp.sum(x)
    before = x.id
    assert_matches_clarabel(cp.Problem(cp.Minimize(cost), [s <= 2, x <= 1]))
    assert x.id == before
    y, on = cp.Variable(), cp.Variable(boolean=True)
    fee = cp.Problem(cp.Minimize(cp.perspective(cp.square(y), on) + 2 * on - 3 * y))
    assert solve(fee) == pytest.approx(-0.25)


def test_complex_variables():
    x, b = cp.Variable(3, complex=True), cp.Parameter(5, complex=True)
    residual = (A + 1j * A[::-1]) @ x - b
    problem = cp.Problem(cp.Minimize(cp.norm(residual) + cp.norm1(x) / 4), [cp.sum(x) == 1j])
    for b.value in (TARGET + 1j, 1j * TARGET):
        assert_matches_clarabel(problem)
    assert np.iscomplexobj(x.value) and "Recognised" in explain(problem)


def test_a_perspective_whose_scale_is_zero_at_the_optimum():
    """CVXPY cannot evaluate the objective there."""
    x, scale, c = cp.Variable(4), cp.Variable(nonneg=True), np.array([0.3, 0.8, 0.3, -1.3])
    cost = cp.perspective(cp.sum_squares(x), scale) + scale + c @ x + cp.sum_squares(x)
    assert solve(cp.Problem(cp.Minimize(cost))) == pytest.approx(0, abs=1e-7)


@pytest.mark.filterwarnings("ignore:cvxpy-persp hands")
def test_a_point_beside_a_step_or_a_steep_atom_is_passed_on():
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.square(x - 1) + cp.square(y + 2)), [x / y <= 0.5])
    assert problem.solve(method="perspective", qcp=True) == pytest.approx(5, rel=1e-4)
    x.value = 1e-3 - 2e-5
    assert first_fault(cp.Problem(cp.Minimize(x), [cp.inv_pos(x) <= 1000])) is None
    assert "violates" in first_fault(cp.Problem(cp.Minimize(x), [cp.inv_pos(x) <= 100]))


@pytest.mark.filterwarnings("ignore:cvxpy-persp hands")
def test_a_finite_set_goes_to_a_solver_for_integers():
    x = cp.Variable(2, pos=True)
    problem = cp.Problem(cp.Minimize(x[0] * x[1]), [cp.FiniteSet(x, [1, 2, 3]), x[0] * x[1] >= 2.5])
    assert problem.solve(method="perspective", gp=True) == pytest.approx(3)
