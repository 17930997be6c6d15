"""From the inputs' values to a checked answer, again and again, each time from the last."""

import math
from collections.abc import Callable

import numpy as np

from cvxpy_persp.check.face import passes_on_face
from cvxpy_persp.check.lines import lone_entry
from cvxpy_persp.check.record import Check
from cvxpy_persp.check.rotated_cones import RotatedCones
from cvxpy_persp.compiled import parts
from cvxpy_persp.compiled.jit import entry, kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core import smooth, tolerances
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.program import KINK
from cvxpy_persp.core.symbolic import ONE, Numbers, Symbolic, multiply_out
from cvxpy_persp.engines.cone_form import IN_OBJECTIVE
from cvxpy_persp.engines.interior import search
from cvxpy_persp.engines.interior.forces import Forces, read_forces
from cvxpy_persp.engines.interior.iterate import CURVED, LEAST_PIVOT, Iterate, edges
from cvxpy_persp.engines.interior.search import ENDED, FACTORISE, INSIDE, ON_FACE, Search
from cvxpy_persp.engines.interior.units import Units
from cvxpy_persp.engines.lowering import LEAST_CURVATURE, Lowered
from cvxpy_persp.linalg.compressed import Compressed, gather
from cvxpy_persp.linalg.ldl import factor
from cvxpy_persp.linalg.ldl.structure import Structure
from cvxpy_persp.linalg.vectors import clear, copy, largest

SOLVED, FAILED = ON_FACE, ENDED  # beside FACTORISE

_DIVERGED = 1e7  # scaled. Beside so large a point, any violation would pass for rounding
_ON_KINK = 1e-12  # scaled
_LAST_PLACES = 4
_QUICK = 1_000_000  # the work of a step, below which a whole solve need not look at the clock
_WORK_PER_NODE = 100
_LONGEST_REST = 15  # solves for which the last face is not tried, after it has led nowhere


def has_kernels() -> bool:
    needed = "engines.interior", "linalg.ldl", "check"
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
        at = (
            np.bincount(entry, numbers.monomial)[entry] > 0 if numbers.monomial.any() else entry[:0]
        )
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
    factors: Ints
    guards: int
    signs: Ints  # the monomials, and then their signs
    # The engine's numbers that depend on the inputs.
    edges: Sums
    constants: Sums
    curvatures: Sums
    sides: Sums
    weights: Sums
    search: Search
    is_quick: bool
    is_warm: bool
    is_on_face: bool
    rest: int
    next_rest: int
    # The way back.
    node: Ints  # of each of the program's columns, or ONE
    forces: Forces
    multipliers: Sums
    unit: Floats  # of each of the program's columns, and zero for a term's
    check: Check
    # The check's numbers that depend on the inputs.
    coefficients: Sums
    offsets: Sums
    folded: int  # lines of squares that the engine holds as curvature, with no multiplier
    folded_lines: Ints
    folded_prices: Floats
    prices: Sums

    def __init__(self, symbolic: Symbolic, form: Lowered, monomials: Floats) -> None:
        super().__init__()
        self.inputs, self.monomials = symbolic.inputs, monomials
        self.products, self.factors = symbolic.factors.shape[1], symbolic.factors
        self.guards, self.signs = symbolic.signs.shape[1], symbolic.signs
        structure, units, n = Structure.of(*edges(form)), Units(form), form.n
        it, unit, worth = Iterate(form, structure, units), units.of_node, units.objective
        self.search = Search(it, tries_early=it.is_cheap)

        rows, columns, _ = form.entries
        self.edges = Sums.of(form.edges, unit[columns] / unit[n + rows])
        self.edges.target = structure.place[self.edges.target]
        constants = form.costs.joined(form.offsets)
        self.constants = Sums.of(constants, np.append(unit[:n] / worth, 1 / unit[n:]))
        self.curvatures = Sums.of(form.curvatures, unit**2 / worth)
        in_row = it.terms.row != IN_OBJECTIVE
        self.weights = Sums.of(form.weights, 1 / np.where(in_row, unit[it.terms.row], worth))
        self.forces = forces = Forces(form, it, units)
        self.sides = Sums.of(form.sides, 1 / unit[form.bound_columns], forces.bound)

        self.node, (line, force, weight) = form.place[: form.flat.n], form.forces()
        self.multipliers = Sums(line, force, weight * forces.unit[force])
        self.unit = np.append(unit[:n], 0.0)[self.node]
        self.unit[form.flat.column] = 0.0
        self._set_check(symbolic, form)
        self.is_quick = it.factor.is_small and self.work < _QUICK

    def _set_check(self, symbolic: Symbolic, form: Lowered) -> None:
        flat, lines = form.flat, form.flat.lines
        entries = lines.where(lines.column != ONE)
        numbers = Numbers(np.arange(len(entries.line)), entries.monomial, entries.value)
        constants, affine = lines.constants(), flat.lines_at(self.monomials)
        self.check = check = Check(affine, flat.is_equality, *flat.box, flat.terms)
        check.has_multipliers, check.tolerance = True, tolerances.OPTIMAL
        if cones := RotatedCones.of(symbolic.program):
            check.partner[1 + cones.rows] = 1 + flat.rows + cones.lines
        self.coefficients = Sums.of(numbers, np.ones(len(entries.line)))
        self.offsets = Sums.of(constants, np.ones(lines.size))
        self.folded_lines = flat.body[form.is_folded]
        self.folded = count = len(self.folded_lines)
        self.folded_prices = form.folded_prices.at(self.monomials, count)
        self.prices = Sums.of(form.folded_prices, np.ones(count))

    @property
    def value_and_bound(self) -> tuple[float, float]:
        """Of the answer that has passed."""
        return float(self.check.value[0]), _bound(self.check)

    @property
    def work(self) -> float:
        """Of one step, in multiplications of a sparse loop."""
        structure = self.search.it.factor.structure
        return 2 * structure.work + _WORK_PER_NODE * structure.size + 6 * structure.graph.edges

    def solve(self, must_stop: Callable[[], bool]) -> bool:
        """For the inputs that `monomials` holds. Whether there is a checked answer."""
        if self.is_quick:
            return solve_alone(self)
        event = load(self)
        while event == FACTORISE and (event := advance(self)) == FACTORISE:
            if must_stop():
                self.is_warm = False
                return False
            self.search.it.factor.factorise()
        return event == SOLVED

    def solve_many(
        self, batch: "Batch", first: int, end: int, clock: Callable[[], Callable[[], bool]]
    ) -> None:
        """`clock` starts the time of one instance."""
        if self.is_quick:
            return _solve_many_alone(self, batch, first, end)
        for k in range(first, end):
            self.monomials[1 : 1 + self.inputs] = batch.inputs.reshape(-1, self.inputs)[k]
            if self.solve(clock()):
                keep(self, batch, k)

    def forget(self) -> None:
        self.is_warm, self.rest, self.next_rest = False, 0, 0


