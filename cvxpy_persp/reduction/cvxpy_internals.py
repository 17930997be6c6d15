"""What we use of CVXPY's expressions and solutions, beyond its public interface."""

import copy
import inspect
import itertools
import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import (
    add_expr,
    affine_atom,
    binary_operators,
    broadcast_to,
    concatenate,
    diag,
    hstack,
    index,
    promote,
    reshape,
    transpose,
    unary_operators,
    upper_tri,
    vstack,
    wraps,
)
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.axis_atom import AxisAtom
from cvxpy.atoms.elementwise.logic import LogicExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.quad_over_lin import quad_over_lin as QuadOverLin  # noqa: N812
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS as _CONIC
from cvxpy.reductions.eliminate_pwl.canonicalizers import CANON_METHODS as _PIECEWISE_LINEAR
from cvxpy.reductions.reduction import Reduction
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers import defines
from cvxpy.utilities.canonical import Canonical

__all__ = [
    "Atom",
    "Equality",
    "Inequality",
    "Leaf",
    "LogicExpression",
    "NonNeg",
    "NonPos",
    "Pnorm",
    "Power",
    "QuadForm",
    "QuadOverLin",
    "Reduction",
    "Solution",
    "Sum",
    "Zero",
]

SOLVER_NAME = "PERSPECTIVE"

AffineAtom = affine_atom.AffAtom
Add = add_expr.AddExpression
Negate = unary_operators.NegExpression
MatrixProduct = binary_operators.MulExpression
ElementProduct = binary_operators.multiply
Divide = binary_operators.DivExpression
Index = index.index
Transpose = transpose.transpose
Reshape = reshape.reshape
PRODUCTS = (MatrixProduct, ElementProduct, Divide, cp.kron, cp.conv, cp.convolve)
SELECTIONS = (index.index, index.special_index)
# Atoms that CVXPY puts around what the user wrote, or that only declare a property of it.
SILENT = (promote.Promote, broadcast_to.broadcast_to, wraps.Wrap)
# Atoms whose `numeric` is right on sparse matrices. Most are wrong on them, or raise.
SPARSE_SAFE = (Add, Negate, MatrixProduct, Index, Sum, wraps.Wrap)
# The default of `Constraint.value`, by which CVXPY judges a constraint that has no variables.
CONSTRAINT_TOLERANCE = 1e-8
# These names are classes in some versions, and functions in others.
Huber: Any = type(cp.huber(cp.Constant(2.0)))
Perspective: Any = type(cp.perspective(cp.Variable(), cp.Variable(nonneg=True)))
# New in 1.10. Nothing is an instance of the empty tuple.
RotatedCone: Any = getattr(cp, "RSOC", ())
ScaledHuber: Any = getattr(sys.modules[Huber.__module__], "HuberPerspectiveAtom", ())
_LISTS_ENTRIES = hasattr(Leaf, "_discrete_numpy_index")
LINEAR_CONSTRAINTS = (Equality, Zero, Inequality, NonPos, NonNeg)
_SECOND_ORDER = (Power, Huber, ScaledHuber, Pnorm, QuadOverLin, Perspective, GeoMean)
_private_ids = itertools.count(-1, -1)

# Atoms that only rearrange, repeat or drop the entries of their arguments.
REARRANGEMENTS = (
    broadcast_to.broadcast_to,
    concatenate.Concatenate,
    diag.diag_mat,
    diag.diag_vec,
    hstack.Hstack,
    index.index,
    index.special_index,
    promote.Promote,
    reshape.reshape,
    transpose.transpose,
    upper_tri.upper_tri,
    vstack.Vstack,
    wraps.Wrap,
)


def is_piecewise_linear(atom: Any) -> bool:
    return type(atom) in _PIECEWISE_LINEAR and not isinstance(atom, AffineAtom)


def may_be_second_order(atom: Any) -> bool:
    """Some of these have an exact form, which takes power cones."""
    return isinstance(atom, _SECOND_ORDER) and type(atom) in _CONIC


