"""Whatever CVXPY can write with second-order cones, with its duals."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as helpers

from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from tests.presolve.conditions import reduced
from tests.support import assert_matches_clarabel, solve

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(6, 4)), RNG.normal(size=6), RNG.normal(size=4)

ATOMS = {
    "huber": lambda x: cp.sum(cp.huber(A @ x - B, 0.4)),
    "huber of a convex term": lambda x: cp.huber(cp.norm(A @ x - B), 0.4),
    "huber of a concave term": lambda x: cp.sum(cp.huber(cp.minimum(A @ x, 0), 0.4)),
    "quad_over_lin": lambda x: cp.quad_over_lin(A @ x - B, x[0] + 1),
    "over a concave term": lambda x: cp.quad_over_lin(A @ x - B, cp.min(x) + 1),
    "cube": lambda x: cp.sum(cp.abs(A @ x - B) ** 3),
    "fourth power": lambda x: cp.sum((x - C) ** 4),
    "3/2 power of an affine term": lambda x: cp.sum((x + 2.5) ** 1.5),
    "3/2 power of a norm": lambda x: cp.norm(A @ x - B) ** 1.5,
    "sqrt": lambda x: -cp.sum(cp.sqrt(x + 1)),
    "sqrt of a concave term": lambda x: -cp.sqrt(2 - cp.sum_squares(x)),
    "inv_pos": lambda x: cp.sum(cp.inv_pos(x + 1)),
    "geo_mean": lambda x: -cp.geo_mean(x + 1),
    "harmonic_mean": lambda x: -cp.harmonic_mean(x + 1),
    "3-norm": lambda x: cp.pnorm(A @ x - B, 3),
    "matrix_frac": lambda x: cp.matrix_frac(x - C, A.T @ A),
    "square of a shifted norm": lambda x: cp.square(cp.norm(x - C) + 1),
    "pos of a norm": lambda x: 5 * cp.pos(cp.norm(A @ x) - 0.5),
    "norms of rows": lambda x: cp.max(cp.norm(cp.reshape(A @ x - B, (2, 3), order="F"), 2, axis=1)),
    "mixed_norm": lambda x: cp.mixed_norm(cp.reshape(A @ x - B, (3, 2), order="F"), 2, 1),
    "total variation": lambda x: cp.tv(cp.reshape(A @ x - B, (3, 2), order="F")),
}
SMOOTH = {
    "cube",
    "fourth power",
    "sqrt",
    "sqrt of a concave term",
    "inv_pos",
}  # these skip presolve


@pytest.mark.filterwarnings("ignore:.*approximated")
@pytest.mark.parametrize("name", ATOMS)
def test_atoms(name):
    x = cp.Variable(4, bounds=[-2, 2], value=np.zeros(4))
    term = ATOMS[name](x)
    limit = term <= term.value + 0.1
    check = assert_matches_clarabel if name in SMOOTH else reduced
    check(cp.Problem(cp.Minimize(term + 0.3 * C @ x)))
    check(cp.Problem(cp.Minimize(C @ x), [limit]))


def test_roots_of_sums_of_squares_are_norms_wherever_they_stand():
    x, Q = cp.Variable(4), A.T @ A
    squares = cp.sum(cp.square(cp.reshape(A @ x - B, (2, 3), order="F")), axis=0) + np.eye(3)[1]
    norms = cp.norm(cp.vstack([cp.reshape(A @ x - B, (2, 3), order="F"), np.eye(3)[1:2]]), axis=0)
    roots, values = (cp.sqrt(squares), cp.sqrt(cp.quad_form(x, Q))), []
    for several, one in (roots, (norms, cp.norm(A @ x))):
        objective = cp.Minimize(cp.sum(several) + cp.pos(one - 0.2) + C @ x)
        values.append(solve(cp.Problem(objective, [one + x[0] <= 0.5])))
    assert values[0] == pytest.approx(values[1], rel=1e-7)


def test_a_parameter_may_turn_a_concave_root_into_a_norm():
    x, weight = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(weight * cp.sqrt(1 + weight * cp.square(x)) - 0.6 * x))
    for weight.value, expected in ((-1, -(1.36**0.5)), (1, 0.8), (-1, -(1.36**0.5))):
        assert solve(problem) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("axis", [0, 1])
def test_duals_of_a_matrix_of_cones(axis):
    X, t = cp.Variable((3, 2)), cp.Variable(2 + axis)
    cones = cp.SOC(t + 0.1, X - B.reshape(3, 2), axis=axis)
    objective = cp.Minimize(cp.sum(t) + cp.sum_squares(X))
    assert_matches_clarabel(cp.Problem(objective, [cones, t >= 0.2]))
    assert cones.dual_value[1].shape == (3, 2)


def test_thousands_of_small_cones_are_read_together():
    X = cp.Variable((5000, 3))
    target = np.random.default_rng(0).normal(size=X.shape)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.norm(X - target, 2, axis=1))))
    model, presolved = PerspectiveReduction().apply(problem)
    assert model.risks.count == 5000 and len(presolved.program.terms) == 1


@pytest.mark.parametrize(
    "make",
    [
        *(getattr(helpers, f"socp_{k}") for k in range(3)),
        lambda: helpers.socp_3(axis=0),
        lambda: helpers.socp_3(axis=1),
    ],
)
def test_cvxpys_own_cone_programs(make):
    case = make()
    solve(case.prob)
    case.verify_objective(places=4)
    case.verify_primal_values(places=3)
    case.verify_dual_values(places=3)
    case.check_complementarity(places=4)
    case.check_dual_domains(places=4)