@kernel
def set_numbers(p: Plan) -> bool:
    """False for inputs that are not finite, or that make the model not convex."""
    m, it, total = p.monomials, p.search.it, 0.0
    multiply_out(m, p.factors, 1 + p.inputs, p.products)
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
    write(p.coefficients, m, p.check.coefficient)
    write(p.prices, m, p.folded_prices)
    write(p.offsets, m, p.check.offset)
    for k in range(p.offsets.count):
        p.check.offset_size[p.offsets.target[k]] = abs(p.check.offset[p.offsets.target[k]])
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
        else:  # a full solve has certificates
            p.is_warm = False
            return FAILED


@kernel
def _passes(p: Plan) -> bool:
    _read_point(p)
    return largest(p.search.it.point, p.search.it.n) < _DIVERGED and passes_on_face(p.check)


@kernel
def _land_on_kinks(p: Plan) -> None:
    """A variable that misses its own kink, or the end of its domain, by rounding goes there."""
    c = p.check
    for t in range(c.terms):
        has_end = c.function[t] == smooth.ROOT or c.function[t] == smooth.ENTROPY
        line = c.body[c.body_start[t]] if c.kind[t] == KINK or has_end else 0
        at = lone_entry(c, line) if line > 0 else -1
        if at >= 0 and c.coefficient[at] != 0.0:
            j, slope = c.column[at], c.coefficient[at]
            point = 0.0 - c.offset[line] / slope
            is_near = abs(c.x[j] - point) < _ON_KINK * p.unit[j]
            point = _innermost(point, slope, c.offset[line]) if has_end else point
            if is_near and not (has_end and slope * (c.x[j] - point) > 0.0):
                c.x[j] = point


@kernel
def _innermost(x: float, slope: float, constant: float) -> float:
    """Of the doubles at which an argument is zero, as `solver/domain.py` explains."""
    for _ in range(_LAST_PLACES if constant != 0.0 else 0):
        further = np.nextafter(x, slope * math.inf)
        if slope * x + constant < 0.0 or slope * further + constant == 0.0:
            x = further
    return x


@kernel
def _read_point(p: Plan) -> None:
    """The engine's point and multipliers, in the program's terms."""
    it, c = p.search.it, p.check
    for j in range(c.n):
        c.x[j] = it.point[p.node[j]] * p.unit[j] if p.node[j] != ONE else 0.0
    _land_on_kinks(p)
    read_forces(p.forces, it)
    clear(c.y, c.lines)
    write(p.multipliers, p.forces.value, c.y)
    for k in range(p.folded):
        at = lone_entry(c, p.folded_lines[k])
        r = c.coefficient[at] * c.x[c.column[at]]
        c.y[p.folded_lines[k]] = 2 * p.folded_prices[k] * r


@entry
def solve_alone(p: Plan) -> bool:
    event = load(p)
    while event == FACTORISE:
        event = advance(p)
        if event == FACTORISE:
            factor.factorise_alone(p.search.it.factor)
    return event == SOLVED


@kernel
def _bound(c: Check) -> float:
    """A gap that is only rounding is none."""
    return float(c.value[0] - c.gap * (c.gap > tolerances.ROUNDING * c.objective_magnitude))


class Batch(Record):
    """One row of each array for each instance."""

    inputs: Floats
    x: Floats
    value: Floats
    bound: Floats
    is_solved: Ints
    lines: int  # zero if no derivative will be wanted
    y: Floats

    def __init__(self, plan: Plan, inputs: Floats, keeps_multipliers: bool) -> None:
        super().__init__()
        count, self.lines = len(inputs), plan.check.lines * keeps_multipliers
        self.inputs, self.is_solved = inputs, np.zeros(count, np.int64)
        self.x, self.value = np.empty(count * plan.check.n), np.empty(count)
        self.y, self.bound = np.empty(count * self.lines), np.empty(count)


@entry
def _solve_many_alone(p: Plan, b: Batch, first: int, end: int) -> None:
    for k in range(first, end):
        copy(p.monomials, 1, b.inputs, k * p.inputs, p.inputs)
        if solve_alone(p):
            keep(p, b, k)


@entry
def keep(p: Plan, b: Batch, k: int) -> None:
    """The answer that the plan holds, as that of instance k."""
    b.value[k], b.bound[k], b.is_solved[k] = p.check.value[0], _bound(p.check), 1
    copy(b.x, k * p.check.n, p.check.x, 0, p.check.n)
    copy(b.y, k * b.lines, p.check.y, 0, b.lines)
