"""A flat program's cone form, in which each row is a sum of multiples of the program's lines.

    term t of r      in the objective alone        otherwise
    norm             (t, r) in a cone
    square           curvature on r                ((t/u + u) / 2, (t/u - u) / 2, r) in a cone
    kink             up r <= t,  -down r <= t
    power, smooth    a smooth term on r            a smooth term in the row  f(r) <= t

Where a row is the only use of t, the rest of that row stands in for t. What concerns a single
column becomes its bound, its curvature or its smooth term.
"""

from typing import Any

import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.arrays import Flags, Floats, Ints, peak
from cvxpy_persp.core.flat import Flat
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.program import INFINITE, KINK, NORM, PERSPECTIVE, POWER, SQUARE
from cvxpy_persp.core.symbolic import ONE, Lines, Numbers
from cvxpy_persp.engines.cone_form import IN_OBJECTIVE, ConeForm, SmoothTerms

LEAST_CURVATURE = 1e-40  # a square whose weight is zero today must keep its place
_AT_MOST, _EQUAL, _FREE = range(3)  # a free row has a cone, curvature or a smooth term


class _Rows:
    """Rows in the making."""

    def __init__(self) -> None:
        self.count = 0
        self.roles: list[Ints] = []
        self.uses: list[list[Any]] = []

    def add(self, role: Any, lines: Ints, weights: Any = 1.0) -> Ints:
        new = np.arange(self.count, self.count + len(lines))
        self.count += len(lines)
        self.roles.append(np.full(len(lines), role))
        self.use(new, lines, weights)
        return new

    def use(self, rows: Ints, lines: Any, weights: Any) -> None:
        self.uses.append([rows, np.full(len(rows), lines), np.full(len(rows), weights, float)])