def is_general_power(atom: Any) -> bool:
    return isinstance(atom, Power) and isinstance(atom.p, cp.Constant) and atom.p.value != 0


def is_even_power(atom: Any) -> bool:
    """Whether CVXPY's form of a power above one takes a negative base, by its magnitude."""
    if type(atom) is not type(atom.args[0] ** 2):  # `approx` is false
        return bool(atom.p.value % 2 == 0)
    return (
        Fraction(float(atom.p.value)).limit_denominator(atom.max_denom).numerator.bit_count() == 1
    )


def is_cvxpys_own(node: Any) -> bool:
    """And not of a class that the user wrote."""
    return type(node).__module__.startswith("cvxpy.")


def is_plain_constant(node: Any) -> bool:
    return isinstance(node, cp.Constant) and isinstance(node.value, np.ndarray)


class StandIn(cp.Variable):
    """Takes the place of an expression, and hides the values that its variables hold."""

    def __init__(self, original: Any) -> None:
        super().__init__(original.shape)
        self.original = original


def reserve_id(leaf: Any) -> None:
    """An unpickled leaf may have an id that CVXPY would otherwise give to a new one."""
    ID_COUNTER.count = max(ID_COUNTER.count, leaf.id + 1)


def give_private_ids(nodes: list[Any], users: Iterable[Any] = ()) -> None:
    """To the variables that we have made. A user's may have any positive id, met yet or not."""
    kept = set(map(id, users))
    for variable in {id(v): v for node in nodes for v in node.variables()}.values():
        if id(variable) not in kept:
            variable.id = next(_private_ids)


def data_expressions(atom: Any) -> list[Any]:
    """The expressions that an atom holds beside its arguments, such as huber's threshold."""
    if isinstance(atom, Perspective):  # its data is the function itself
        return []
    found, pending = [], list(atom.get_data() or ())
    while pending:
        item = pending.pop()
        if isinstance(item, list | tuple):
            pending += item
        elif isinstance(item, cp.Expression) and not isinstance(item, cp.Constant):
            found.append(item)
    return found


def integer_entries(variable: Any, kind: str) -> Any:
    """The column-major places that an index list in `boolean=` or `integer=` names.

    A tuple has the indices of each axis. From 1.10 on a list has those of each entry. Before that
    it is read as a tuple, if it has the length for one.
    """
    given, shape = getattr(variable, f"{kind}_idx"), variable.shape or (1,)
    indices = np.array(given, int, ndmin=1)
    lists_entries = (
        _LISTS_ENTRIES and isinstance(given, list) and indices.shape[1:] == (len(shape),)
    )
    if lists_entries or len(indices) != len(shape):
        indices = indices.reshape(-1, len(shape)).T
    return np.arange(variable.size).reshape(shape, order="F")[tuple(indices)]


def is_dpp(problem: Any) -> bool:
    """As for a solver that takes a quadratic objective, where its matrix may be a Parameter."""
    takes_matrix = "quad_form_dpp" in inspect.signature(problem.is_dpp).parameters  # from 1.9
    return bool(problem.is_dpp("dcp", "qp") if takes_matrix else problem.is_dpp())


def dual_shape(constraint: Any) -> tuple[int, ...]:
    """That of its canonical form, in which some scalar atoms become vectors of one entry."""
    pending = [] if constraint.shape else list(constraint.args)
    while pending:
        node = pending.pop()
        if isinstance(node, (Add, Negate, ElementProduct, Divide)):
            pending += node.args
        elif isinstance(node, (QuadForm, QuadOverLin, cp.dotsort)) and not node.is_constant():
            if getattr(node, "axis", None) is None:
                return (1,)
    return tuple(constraint.shape)


def with_arguments(atom: Any, arguments: list[Any]) -> Any:
    """The atom on other arguments of the same shapes, with its axis as canonical forms want it."""
    twin = object.__new__(type(atom))  # `copy` forgets the keepdims of some atoms
    vars(twin).update(item for item in vars(atom).items() if not item[0].endswith("__cache__"))
    twin.args, ndim = arguments, atom.args[0].ndim
    if isinstance(atom, cp.cumsum | cp.cummax) and ndim == 1:
        twin.axis = 0
    elif isinstance(atom, AxisAtom) and atom.axis is not None and ndim:
        axes = tuple(int(axis) % ndim for axis in np.atleast_1d(atom.axis))
        twin.axis = axes if len(axes) > 1 else axes[0]
    return twin


