"""The scaled cone program, and the method's state.

Nodes are the columns, then the rows, then two for each cone and one for each perspective. A
constraint is a bound on a node's value v, or a row of a cone:  sign (v - side) = slack,  with the
slack in its cone.
"""

import numpy as np

from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.engines.cone_form import IN_OBJECTIVE, ConeForm
from cvxpy_persp.engines.interior import smooth_terms
from cvxpy_persp.engines.interior.smooth_terms import Terms
from cvxpy_persp.engines.interior.units import Units
from cvxpy_persp.linalg.ldl.factor import Factor
from cvxpy_persp.linalg.ldl.structure import Structure

# What a node is. A fixed column and a row that nothing constrains are idle. A row with a smooth
# cost counts as bounded.
COLUMN, IDLE, EQUALITY, CURVED, BOUNDED, IN_CONE = range(6)

LEAST_PIVOT = 1e-9  # of free columns and equalities; about as large as refinement can undo
_CHEAP = 200_000  # the work of a factorisation that is worth risking on a face early


def edges(program: ConeForm) -> tuple[int, Ints, Ints]:
    """The order of the Newton system, and its pattern: G, each cone's two vectors, and then the
    smooth terms' edges.
    """
    (rows, columns, _), n, terms = program.entries, len(program.cost), program.smooth
    sizes, members = np.diff(program.cone_start), n + program.cone_row
    own, size = len(program.lo) + 2 * np.repeat(np.arange(len(sizes)), sizes), len(program.lo)
    size += 2 * len(sizes)
    of_terms = smooth_terms.edges(terms, n, size)
    first, second = (columns, own, own + 1, of_terms[0]), (n + rows, members, members, of_terms[1])
    return size + len(terms.divided), np.concatenate(first), np.concatenate(second)


class Iterate(Record):
    factor: Factor
    n: int
    total: int  # columns and rows
    kind: Ints
    constant: Floats  # the cost of a column, and h of a row
    curvature: Floats
    equal_to: Floats
    origin: Floats  # where x starts
    terms: Terms
    is_linear: bool
    # Constraints: the bounds, and then the cones' rows.
    bounds: int
    constraints: int
    node: Ints
    sign: Floats
    side: Floats
    cones: int
    cone_start: Ints
    cone_weight: Floats  # in the barrier. A large cone must keep further from its curved boundary
    degree: float  # of the barrier
    cone_edges: int  # the first edge of the cones' vectors
    # The point, and the step.
    point: Floats  # x and y
    slack: Floats
    dual: Floats
    slack_step: Floats
    dual_step: Floats
    # Residuals.
    value: Floats
    residual: Floats  # by node
    slack_residual: Floats
    gap: float
    objective: float
    objective_terms: float
    primal_error: float
    dual_error: float
    solve_error: float  # of the last step's equations
    # The scaling that was factorised: dual / slack of a bound, and w of a cone.
    weight: Floats
    eta: Floats
    target: Floats  # the complementarity equation's right side, as `newton_system` takes it
    shift: Floats
    scratch: Floats
    usual_slack: float
    usual_dual: float

    def __init__(self, program: ConeForm, structure: Structure, units: Units) -> None:
        super().__init__()
        n, total, members = len(program.cost), len(program.lo), len(program.cone_row)
        rows, columns, values = program.entries
        scaled = np.zeros(structure.graph.edges)
        scaled[: len(values)] = values * units.of_node[columns] / units.of_node[n:][rows]
        self.factor = Factor(structure, scaled, LEAST_PIVOT)
        self.n, self.total, self.cone_edges = n, total, len(values)
        lo, hi = program.lo / units.of_node, program.hi / units.of_node
        self.constant = np.append(program.cost * units.of_node[:n] / units.objective, program.h)
        self.constant[n:] /= units.of_node[n:]
        self.curvature = program.curvature * units.of_node**2 / units.objective
        slopes = structure.place[len(values) + 2 * members :]
        self.terms = Terms(program.smooth, n, units.of_node, units.objective, slopes)
        self.terms.first_exponent = units.exponents
        self.terms.first_node = structure.size - self.terms.divisors
        self.is_linear, is_fixed = not (self.curvature.any() or self.terms.count), lo == hi
        lower, upper = (np.flatnonzero(np.isfinite(side) & ~is_fixed) for side in (lo, hi))
        self.node = np.concatenate([lower, upper, n + program.cone_row])
        self.bounds, self.constraints = len(lower) + len(upper), len(self.node)
        self.sign = np.repeat([1.0, -1.0, 1.0], [len(lower), len(upper), members])
        self.side = np.concatenate([lo[lower], hi[upper], np.zeros(members)])
        self.cones, self.cone_start = len(program.cone_start) - 1, self.bounds + program.cone_start
        self.cone_weight = np.maximum(np.diff(program.cone_start) - 1.0, 1.0)
        self.degree = self.bounds + self.cone_weight.sum()

        self.kind = kind = np.where(self.curvature > 0, CURVED, IDLE)
        kind[self.terms.node[self.terms.row == IN_OBJECTIVE]] = BOUNDED
        kind[self.node], kind[is_fixed], kind[n + program.cone_row] = BOUNDED, EQUALITY, IN_CONE
        kind[:n] = np.where(is_fixed[:n], IDLE, COLUMN)
        self.equal_to = lo
        self.point, self.value, self.residual, self.shift = np.zeros((4, structure.size))
        self.origin = np.clip(0.0, lo[:n], hi[:n])
        self.slack, self.dual, self.slack_step, self.dual_step = np.zeros((4, self.constraints))
        self.slack_residual, self.weight, self.target, self.scratch = np.zeros(
            (4, self.constraints)
        )
        self.eta = np.zeros(self.cones)

    @property
    def is_cheap(self) -> bool:
        return bool(self.factor.structure.work < _CHEAP)

    def has_shape_of(self, other: "Iterate") -> bool:
        pairs = (self.kind, other.kind), (self.node, other.node)
        return all(np.array_equal(*pair) for pair in (*pairs, (self.terms.node, other.terms.node)))

    def take_over(self, last: "Iterate") -> None:
        """The solution of a model with the same shape, and its scaling."""
        for name in ("point", "value", "slack", "dual", "weight", "eta"):
            getattr(self, name)[:] = getattr(last, name)
        self.terms.s[:] = last.terms.s
        self.usual_slack, self.usual_dual = last.usual_slack, last.usual_dual
