"""Inputs that CVXPY takes, although they are not the trees that a tutorial builds."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

from cvxpy_persp.reduction.walker import Walker
from tests.reduction.random_trees import IS_RECENT
from tests.support import assert_matches_clarabel, long_only, solve

NOBODY = np.array([], int)


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("place", [0, 2])
def test_a_pickled_constraint_binds_the_same_variable(place):
    x = cp.Variable(3)
    cap, constraints = pickled(x <= 0.4), long_only(x)
    constraints.insert(place, cap)
    value = solve(cp.Problem(cp.Minimize(cp.norm(x) - 3 * x[0]), constraints))
    assert value == pytest.approx(0.34**0.5 - 1.2)
    assert cap.value() and cap.dual_value[0] > 1


def test_a_variable_gets_its_value_when_a_copy_is_met_first():
    x = cp.Variable(2)
    solve(cp.Problem(cp.Minimize(pickled(cp.norm(x))), [x >= 1]))
    np.testing.assert_allclose(x.value, 1)


def test_a_pickled_parameter_follows_the_original():
    x, floor = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.square(x) + floor), [pickled(x >= floor)])
    for floor.value in (1.0, 3.0):
        assert solve(problem) == pytest.approx(floor.value**2 + floor.value)


def test_a_deep_copy_is_another_variable():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm(x)), [x >= 1, copy.deepcopy(x >= 2)])
    for twin in (problem, copy.deepcopy(problem), pickled(problem)):
        assert solve(twin) == pytest.approx(2**0.5)
    assert solve(pickled(problem)) == pytest.approx(2**0.5)


def test_constraints_from_two_processes_may_share_an_id():
    x = cp.Variable(3)
    first = x[:2] >= 1
    second = cp.constraints.Inequality(cp.Constant(np.ones(3)), x + 5, first.id)
    solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), [first, second]))
    np.testing.assert_allclose(first.dual_value, [2, 2])
    np.testing.assert_allclose(second.dual_value, [0, 0, 0])


def test_different_variables_with_one_id_are_refused():
    x = cp.Variable(2, name="x")
    y = cp.Variable(3, name="y", var_id=x.id)
    with pytest.raises(cp.SolverError, match="`x` and `y` differ"):
        solve(cp.Problem(cp.Minimize(cp.norm(x)), [y >= 1]))


def test_a_sparse_parameter_in_a_constant_is_read_again():
    P, x = cp.Parameter((2, 2), sparsity=([0, 1, 1], [0, 0, 1])), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x) + cp.norm1(P * x)), [x >= cp.norm1(P)])
    for scale in (1, 1, 2):
        P.value_sparse = sp.coo_array(scale * np.array([[1, 0], [1, 2]]))
        assert solve(problem) == pytest.approx(32 * scale**2)


def test_a_constant_has_the_shape_of_its_expression():
    C = cp.Parameter((3, 3), value=np.array([[0, 1.0, 2], [1, 0, 3], [2, 3, 0]]))
    x, floor = cp.Variable((3, 1)), cp.multiply(cp.upper_tri(C), np.array([[1.0], [2], [3]]))
    assert solve(cp.Problem(cp.Minimize(cp.norm(x, "fro")), [x >= floor])) == pytest.approx(98**0.5)


def test_a_drawdown_when_the_variables_hold_values():
    returns = np.random.default_rng(0).normal(0.01, 0.05, (20, 4))
    x = cp.Variable(4, nonneg=True, value=np.full(4, 0.25))
    wealth = cp.cumsum(returns @ x)
    objective = cp.cvar(cp.cummax(wealth) - wealth, 0.9) + cp.norm(returns @ x)
    value = solve(cp.Problem(cp.Minimize(objective), [cp.sum(x) == 1]))
    assert value == pytest.approx(0.178357, abs=1e-6)


needs_empty = pytest.mark.skipif(not IS_RECENT, reason="this CVXPY has no empty expressions")


@needs_empty
@pytest.mark.parametrize(
    "term",
    [
        cp.sum,
        cp.norm,
        cp.norm1,
        cp.norm_inf,
        cp.sum_squares,
        lambda e: np.ones(0) @ e,
        lambda e: cp.norm(np.ones((3, 0)) @ e),
        lambda e: cp.sum(cp.abs(e)),
        lambda e: cp.sum(cp.log(e)),
        lambda e: cp.sum_largest(e, 2),
        lambda e: e @ np.ones((0, 0)) @ e,
    ],
)
def test_an_empty_selection_adds_nothing(term):
    x, unused = cp.Variable(4), cp.Variable(2, bounds=[1, 2])
    objective = cp.norm(x - 1) + term(unused[NOBODY]) + term(cp.Variable(0))
    problem = cp.Problem(cp.Minimize(objective), [term(x[2:2]) <= 0.3, x <= 0])
    assert solve(problem) == pytest.approx(2)
    assert problem.constraints[0].dual_value == 0
    assert (unused.value >= 1).all()


@needs_empty
def test_empty_constraints_have_empty_duals():
    x, head = cp.Variable(4), cp.Variable()
    empty = [x[NOBODY] <= -1, x[NOBODY] == 1, cp.abs(x[NOBODY]) <= 1]
    cone = cp.SOC(head, x[NOBODY])
    assert solve(cp.Problem(cp.Minimize(cp.norm(x - 1) + head), [*empty, cone, x <= 0])) == 2
    assert [c.dual_value.shape for c in empty] == [(0,)] * 3
    assert cone.dual_value[0] == pytest.approx(1)


def test_a_cone_over_data_is_not_a_second_risk():
    x = cp.Variable(2)
    cone = cp.SOC(x[0], cp.Constant([3.0, 4]))
    assert_matches_clarabel(cp.Problem(cp.Minimize(cp.norm(x - 1)), [cone]))


@pytest.mark.parametrize(("share", "value"), [(0.3333333333, 0.5), (0.3333333, np.inf)])
def test_a_constraint_on_data_alone_has_cvxpys_tolerance(share, value):
    x, shares = cp.Variable(4), cp.Parameter(3, value=np.full(3, share))
    for budget in (cp.sum(shares) == 1, cp.sum(shares) >= 1):
        problem = cp.Problem(cp.Minimize(cp.norm(x)), [cp.sum(x) == 1, budget])
        assert solve(problem) == pytest.approx(value)
        assert budget.value() == np.isfinite(value)


@pytest.mark.parametrize("nothing", [None, 0, np.False_])
@pytest.mark.parametrize("name", ["integer", "boolean", "nonpos", "sparsity", "diag", "PSD"])
def test_an_attribute_that_is_not_set(name, nothing):
    x = cp.Variable(4, nonneg=True, bounds=None, **{name: nothing})
    assert solve(cp.Problem(cp.Minimize(cp.norm(x - 1.5)))) == pytest.approx(0, abs=1e-9)


def nearest(x):
    y = cp.Variable(2)
    return partial_optimize(cp.Problem(cp.Minimize(cp.norm1(x - y)), [y >= 1]), [y])


def support(x):
    y = cp.Variable(2)
    return cp.suppfunc(y, [y >= -1, y <= 1])(x - 1)


@pytest.mark.parametrize(
    ("term", "name"),
    [(nearest, "partial_optimize"), (support, "suppfunc"), (lambda x: indicator([x >= 1]), "indi")],
)
def test_a_transform_is_named_and_goes_to_the_fallback(term, name):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(term(x) + cp.norm(x)))
    with pytest.warns(UserWarning, match=f"hands this problem to CLARABEL: `{name}"):
        value = problem.solve(method="perspective", solver="CLARABEL")
    assert value == pytest.approx(2**0.5, abs=1e-6)


def test_an_atom_that_raises_is_named():
    class broken(cp.exp):  # noqa: N801
        def numeric(self, values):
            raise IndexError("no luck")

    x = cp.Variable()
    with pytest.raises(cp.SolverError, match=r"`broken\(2\)` cannot be read .*no luck"):
        solve(cp.Problem(cp.Minimize(x), [x >= broken(2)]))


def test_a_tree_deeper_than_pythons_stack():
    x = wealth = cp.Variable(2, value=[1.0, 2])
    for _ in range(1501):
        wealth = (wealth + 1)[::-1]
    assert Walker().affine(wealth).at(x.value).tolist() == [1503, 1502]


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_a_long_recurrence():
    x = wealth = cp.Variable(2)
    for _ in range(150):
        wealth = (wealth + 1)[::-1]
    assert solve(cp.Problem(cp.Minimize(cp.norm(wealth)), [x >= 0])) == pytest.approx(150 * 2**0.5)


@pytest.mark.parametrize("atom", [cp.max, cp.huber, lambda e: cp.sum_largest(e, 1), cp.inv_pos])
@pytest.mark.parametrize("ahead", range(1, 12))
def test_ids_that_cvxpy_has_not_yet_given_out(atom, ahead):
    """As after unpickling in a new process."""
    x, late = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(atom(x)), [x == 1, late == -7])
    late.id = cp.Variable().id + ahead
    assert solve(problem) == pytest.approx(1)
    assert (x.value, late.value) == (1, -7) and cp.Variable().id > late.id


def test_parameters_with_one_id_and_two_names_are_refused():
    x, p = cp.Variable(), cp.Parameter(name="p", value=1.0)
    q = cp.Parameter(name="q", value=2.0, id=p.id)
    with pytest.raises(cp.SolverError, match="`p` and `q` differ"):
        solve(cp.Problem(cp.Minimize(cp.abs(x - p)), [x >= q]))


@pytest.mark.parametrize("kind", ["boolean", "integer"])
@pytest.mark.parametrize(
    ("shape", "indices"),
    [(4, ([1, 3],)), (4, (np.array([2]),)), ((2, 3), [(0, 1), (1, 1)]), ((2, 3), ([0, 1], [2, 0]))],
)
def test_an_index_list_means_what_it_means_to_cvxpy(kind, shape, indices):
    x = cp.Variable(shape, **{kind: indices})
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x <= 2.5])
    problem.solve(solver="SCIPY")
    expected, x.value = x.value, None
    solve(problem)
    np.testing.assert_allclose(x.value, expected)


def test_an_index_list_that_cvxpy_has_rewritten():
    x = cp.Variable((2, 2), integer=[(0, 0), (0, 1)])
    x.integer_idx = (np.array([1]), np.array([0]))
    solve(cp.Problem(cp.Maximize(cp.sum(x)), [x <= 2.5]))
    np.testing.assert_allclose(x.value, [[2.5, 2.5], [2, 2.5]])


def test_a_list_of_entries_as_cvxpy_documents_it():
    x = cp.Variable((2, 2), integer=[(0, 0), (0, 1), (1, 1)])
    solve(cp.Problem(cp.Maximize(cp.sum(x)), [x <= 2.5]))
    np.testing.assert_allclose(x.value, [[2, 2], [2.5, 2]])


@pytest.mark.parametrize(
    "indices", [[True, False, True], (np.array([True, False, True]),), [(0.5,)], [(3,)]]
)
def test_a_mask_or_a_bad_index_is_an_error(indices):
    with pytest.raises((cp.SolverError, ValueError)):  # later versions of CVXPY refuse it first
        solve(cp.Problem(cp.Minimize(cp.norm(cp.Variable(3, boolean=indices) - 0.4))))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("noise", [-1e-13, 0, 1e-13])
def test_the_sign_of_a_form_ignores_rounding(form, sign, noise):
    x, matrix = cp.Variable(3), form(sign * np.array([[noise, 0, 0], [0, 2, 1], [0, 1, 2]]))
    for value in (cp.quad_form(x, matrix), x @ (matrix @ x)):
        assert solve(cp.Problem(cp.Minimize(sign * value), [x >= 1, x <= 2])) == pytest.approx(6)


def test_a_maximum_of_many_lines_of_which_few_matter():
    rng, x = np.random.default_rng(0), cp.Variable(30)
    slopes, heights = rng.integers(-6, 7, (2, 40, 30))
    highest = cp.maximum(*(cp.multiply(a, x) + b for a, b in zip(slopes, heights, strict=True)))
    walker = Walker()
    found, (kinks,) = walker.affine(highest), walker.table.terms
    for at in np.linspace(-13, 13, 200):
        point = np.full(walker.columns.count, at)
        point[kinks.columns] = kinks.values(point)
        np.testing.assert_allclose(found.at(point), (slopes * at + heights).max(axis=0), atol=1e-9)


STACKS = [((2, 1, 3, 4), (5, 4, 2)), ((3, 4), (2, 4, 5))]
STACKS += [((2, 3, 4), (4,)), ((3,), (2, 3, 4))] * IS_RECENT  # CVXPY 1.8 misreads these


@pytest.mark.parametrize("shapes", STACKS)
@pytest.mark.parametrize("moving", [0, 1])
def test_a_product_of_stacked_matrices(shapes, moving):
    rng = np.random.default_rng(0)
    values = [rng.normal(size=shape) for shape in shapes]
    factors = list(map(cp.Constant, values))
    factors[moving] = cp.Variable(shapes[moving])
    found = Walker().affine(factors[0] @ factors[1]).at(values[moving].ravel("F"))
    np.testing.assert_allclose(found, (values[0] @ values[1]).ravel("F"))