def canonical_form(atom: Any, arguments: list[Any]) -> tuple[Any, list[Any]]:
    """CVXPY's form of the atom on these arguments: an expression, and constraints on it."""
    twin = with_arguments(atom, arguments)
    if isinstance(atom, cp.sum_largest):  # its form is unbounded if k exceeds the count
        twin.k = min(atom.k, atom.args[0].size // math.prod(atom.shape))
    canonicalise: Any = _PIECEWISE_LINEAR.get(type(atom)) or _CONIC[type(atom)]
    expression, constraints = canonicalise(twin, twin.args, None)
    return expression, constraints


def is_declared_semidefinite(node: Any, depth: int = 3) -> bool:
    """Whether `assume_PSD` or a wrap marks a matrix in a form, as deep as x @ (2 * Q @ x)."""
    if isinstance(node, (wraps.psd_wrap, getattr(wraps, "nsd_wrap", ()))):  # new in 1.9
        return True
    return depth > 0 and any(is_declared_semidefinite(e, depth - 1) for e in node.args)


def written_key(selection: Any) -> tuple[Any, ...]:
    """What stood between the brackets."""
    key = selection._orig_key if isinstance(selection, Index) else selection.key
    return key if isinstance(key, tuple) else (key,)


def given_name(constant: Any) -> str | None:
    return getattr(constant, "_name", None)


def parameter_value(parameter: Any) -> Any:
    """Its value, without the warning that CVXPY gives for reading a sparse one."""
    if parameter.sparse_idx is None:
        return parameter.value
    return None if parameter._value is None else parameter.value_sparse


def copied_value(parameter: Any) -> Any:
    """One to keep. A Parameter holds the user's own array, which a loop may fill again."""
    value = parameter_value(parameter)
    return value.copy() if hasattr(value, "copy") else value


@contextmanager
def trying(parameter: Any, value: float) -> Iterator[None]:
    """Give a scalar Parameter a value for a moment, even one that its attributes forbid."""
    with restoring([parameter]):
        parameter.save_value(np.full(parameter.shape, value))
        yield


@contextmanager
def restoring(leaves: list[Any]) -> Iterator[None]:
    before = [leaf._value for leaf in leaves]
    try:
        yield
    finally:
        for leaf, value in zip(leaves, before, strict=True):
            leaf._value = value


@contextmanager
def kept_on_error(problem: Any) -> Iterator[None]:
    """After an error the problem holds the solution that it held before."""
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    leaves = [(leaf, leaf._value) for leaf in (*problem.variables(), *duals)]
    state = {
        name: vars(problem)[name] for name in ("_value", "_status", "_solution", "_solver_stats")
    }
    try:
        yield
    except BaseException:
        vars(problem).update(state)
        for leaf, value in leaves:
            leaf._value = value
        raise


def parameters_of(problem: Any) -> list[Any]:
    """With those in the variables' bounds, which some versions leave out."""
    bounds = [b for v in problem.variables() for b in v.bounds or () if hasattr(b, "parameters")]
    found = [*problem.parameters(), *(p for bound in bounds for p in bound.parameters())]
    return list({parameter.id: parameter for parameter in reversed(found)}.values())[::-1]


def is_callback(leaf: Any) -> bool:
    return isinstance(leaf, cp.CallbackParam)


def is_set(attribute: Any) -> bool:
    return attribute is not None and attribute is not False


def validate(parameter: Any, value: Any) -> None:
    """Raises ValueError if the Parameter's attributes forbid the value."""
    parameter._validate_value(value)


def whole_entries(variable: Any) -> Any:
    """The column-major places of its boolean and integer entries."""
    kinds = [kind for kind in ("boolean", "integer") if variable.attributes[kind]]
    if any(np.isscalar(variable.attributes[kind]) for kind in kinds):
        return np.arange(variable.size)
    return np.concatenate([np.zeros(0, int), *(integer_entries(variable, k) for k in kinds)])


def binary_entries(variable: Any) -> Any:
    """Those that are boolean, or integer with bounds of their own within 0 and 1."""
    ends: Any = variable.bounds or (None, None)
    is_data = all(isinstance(end, np.ndarray | float | int) for end in ends)
    lo, hi = (
        np.broadcast_to(end if is_data else np.nan, variable.shape).ravel("F") for end in ends
    )
    is_binary = (lo >= 0) & (hi <= 1)
    if kind := variable.attributes["boolean"]:
        is_binary[slice(None) if np.isscalar(kind) else integer_entries(variable, "boolean")] = True
    return np.intersect1d(whole_entries(variable), np.flatnonzero(is_binary))


def has_integers(objective: Any, constraints: list[Any]) -> bool:
    """CVXPY's `is_mixed_integer` overlooks finite sets."""
    variables = (v for part in (objective, *constraints) for v in part.variables())
    has_sets = any(isinstance(constraint, cp.FiniteSet) for constraint in constraints)
    return has_sets or any(v.attributes["boolean"] or v.attributes["integer"] for v in variables)


def is_affine_atom(atom: Any) -> bool:
    return isinstance(atom, AffineAtom) and not isinstance(atom, cp.cumprod)


def gradient(atom: Any, values: list[Any], k: int) -> Any:
    """In argument k, at these values, with a row for each of its entries. None if there is none."""
    arguments = [cp.Constant(value) for value in values]
    arguments[k] = moving = cp.Variable(atom.args[k].shape, value=values[k])
    return with_arguments(atom, arguments).grad[moving]


def fresh_copy(parts: Any) -> Any:
    """A deep copy has new ids, but would keep canonical forms that were cached with the old."""
    copies: dict[int, Any] = {}
    twin = copy.deepcopy(parts, copies)
    for node in copies.values():
        if isinstance(node, Canonical):
            for name in [name for name in vars(node) if name.startswith("_lazy_")]:
                delattr(node, name)
    return twin


def solves_only_qps(solver: str) -> bool:
    return solver in defines.SOLVER_MAP_QP and solver not in defines.SOLVER_MAP_CONIC


class Answer(Solution):
    """A Solution that knows where its values go. Ids cannot say: pickled objects share them."""

    def __init__(
        self,
        status: str,
        value: float,
        variables: list[Any],
        primal: dict[int, Any],
        duals: dict[Any, Any],
    ) -> None:
        super().__init__(status, value, primal, {c.id: dual for c, dual in duals.items()}, {})
        self.variables, self.duals = variables, duals


def solver_attributes(setup: float, solve: float, steps: int, stats: Any) -> dict[str, Any]:
    settings = cp.settings
    times = {settings.SETUP_TIME: setup, settings.SOLVE_TIME: solve}
    return times | {settings.NUM_ITERS: steps, settings.EXTRA_STATS: stats}


def holds(problem: Any, solution: Any) -> bool:
    """Whether this is the problem's last solution."""
    return problem._solution is solution


def store_solution(problem: Any, solution: Answer) -> None:
    """What `Problem.unpack_results` does, but with our value of the objective.

    CVXPY's own would be NaN for the square root of a variance that rounds to -1e-20.
    """
    for variable in solution.variables:
        variable.save_value(solution.primal_vars.get(variable.id))
    for constraint in problem.constraints:
        if constraint in solution.duals:
            constraint.save_dual_value(solution.duals[constraint])
        else:
            for dual in constraint.dual_variables:
                dual.save_value(None)
    problem._value, problem._status, problem._solution = solution.opt_val, solution.status, solution
    problem._solver_stats = SolverStats.from_dict(solution.attr, SOLVER_NAME)
    problem._compilation_time = solution.attr[cp.settings.SETUP_TIME]
    problem._solve_time = solution.attr[cp.settings.SOLVE_TIME]
