"""Each atom and constraint that CVXPY exports is solved by us, or is known to be handed over."""

import inspect

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from tests.support import solve, stats

HANDED_OVER = {
    # Semidefinite cones.
    *("PSD", "OpRelEntrConeQuad", "lambda_max", "lambda_min", "lambda_sum_largest", "log_det"),
    *("lambda_sum_smallest", "normNuc", "sigma_max", "tr_inv", "von_neumann_entr", "MatrixFrac"),
    *("quantum_rel_entr", "quantum_cond_entr"),
    # Exponential and power cones with no constant side.
    *("PowConeND", "GeoMean", "Pnorm", "xexp"),
    # Not convex: they are for gp=True, qcp=True or nlp=True.
    *("ceil", "floor", "sign", "length", "dist_ratio", "gen_lambda_max", "condition_number"),
    *("Prod", "prod", "cumprod", "diff_pos", "one_minus_pos", "eye_minus_inv", "resolvent"),
    *("gmatmul", "pf_eigenvalue"),
    # Transforms.
    *("partial_optimize", "suppfunc"),
}
NO_ATOMS = {"Constraint", "Cone", "Expression", "Constant", "Parameter", "CallbackParam"}
NO_ATOMS |= {"Variable", "linearize", "deep_flatten"}
M = np.array([[2.0, 0.5], [0.5, 1.0]])
ONES = np.ones(2)

# The arguments of those that do not take one vector. x is a vector, X a matrix and s a number.
ARGUMENTS = {
    **dict.fromkeys(
        ["multiply", "matmul", "MulExpression", "scalar_product"], lambda x, X, s: (ONES, x)
    ),
    **dict.fromkeys(["conv", "convolve", "vdot", "outer"], lambda x, X, s: (ONES, x)),
    **dict.fromkeys(
        ["hstack", "vstack", "concatenate", "stack", "block"], lambda x, X, s: ([x, x],)
    ),
    **dict.fromkeys(
        ["maximum", "minimum", "rel_entr", "kl_div", "diff_pos"], lambda x, X, s: (x, X[0])
    ),
    **dict.fromkeys(["sum_largest", "sum_smallest"], lambda x, X, s: (x, 1)),
    **dict.fromkeys(["lambda_sum_largest", "lambda_sum_smallest"], lambda x, X, s: (X, 1)),
    **dict.fromkeys(
        ["power", "Power", "PowerApprox", "pnorm", "Pnorm", "PnormApprox"], lambda x, X, s: (x, 3)
    ),
    **dict.fromkeys(["quad_form", "QuadForm", "matrix_frac"], lambda x, X, s: (x, M)),
    **dict.fromkeys(["partial_trace", "partial_transpose"], lambda x, X, s: (X, [2, 1], 0)),
    **dict.fromkeys(["gen_lambda_max", "quantum_rel_entr"], lambda x, X, s: (X, X + M)),
    **dict.fromkeys(["PowCone3D", "PowCone3DApprox"], lambda x, X, s: (x[0], x[1], s + 0.5, 0.25)),
    **dict.fromkeys(["swapaxes", "moveaxis"], lambda x, X, s: (X, [0], [1])),
    **dict.fromkeys(["HuberPerspectiveAtom", "quad_over_lin"], lambda x, X, s: (x, s)),
    **dict.fromkeys(
        [
            *("trace", "Trace", "upper_tri", "mixed_norm", "lambda_max", "lambda_min", "log_det"),
            *("normNuc", "sigma_max", "tr_inv", "von_neumann_entr", "condition_number", "PSD"),
            *("eye_minus_inv", "pf_eigenvalue", "psd_wrap", "nsd_wrap", "symmetric_wrap"),
            *("hermitian_wrap", "skew_symmetric_wrap", "transpose"),
        ],
        lambda x, X, s: (X,),
    ),
    **dict.fromkeys(["real", "imag"], lambda x, X, s: ((1 + 2j) * x,)),
    "AddExpression": lambda x, X, s: ([x, X[0]],),
    "swapaxes": lambda x, X, s: (X, 0, 1),
    "permute_dims": lambda x, X, s: (X, (1, 0)),
    "bmat": lambda x, X, s: ([[X, X]],),
    "broadcast_to": lambda x, X, s: (x, (2, 2)),
    "promote": lambda x, X, s: (s, (2,)),
    "reshape": lambda x, X, s: (X, (4,), "F"),
    "vec": lambda x, X, s: (X, "F"),
    "vec_to_upper_tri": lambda x, X, s: (cp.hstack([x, s]),),
    "kron": lambda x, X, s: (M, X),
    "einsum": lambda x, X, s: ("ij,j->i", M, x),
    "cvar": lambda x, X, s: (x, 0.5),
    "dotsort": lambda x, X, s: (x, [1, 2]),
    "scalene": lambda x, X, s: (x, 1, 2),
    "perspective": lambda x, X, s: (cp.sum_squares(x), s),
    "MatrixFrac": lambda x, X, s: (x, X),
    "quantum_cond_entr": lambda x, X, s: (X, [2, 1]),
    "dist_ratio": lambda x, X, s: (x, ONES, -ONES),
    "gmatmul": lambda x, X, s: (M, cp.Variable(2, pos=True)),
    "resolvent": lambda x, X, s: (X, 9.0),
    "partial_optimize": lambda x, X, s: (cp.Problem(cp.Minimize(cp.norm(x - s))), [s]),
    "suppfunc": lambda x, X, s: (y := cp.Variable(2), [cp.abs(y) <= 1]),
    "SOC": lambda x, X, s: (s + 1, x),
    "RSOC": lambda x, X, s: (s, X[0, 0], x),
    "NonPos": lambda x, X, s: (x - 1,),
    "Zero": lambda x, X, s: (x - 1,),
    "ExpCone": lambda x, X, s: (x[0] - 1, x[1], s),
    "PowConeND": lambda x, X, s: (x, s, np.array([0.3, 0.7])),
    "RelEntrConeQuad": lambda x, X, s: (x, X[0], X[1] - 1, 2, 2),
    "OpRelEntrConeQuad": lambda x, X, s: (X, X + M, X, 2, 2),
    "FiniteSet": lambda x, X, s: (x, [0.7, 1.1]),
}


