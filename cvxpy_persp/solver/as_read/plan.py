"""From the inputs' values to a checked answer, again and again, each time from the last."""

import math

import numpy as np

from cvxpy_persp.compiled import parts
from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.engines.cone_form import IN_OBJECTIVE
from cvxpy_persp.engines.interior import search
from cvxpy_persp.engines.interior.iterate import CURVED, LEAST_PIVOT, Iterate, edges
from cvxpy_persp.engines.interior.search import ENDED, FACTORISE, INSIDE, ON_FACE, Search
from cvxpy_persp.engines.interior.units import Units
from cvxpy_persp.linalg.compressed import Compressed, gather
from cvxpy_persp.linalg.ldl import factor
from cvxpy_persp.linalg.ldl.ordering import Graph
from cvxpy_persp.linalg.ldl.structure import Structure
from cvxpy_persp.linalg.vectors import copy
from cvxpy_persp.solver.as_read import check
from cvxpy_persp.solver.as_read.check import Check
from cvxpy_persp.solver.as_read.lowering import LEAST_CURVATURE, Lowered
from cvxpy_persp.solver.as_read.symbolic import ONE, Numbers, Symbolic

SOLVED, FAILED = ON_FACE, ENDED  # beside FACTORISE

_CHEAP = 200_000  # the work of a factorisation that is worth risking on a face early
_MOST_DENSE = 500  # nodes. A second try, in natural units, gets the stabler factor
_WORK_PER_NODE = 100
_LONGEST_REST = 15  # solves for which the last face is not tried, after it has led nowhere


def has_kernels() -> bool:
    needed = "solver.as_read", "engines.interior", "linalg.ldl"
    return all([parts.is_at_hand(part) for part in needed])  # noqa: C419 - each is requested


class Sums(Record):
    """Some entries of an array, each as a weighted sum of the entries of another."""

    count: int
    target: Ints
    terms: Compressed

    def __init__(self, target: Ints, source: Ints, weight: Floats) -> None:
        super().__init__()
        order = target.argsort(kind="stable")
        first = np.diff(target[order], prepend=-1).nonzero()[0]
        self.count, self.target = len(first), target[order[first]]
        self.terms = Compressed(np.append(first, len(order)), source[order], weight[order])

    @classmethod
    def of(cls, numbers: Numbers, scale: Floats, place: Ints | None = None) -> "Sums":
        """Of the monomials, for the numbers that are not constant."""
        entry = numbers.entry
        at = np.bincount(entry, numbers.monomial)[entry] > 0
        target = entry[at] if place is None else place[entry[at]]
        return cls(target, numbers.monomial[at], numbers.value[at] * scale[entry[at]])


@kernel
def write(sums: Sums, source: Floats, array: Floats) -> None:
    for k in range(sums.count):
        array[sums.target[k]] = gather(sums.terms, k, source)