class Lowered(ConeForm):
    """The form at these monomials, and its numbers as polynomials."""

    def __init__(self, flat: Flat, monomials: Floats) -> None:
        self.flat, self.monomials, lines = flat, monomials, flat.lines
        self.single, self.coefficient = lines.singletons()
        constants = lines.constants()
        self._offset = constants.at(monomials, lines.size)
        self._has_offset = np.bincount(constants.entry, minlength=lines.size) > 0
        self._offset_varies = sums(constants.entry, constants.monomial, lines.size) > 0
        objective = lines.where(lines.line == 0)
        self.prices = Numbers(objective.column, objective.monomial, objective.value)
        is_smooth = flat.kind >= POWER
        is_on_column = (self.single != ONE) & ~self._offset_varies
        self._is_on_column = is_on_column[flat.argument]
        self._find_uses()

        # The arguments that get a column of their own, and then the divisors.
        is_divided = flat.kind == PERSPECTIVE
        self._gets_column = is_smooth & (is_divided | ~self._is_priced) & ~self._is_on_column
        is_apart = self.single[flat.divisor] != self.single[flat.argument]
        self._divisor_gets_column = is_divided & ~(is_on_column[flat.divisor] & is_apart)
        new = np.append(flat.argument[self._gets_column], flat.divisor[self._divisor_gets_column])
        self._new_lines, is_kept = new, np.ones(flat.n + len(new), bool)
        is_kept[flat.column[self._is_priced & (is_smooth | (flat.kind == SQUARE))]] = False
        is_kept[flat.column[(self._row_of >= 0) | (self._counts_in >= 0) | self._is_idle]] = False
        self.n = int(is_kept.sum())
        self.place = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, ONE), ONE)
        # After the program's lines come each term's column, each new argument, and the number 1.
        self._own = lines.size + np.arange(len(flat.column))
        self._lines = lines.extended(np.r_[flat.column, flat.n : len(is_kept), ONE])

        rows = self._rows = _Rows()
        is_row = self._offset[1 : 1 + flat.rows] > -INFINITE
        is_row[self._row_of[self._row_of >= 0] - 1] = False
        rows.add(flat.is_equality[is_row] * _EQUAL, 1 + is_row.nonzero()[0])
        self._row_of_line = np.append(-1, np.cumsum(is_row) - 1)
        cone_rows, curved, terms = self._add_cones(), self._add_squares(), self._add_smooth()
        self._add_kinks()
        self._assemble(is_kept, np.concatenate([cone_rows[0], curved, self._of_zero_cones]))
        self.cone_row, self.cone_start = self.node_of[cone_rows[0]] - self.n, cone_rows[1]
        self._set_costs(curved, *terms)

    def _find_uses(self) -> None:
        """Which terms count only in the objective, and which only in a row with no other term."""
        flat, lines = self.flat, self.flat.lines
        term_of = np.full(flat.n + 1, -1)
        term_of[flat.column] = np.arange(len(flat.column))
        at = (term_of[lines.column] >= 0).nonzero()[0]
        term, line, count = term_of[lines.column[at]], lines.line[at], len(flat.column)
        self._is_priced: Flags = sums(term, line > 0, count) == 0
        # Such as the abs in  abs(r)^q.  With no cost and no limit, its column would drift away.
        self._is_idle = (np.bincount(term, minlength=count) == 0) & (flat.kind <= KINK)
        is_inequality = np.zeros(lines.size, bool)
        is_inequality[1 : 1 + flat.rows] = ~flat.is_equality
        is_inequality &= self._offset > -INFINITE
        is_only_use = (np.bincount(term)[term] == 1) & is_inequality[line]
        self._find_smooth_in_rows(at[is_only_use], term[is_only_use])
        is_alone = is_only_use & (np.bincount(line)[line] == 1) & (flat.kind[term] < POWER)
        is_alone &= (lines.monomial[at] == 0) & (lines.value[at] > 0)
        self._row_of, self._weight_in_row = np.full(count, -1), np.ones(count)
        self._row_of[term[is_alone]] = line[is_alone]
        self._weight_in_row[term[is_alone]] = lines.value[at[is_alone]]

    def _find_smooth_in_rows(self, at: Ints, term: Ints) -> None:
        """Of these entries, the smooth terms whose slopes would have a place of their own in G."""
        flat, lines = self.flat, self.flat.lines
        is_smooth = (flat.kind[term] >= POWER) & (flat.kind[term] != PERSPECTIVE)
        at, term = at[is_smooth], term[is_smooth]
        if (on := self._is_on_column[term]).any():
            own = lines.line[at[on]] * flat.n + self.single[flat.argument[term[on]]]
            is_entry = (lines.line <= flat.rows) & (lines.column != ONE)
            places = np.sort(np.append(own, lines.line[is_entry] * flat.n + lines.column[is_entry]))
            on[on] = places.searchsorted(own, "right") - places.searchsorted(own) > 1
        at, term = at[~on], term[~on]
        self._counts_in = np.full(len(flat.column), -1)
        self._counts_in[term] = lines.line[at]
        self._weights_in_rows = Numbers(flat.column[term], lines.monomial[at], lines.value[at])

    def _add_term(self, rows: Ints, terms: Ints, weights: Any) -> None:
        """Add these multiples of the terms' columns to the rows."""
        is_replaced = self._row_of[terms] >= 0
        lines = np.where(is_replaced, self._row_of[terms], self._own[terms])
        self._rows.use(rows, lines, weights / np.where(is_replaced, -self._weight_in_row[terms], 1))

    def _add_cones(self) -> tuple[Ints, Ints]:
        """Their rows, cone after cone, and where each cone starts."""
        flat, rows, one = self.flat, self._rows, self._lines.size - 1
        is_square = (flat.kind == SQUARE) & ~self._is_priced
        is_norm = (flat.kind == NORM) & ~self._is_idle
        # A cone with a head of zero has no interior, and equalities say the same.
        is_zero = is_norm & np.append(np.diff(flat.lines.starts) == 1, False)[self._row_of]
        self._of_zero_cones = rows.add(_EQUAL, flat.body[is_zero[flat.owner]])
        is_norm &= ~is_zero
        norms, squares = is_norm.nonzero()[0], is_square.nonzero()[0]
        made = [rows.add(_FREE, np.full(len(norms), one), 0.0)]
        self._add_term(made[0], norms, 1.0)
        if len(squares):
            unit = self._typical_roots()[squares]
            for sign in (1.0, -1.0):
                made.append(rows.add(_FREE, np.full(len(squares), one), sign * unit / 2))
                self._add_term(made[-1], squares, 1 / (2 * unit))
        is_member = (is_square | is_norm)[flat.owner]
        made.append(rows.add(_FREE, flat.body[is_member]))
        cone = np.concatenate([norms, squares, squares, flat.owner[is_member]])
        order = cone.argsort(kind="stable")
        starts = np.diff(cone[order], prepend=-1).nonzero()[0]
        return np.concatenate(made)[order], np.append(starts, len(cone))

    def _typical_roots(self) -> Floats:
        """Of each square: that of its share of a limit, or else of its value at a typical x."""
        flat, lines, count = self.flat, self.flat.lines, len(self.flat.column)
        values = lines.value * self.monomials[lines.monomial]
        term_of = np.full(flat.n + 1, -1)
        term_of[flat.column] = np.arange(count)
        term, is_row = term_of[lines.column], (lines.line > 0) & (lines.line <= flat.rows)
        is_linear = (term < 0) & (lines.column != ONE)
        norms = np.sqrt(sums(lines.line, is_linear * values**2, lines.size))
        weights = sums(lines.line, (term >= 0) * np.abs(values), lines.size)
        # x is at least as long as each linear row that excludes zero asks.
        own = slice(1, 1 + flat.rows)
        asked = np.where(flat.is_equality, np.abs(self._offset[own]), self._offset[own])
        at = (asked > 0) & (norms[own] > 0) & (weights[own] == 0)
        length = peak(asked[at] / norms[own][at]) or 1.0
        squares = (norms * length) ** 2 / flat.n + self._offset**2
        size = sums(flat.owner, squares[flat.body], count)
        at = is_row & (term >= 0) & (values > 0) & (norms[lines.line] == 0)
        shares = -self._offset[lines.line[at]] / weights[lines.line[at]]
        is_limit = (shares > 0) & (shares < INFINITE)
        size[term[at][is_limit]] = shares[is_limit]
        return np.sqrt(np.where(size > 0, size, 1.0))

    def _add_squares(self) -> Ints:
        """The rows with curvature. A line that is a multiple of one column needs none."""
        flat = self.flat
        self._is_curved = ((flat.kind == SQUARE) & self._is_priced)[flat.owner]
        self.is_folded = self._is_curved & ((self.single != ONE) & ~self._has_offset)[flat.body]
        return self._rows.add(_FREE, flat.body[self._is_curved & ~self.is_folded])

    def _add_kinks(self) -> None:
        flat, kinks = self.flat, ((self.flat.kind == KINK) & ~self._is_idle).nonzero()[0]
        for slope in (flat.up[kinks], -flat.down[kinks]) if len(kinks) else ():
            self._add_term(self._rows.add(_AT_MOST, flat.argument[kinks], slope), kinks, -1.0)

    def _add_smooth(self) -> tuple[Ints, Ints, Ints]:
        """The terms, the row of each one's argument, and the row that it counts in. Or -1."""
        flat, rows = self.flat, self._rows
        terms = (flat.kind >= POWER).nonzero()[0]
        of_argument, counts_in = np.full((2, len(terms)), -1)
        if len(terms):
            line, is_in_row = flat.argument[terms], self._counts_in[terms] >= 0
            has_row = ~(self._is_on_column | self._gets_column)[terms]
            is_limited = ~self._is_priced[terms] & ~is_in_row
            counts_in[is_in_row] = self._row_of_line[self._counts_in[terms[is_in_row]]]
            of_argument[has_row] = rows.add(_FREE, line[has_row])
            defining = rows.add(_EQUAL, self._new_lines)
            rows.use(defining, self._own[-1] + 1 + np.arange(len(defining)), -1.0)
            counts_in[is_limited] = rows.add(_AT_MOST, self._own[terms[is_limited]], -1.0)
            # An optimum may be on these ends of a domain.
            is_closed = np.isin(flat.function[terms], (smooth.ROOT, smooth.ENTROPY))
            ends = np.append(line[is_closed], flat.divisor[flat.kind == PERSPECTIVE])
            rows.add(_AT_MOST, ends, -1.0)
        self._is_needed = np.concatenate([of_argument, counts_in])
        return terms, of_argument, counts_in

    def _assemble(self, is_kept: Flags, needed: Ints) -> None:
        """G, h and the sides. `node_of` has each row's node, or ONE if it is left out."""
        flat, n, role = self.flat, self.n, np.concatenate(self._rows.roles)
        uses = [np.concatenate(part) for part in zip(*self._rows.uses, strict=True)]
        order = uses[0].argsort(kind="stable")
        order = order[uses[2][order] != 0]
        self.uses: tuple[Ints, Ints, Floats] = uses[0][order], uses[1][order], uses[2][order]
        lines = self._lines.where(np.append(is_kept, True)[self._lines.column])
        lines = Lines(lines.size, lines.line, self.place[lines.column], lines.monomial, lines.value)
        rows = lines.combined(len(role), *self.uses)
        self.lo, self.hi = np.full((2, n), [[-np.inf], [np.inf]])
        own = is_kept[: flat.n].nonzero()[0]
        self.lo[: len(own)], self.hi[: len(own)] = flat.lo[own], flat.hi[own]

        is_needed = np.zeros(len(role) + 1, bool)
        is_needed[needed] = is_needed[self._is_needed] = True
        is_needed, constants = is_needed[:-1], rows.constants()
        self._fold_bounds(rows, constants, (role == _AT_MOST) & ~is_needed)
        is_row = is_needed | (sums(rows.line, rows.column != ONE, len(role)) > 0)
        is_row[self.bound_rows] = False
        self.node_of = np.where(is_row, n + np.cumsum(is_row) - 1, ONE)
        # A constant that no input moves is the row's side, where an engine can tell that it is far.
        is_side = (role != _FREE) & (sums(constants.entry, constants.monomial, len(role)) == 0)
        side = (0.0 - constants.at(self.monomials, len(role)) * is_side)[is_row]
        self.lo = np.append(self.lo, np.where(role[is_row] == _EQUAL, side, -np.inf))
        self.hi = np.append(self.hi, np.where(role[is_row] == _FREE, np.inf, side))

        self.offsets = constants.where((is_row & ~is_side)[constants.entry], self.node_of)
        self.h = self.offsets.at(self.monomials, len(self.lo))[n:]
        rows = rows.where(is_row[rows.line] & (rows.column != ONE))
        keys = (self.node_of[rows.line] - n) * max(n, 1) + rows.column
        order = keys.argsort(kind="stable")
        is_first = np.diff(keys[order], prepend=-1) > 0
        self.edges = Numbers(np.cumsum(is_first) - 1, rows.monomial[order], rows.value[order])
        row, column = np.divmod(keys[order[is_first]], max(n, 1))
        self.entries = row, column, self.edges.at(self.monomials, len(row))

    def _fold_bounds(self, rows: Lines, constants: Numbers, is_inequality: Flags) -> None:
        """a x + b <= 0 becomes a bound where x has none on that side, if that leaves a range."""
        column, a = rows.singletons()
        at = (is_inequality & (column != ONE)).nonzero()[0]
        at = at[np.isinf(np.where(a[at] > 0, self.hi[column[at]], self.lo[column[at]]))]
        at = at[np.unique(2 * column[at] + (a[at] > 0), return_index=True)[1]]
        side, is_upper = -constants.at(self.monomials, rows.size)[at] / a[at], a[at] > 0
        lo, hi = self.lo.copy(), self.hi.copy()
        lo[column[at][~is_upper]], hi[column[at][is_upper]] = side[~is_upper], side[is_upper]
        has_range = lo < hi
        self.lo, self.hi = np.where(has_range, lo, self.lo), np.where(has_range, hi, self.hi)
        self.bound_rows = at = at[has_range[column[at]]]
        self.bound_columns, self.bound_slopes = column[at], a[at]
        self.sides = constants.copied(np.arange(len(at)), at, -1 / a[at])

    def _set_costs(self, curved: Ints, terms: Ints, of_argument: Ints, counts_in: Ints) -> None:
        flat, prices, monomials, n = self.flat, self.prices, self.monomials, self.n
        self.costs = prices.where(self.place[prices.entry] != ONE, self.place)
        self.cost = self.costs.at(monomials, n)

        folded, has_row = flat.body[self.is_folded], self._is_curved & ~self.is_folded
        nodes = np.append(self.place[self.single[folded]], self.node_of[curved])
        owners = np.append(flat.owner[self.is_folded], flat.owner[has_row])
        twice = 2 * np.append(self.coefficient[folded] ** 2, np.ones(len(curved)))
        at = nodes != ONE
        self.curvatures = prices.copied(nodes[at], flat.column[owners[at]], twice[at])
        self.curvature = self.curvatures.at(monomials, len(self.lo))
        self.curvature[nodes[at]] = np.maximum(self.curvature[nodes[at]], LEAST_CURVATURE)

        self.folded_prices = prices.copied(
            np.arange(len(folded)), flat.column[flat.owner[self.is_folded]], np.ones(len(folded))
        )
        self._set_smooth(terms, of_argument, counts_in)

    def _set_smooth(self, terms: Ints, of_argument: Ints, counts_in: Ints) -> None:
        """The operands are each term's argument, and then each divisor."""
        flat, node_of, count = self.flat, np.append(self.node_of, ONE), len(terms)
        divided = (flat.kind[terms] == PERSPECTIVE).nonzero()[0]
        line = np.append(flat.argument[terms], flat.divisor[terms[divided]])
        is_new = np.append(self._gets_column[terms], self._divisor_gets_column[terms[divided]])
        of_operand = np.append(of_argument, np.full(len(divided), -1))
        is_on_column = (of_operand < 0) & ~is_new
        node = np.where(is_on_column, self.place[self.single[line]], node_of[of_operand])
        node[is_new] = np.arange(self.n - len(self._new_lines), self.n)
        scale = np.where(is_on_column, self.coefficient[line], 1.0)
        shift = np.where(is_on_column, self._offset[line], 0.0)
        self._operand_lines = np.where(is_on_column, line, ONE)

        has_own_row = ~self._is_priced[terms] & (self._counts_in[terms] < 0)
        own, at = has_own_row.nonzero()[0], (~has_own_row).nonzero()[0]
        weights = self.prices.joined(self._weights_in_rows)
        weights = weights.copied(at, flat.column[terms[at]], np.ones(len(at)))
        self.weights = weights.joined(Numbers(own, 0 * own, np.ones(len(own))))
        self.smooth = SmoothTerms(
            node[:count],
            flat.function[terms],
            flat.exponent[terms],
            scale[:count],
            shift[:count],
            flat.up[terms],
            flat.down[terms],
            self.weights.at(self.monomials, count),
            np.where(counts_in >= 0, node_of[counts_in] - self.n, IN_OBJECTIVE),
            divided,
            node[count:],
            scale[count:],
            shift[count:],
        )

    def forces(self) -> tuple[Ints, Ints, Floats]:
        """(line, force, weight): each line's multiplier is a sum of multiples of forces.

        Those are the multipliers of the nodes, of the bounds that were rows, and of the operands.
        """
        total, bounds = len(self.lo), len(self.bound_rows)
        force, size = self.node_of.copy(), np.ones(len(self.node_of))
        force[self.bound_rows] = total + np.arange(bounds)
        size[self.bound_rows] = 1 / np.abs(self.bound_slopes)
        row, line, weight = self.uses
        at = (line < self.flat.lines.size) & (force[row] != ONE)
        operands = (self._operand_lines != ONE).nonzero()[0]
        return (
            np.append(line[at], self._operand_lines[operands]),
            np.append(force[row[at]], total + bounds + operands),
            np.append(weight[at] * size[row[at]], np.ones(len(operands))),
        )