def is_atom(name):
    thing = getattr(cp, name)
    if inspect.isclass(thing) and issubclass(thing, cp.Expression | cp.Constraint):
        return name not in NO_ATOMS
    module = getattr(thing, "__module__", "")
    is_function = callable(thing) and module.startswith(("cvxpy.atoms", "cvxpy.transforms"))
    return is_function and name not in NO_ATOMS


def model_with(name):
    x, X, s = cp.Variable(2), cp.Variable((2, 2), symmetric=True), cp.Variable(nonneg=True)
    thing = getattr(cp, name)(*ARGUMENTS.get(name, lambda x, X, s: (x,))(x, X, s))
    thing = thing(x) if name == "suppfunc" else thing
    cost = cp.sum_squares(x - [1.2, 0.4]) + cp.sum_squares(X - M) + cp.square(s - 1)
    box = [x >= 0.5, x <= 2, s >= 0.5]
    if isinstance(thing, cp.Constraint):
        return cp.Problem(cp.Minimize(cost), [*box, thing])
    return cp.Problem(cp.Minimize(cost + (-1 if thing.is_concave() else 1) * cp.sum(thing)), box)


@pytest.mark.filterwarnings("ignore::UserWarning:cvxpy", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", list(filter(is_atom, dir(cp))))
def test_it_is_solved_or_known_to_be_handed_over(name):
    problem = model_with(name)
    if name in HANDED_OVER:
        with pytest.raises(OutsideClassError):
            PerspectiveReduction().read(problem)
        return
    value = solve(problem)
    assert stats(problem).history, "no engine of ours ran"
    peer = "SCIP" if name == "FiniteSet" else "CLARABEL"
    if peer in cp.installed_solvers():
        assert value == pytest.approx(model_with(name).solve(solver=peer), rel=1e-5, abs=1e-6)


def test_a_fault_of_ours_is_not_blamed_on_the_model(monkeypatch):
    def broken(*arguments):
        raise TypeError("our own fault")

    monkeypatch.setattr("cvxpy_persp.reduction.kink_atoms.apply", broken)
    with pytest.raises(TypeError, match="our own fault"):
        solve(model_with("abs"))