class Plan(Record):
    inputs: int
    products: int
    monomials: Floats
    factors: Ints  # all the left ones, and then all the right ones
    guards: int
    signs: Ints  # likewise, monomials and then their signs
    # The engine's numbers that depend on the inputs.
    edges: Sums
    edge_column: Ints
    edge_row: Ints
    constants: Sums
    curvatures: Sums
    sides: Sums
    weights: Sums
    search: Search
    is_warm: bool
    is_on_face: bool
    rest: int
    next_rest: int
    # The way back.
    node: Ints  # of each of the program's columns, or ONE
    forces: Floats  # the engine's multipliers: of the nodes, the bounds and the smooth terms
    multipliers: Sums
    worth: float  # the unit of the engine's objective
    check: Check

    def __init__(
        self, symbolic: Symbolic, form: Lowered, monomials: Floats, natural: Floats | None = None
    ) -> None:
        super().__init__()
        self.inputs, self.monomials = symbolic.inputs, monomials
        self.products, self.factors = symbolic.factors.shape[1], symbolic.factors
        self.guards, self.signs = symbolic.signs.shape[1], symbolic.signs
        is_dense = natural is not None and len(form.lo) <= _MOST_DENSE
        structure = Structure(Graph(*edges(form)), True) if is_dense else Structure.of(*edges(form))
        units, n = Units(form, natural), form.n
        it, unit, worth = Iterate(form, structure, units), units.of_node, units.objective
        self.search = Search(it, tries_early=structure.work < _CHEAP)

        rows, columns, _ = form.entries
        self.edges = Sums.of(form.edges, unit[columns] / unit[n + rows])
        self.edge_column, self.edge_row = columns[self.edges.target], n + rows[self.edges.target]
        self.edges.target = structure.place[self.edges.target]
        constants = form.costs.joined(form.offsets)
        self.constants = Sums.of(constants, np.append(unit[:n] / worth, 1 / unit[n:]))
        self.curvatures = Sums.of(form.curvatures, unit**2 / worth)
        in_row = it.terms.row != IN_OBJECTIVE
        self.weights = Sums.of(form.weights, 1 / np.where(in_row, unit[it.terms.row], worth))
        bound_of = np.zeros((2, it.total), np.int64)
        bound_of[1 * (it.sign[: it.bounds] < 0), it.node[: it.bounds]] = np.arange(it.bounds)
        bounds = bound_of[1 * (form.bound_slopes > 0), form.bound_columns]
        self.sides = Sums.of(form.sides, 1 / unit[form.bound_columns], bounds)

        self.node, self.worth = form.place[: form.flat.n], worth
        self.forces = np.zeros(it.total + it.bounds + it.terms.count)
        self.multipliers = _multipliers(form, it, bounds, worth / unit, worth)
        sizes = np.append(unit[:n], 0.0)[self.node]
        sizes[form.flat.column] = 0.0
        self.check = Check(form.flat, sizes, form.is_folded)

    @property
    def work(self) -> float:
        """Of one step, in multiplications of a sparse loop."""
        structure = self.search.it.factor.structure
        return 2 * structure.work + _WORK_PER_NODE * structure.size + 6 * structure.graph.edges

    def solve(self) -> bool:
        """For the inputs that `monomials` holds. Whether there is a checked answer."""
        own = self.search.it.factor
        if own.is_small:
            return solve_alone(self)
        event = load(self)
        while event == FACTORISE and (event := advance(self)) == FACTORISE:
            own.factorise()
        return event == SOLVED

    def solve_many(self, batch: "Batch", first: int, end: int) -> None:
        if self.search.it.factor.is_small:
            return _solve_many_alone(self, batch, first, end)
        for k in range(first, end):
            self.monomials[1 : 1 + self.inputs] = batch.inputs.reshape(-1, self.inputs)[k]
            if self.solve():
                keep(self, batch, k)

    def forget(self) -> None:
        self.is_warm, self.rest, self.next_rest = False, 0, 0


def _multipliers(form: Lowered, it: Iterate, bounds: Ints, scale: Floats, worth: float) -> Sums:
    """Of the program's lines, from the forces."""
    force, size = form.node_of.copy(), np.append(scale, 0.0)[form.node_of]
    force[form.bound_rows] = it.total + bounds
    size[form.bound_rows] = scale[form.bound_columns] / np.abs(form.bound_slopes)
    row, line, weight = form.uses
    at = (line < form.flat.lines.size) & (force[row] != ONE)
    terms = (form.term_lines != ONE).nonzero()[0]
    return Sums(
        np.append(line[at], form.term_lines[terms]),
        np.append(force[row[at]], it.total + it.bounds + terms),
        np.append(weight[at] * size[row[at]], np.full(len(terms), worth)),
    )


@kernel
def set_numbers(p: Plan) -> bool:
    """False for inputs that are not finite, or that make the model not convex."""
    m, it, total = p.monomials, p.search.it, 0.0
    for k in range(p.products):
        m[1 + p.inputs + k] = m[p.factors[k]] * m[p.factors[p.products + k]]
    for k in range(1 + p.inputs + p.products):
        total += abs(m[k])
    for k in range(p.guards):
        if m[p.signs[k]] * p.signs[p.guards + k] < 0.0:
            return False
    if not total < math.inf:
        return False
    write(p.edges, m, it.factor.matrix)
    write(p.constants, m, it.constant)
    write(p.curvatures, m, it.curvature)
    write(p.sides, m, it.side)
    write(p.weights, m, it.terms.weight)
    for k in range(p.curvatures.count):
        if it.kind[p.curvatures.target[k]] == CURVED:
            i = p.curvatures.target[k]
            it.curvature[i] = max(it.curvature[i], LEAST_CURVATURE)
    return True


@entry
def load(p: Plan) -> int:
    if not set_numbers(p):
        return FAILED
    p.rest, p.search.it.factor.least_pivot = max(p.rest - 1, 0), LEAST_PIVOT
    search.begin(p.search, p.is_warm, p.is_on_face and p.rest == 0)
    return FACTORISE


@entry
def advance(p: Plan) -> int:
    """Until the matrix must be factorised, or the solve ends."""
    s = p.search
    while True:
        event = search.advance(s)
        if event == FACTORISE:
            return FACTORISE
        if event == ON_FACE or event == INSIDE:
            if _passes(p):
                if s.is_from_face:
                    p.next_rest = 0
                elif p.is_warm and p.is_on_face and p.rest == 0:
                    p.rest, p.next_rest = p.next_rest, min(2 * p.next_rest + 1, _LONGEST_REST)
                p.is_warm, p.is_on_face = True, event == ON_FACE
                return SOLVED
        elif p.is_warm and event == ENDED:
            p.is_warm = False
            search.begin(s, False, False)
        elif event == ENDED or p.inputs > 0:  # with inputs there is a long way, with certificates
            p.is_warm = False
            return FAILED


@kernel
def _passes(p: Plan) -> bool:
    read_point(p)
    return check.proves_optimal(p.check, p.monomials)


@entry
def read_point(p: Plan) -> None:
    """The engine's point and multipliers, in the program's terms."""
    it, c, t = p.search.it, p.check, p.search.it.terms
    for j in range(c.n):
        c.x[j] = it.point[p.node[j]] * c.unit[j] if p.node[j] != ONE else 0.0
    copy(p.forces, 0, it.point, 0, it.total)
    copy(p.forces, it.total, it.dual, 0, it.bounds)
    for k in range(t.count):
        price = 1.0 if t.row[k] == IN_OBJECTIVE else it.point[t.row[k]]
        p.forces[it.total + it.bounds + k] = price * t.weight[k] * t.slope[k]
    write(p.multipliers, p.forces, c.y)


@entry
def solve_alone(p: Plan) -> bool:
    event = load(p)
    while event == FACTORISE:
        event = advance(p)
        if event == FACTORISE:
            factor.factorise_alone(p.search.it.factor)
    return event == SOLVED


class Batch(Record):
    """One row of each array for each instance."""

    inputs: Floats
    x: Floats
    value: Floats
    outcome: Ints  # ON_FACE, INSIDE, or FAILED
    state_size: int  # zero if no derivative will be wanted
    states: Floats

    def __init__(self, plan: Plan, inputs: Floats, keeps_states: bool) -> None:
        super().__init__()
        count, self.state_size = len(inputs), len(plan.search.saved) * keeps_states
        self.inputs, self.outcome = inputs, np.full(count, FAILED)
        self.x, self.value = np.empty(count * plan.check.n), np.empty(count)
        self.states = np.empty(count * self.state_size)


@entry
def _solve_many_alone(p: Plan, b: Batch, first: int, end: int) -> None:
    for k in range(first, end):
        copy(p.monomials, 1, b.inputs, k * p.inputs, p.inputs)
        if solve_alone(p):
            keep(p, b, k)


@entry
def keep(p: Plan, b: Batch, k: int) -> None:
    """The answer that the plan holds, as that of instance k."""
    b.value[k], b.outcome[k] = p.check.value, ON_FACE if p.is_on_face else INSIDE
    copy(b.x, k * p.check.n, p.check.x, 0, p.check.n)
    if b.state_size > 0:
        search.exchange(p.search.it, b.states, k * b.state_size, True)
