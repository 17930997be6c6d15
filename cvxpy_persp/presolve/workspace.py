"""The program while rules change it. Lines and columns keep their numbers until the end.

A line is an affine function: the objective, a row, or one entry of a term's body. All stand in one
matrix, so that one substitution serves them all.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cvxpy_persp.core.affine import CANCELLED, Affine, Block, Entries, stack, total
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.program import INFINITE, KINK, PLAIN, REMOVED, SMOOTH, Program, Terms
from cvxpy_persp.presolve import postsolve

# What a line is.
DROPPED, OBJECTIVE, AT_MOST, EQUAL = range(4)
BODY, ARGUMENT, OPERAND = range(4, 7)  # of a cone; of a kink or a power; of a smooth term
_ROLE_OF_KIND = np.array([DROPPED, BODY, BODY, ARGUMENT, ARGUMENT, OPERAND, OPERAND])

# Rules loop over dense blocks in Python, so of more than a few, the small ones become triplets.
_FEW_BLOCKS, _SMALL_BLOCK = 8, 1000


class Workspace:
    """The triplets of `lines` are always tidy.

    A block holds no term's column, and lines of one role. None is in the objective.
    """

    def __init__(self, program: Program, simplifies: bool = True) -> None:
        rows, terms, n = program.rows, program.terms, len(program.c)
        self.program, self.simplifies = program, simplifies
        self.stack: list[postsolve.Record] = []
        self.lo = np.where(rows.lo > -INFINITE, rows.lo, -np.inf)
        self.hi = np.where(rows.hi < INFINITE, rows.hi, np.inf)
        self.is_integer = np.zeros(n, bool)
        self.is_integer[rows.integer] = True
        self.stays = np.zeros(n, bool)  # goes only if it stands for convex terms
        # On a re-solve: each column's lower bound at the last, or NaN if it was kept.
        self.fixed_before: Floats | None = None
        self.kind = np.zeros(n, np.int8)
        self.up, self.down = np.ones(n), np.ones(n)
        self.atom = np.full(n, -1)  # a term's place in the program's list
        for at, own in enumerate(terms):
            self.kind[own.columns], self.atom[own.columns] = own.kind, at
            if own.kind >= KINK:
                self.up[own.columns], self.down[own.columns] = own.up, own.down

        lines, first = program.lines, 1 + rows.map.size
        # The column of the term whose body a line is in.
        self.owner = np.concatenate([np.full(first, -1), *(t.columns[t.owner] for t in terms)])
        self.role = np.empty(lines.size, np.int8)
        self.role[first:] = _ROLE_OF_KIND[self.kind[self.owner[first:]]]
        self.role[0], self.role[1:first] = OBJECTIVE, AT_MOST + rows.is_equality
        self.magnitude = np.zeros(lines.size)  # of what substitutions added to each offset
        self._is_crowded = len(lines.blocks) > _FEW_BLOCKS
        self.set_lines(lines)

    @property
    def n(self) -> int:
        return len(self.kind)

    def set_lines(self, lines: Affine) -> None:
        blocks = [
            block.taken(self.role[block.rows] == role)
            for block in lines.blocks
            for role in set(self.role[block.rows].tolist())
        ]
        if len(blocks) > len(lines.blocks):
            lines = replace(lines, blocks=tuple(blocks))
        self._store(lines.with_blocks_if(self._may_stay_dense).tidied())

    def _store(self, lines: Affine) -> None:
        self.lines = lines
        # Of the entries in each line.
        self.counts = np.bincount(lines.rows, minlength=lines.size)
        self.is_in_block = np.zeros(self.n, bool)
        for rows, columns, _ in lines.blocks:
            self.counts[rows] += len(columns)
            self.is_in_block[columns] = True

    def _may_stay_dense(self, block: Block) -> Any:
        is_small = len(block.rows) < 2 or (self._is_crowded and block.matrix.size < _SMALL_BLOCK)
        if is_small or self.kind[block.columns].any():
            return False
        # Outside cones, rules count entries, so these must be true ones.
        return self.role[block.rows[0]] in (BODY, OPERAND) or (
            len(block.columns) > 2 and block.matrix.all()
        )

    def triplets(self) -> Entries:
        """The entries outside dense blocks."""
        return self.lines.rows, self.lines.columns, self.lines.values

    def entries_at(self, chosen: Ints | Flags) -> Entries:
        return self.lines.rows[chosen], self.lines.columns[chosen], self.lines.values[chosen]

    def per_line(self, entries: Flags) -> Ints:
        return np.bincount(self.lines.rows[entries], minlength=self.lines.size)

    def per_column(self, entries: Flags) -> Ints:
        return np.bincount(self.lines.columns[entries], minlength=self.n)

    def add_columns(self, count: int, kind: int = PLAIN, lo: float = -np.inf) -> Ints:
        first = self.n
        fills = {"lo": lo, "hi": np.inf, "kind": kind, "up": 1, "down": 1, "atom": -1}
        for name, fill in {**fills, "is_integer": 0, "stays": 0, "is_in_block": 0}.items():
            old = getattr(self, name)
            setattr(self, name, np.concatenate([old, np.full(count, fill, old.dtype)]))
        return np.arange(first, self.n)

    def add_lines(self, new: Affine, role: int, owner: Any = -1) -> Ints:
        first = self.lines.size
        self.role = np.concatenate([self.role, np.full(new.size, role, np.int8)])
        self.owner = np.concatenate([self.owner, np.full(new.size, owner)])
        self.magnitude = np.concatenate([self.magnitude, np.zeros(new.size)])
        self._store(stack([self.lines, new.tidied()]))
        return np.arange(first, first + new.size)

    def copy_lines(self, sources: Ints, weights: Floats, role: int, owner: Any = -1) -> Ints:
        """New lines that are multiples of old ones, and that hand their multipliers back."""
        copies = self.add_lines(self.lines.taken(sources).scaled(weights), role, owner)
        self.stack.append(postsolve.Combination(sources, copies, weights))
        return copies

    def add_entries(self, rows: Ints, columns: Ints, values: Any) -> None:
        added = Affine(np.zeros(self.lines.size), rows, columns, np.full(len(rows), values, float))
        self._store(total([self.lines, added]).tidied())

    def keep_entries(self, kept: Flags) -> None:
        self._store(Affine(self.lines.offset, *self.entries_at(kept), self.lines.blocks))

    def drop_lines(self, dropped: Ints) -> None:
        self._store(self._without(dropped))

    def _without(self, dropped: Ints) -> Affine:
        self.role[dropped], self.owner[dropped] = DROPPED, -1
        lines, blocks = self.lines, []
        for block in lines.blocks:
            if (alive := self.role[block.rows] != DROPPED).any():
                blocks.append(block.taken(alive))
        kept = self.role[lines.rows] != DROPPED
        rest = Affine(lines.offset, *self.entries_at(kept), tuple(blocks))
        return rest.with_blocks_if(lambda block: len(block.rows) > 1)

    def bodies(self, columns: Ints) -> tuple[Ints, Ints]:
        """(place among these terms, line) for each line of their bodies. No term may repeat."""
        place = np.full(self.n + 1, -1)
        place[columns] = np.arange(len(columns))
        owner = place[self.owner]
        lines = (owner >= 0).nonzero()[0]
        return owner[lines], lines

    def arguments(self, kinks: Ints) -> Ints:
        """The line of each kink or power."""
        line = np.empty(self.n + 1, np.int64)
        line[self.owner] = np.arange(len(self.owner))
        return line[kinks]

    def groups(self, is_chosen: Flags) -> list[Ints]:
        """The columns of these terms, kind by kind. Smooth ones go atom by atom, inner first."""
        columns = is_chosen.nonzero()[0]
        kinds = self.kind[columns].astype(np.int64)
        keys = np.where(kinds >= SMOOTH, SMOOTH + self.atom[columns], kinds)
        order = keys.argsort(kind="stable")
        return np.split(columns[order], np.diff(keys[order], prepend=-1).nonzero()[0])[1:]

    def terms(self, columns: Ints) -> tuple[Terms, Ints]:
        """These terms, which are one of the `groups`, and the lines of their bodies."""
        kind = int(self.kind[columns[0]])
        if kind >= SMOOTH:  # no rule moves their lines, so those keep their order
            (owner, lines), atom = self.bodies(columns), self.program.terms[self.atom[columns[0]]]
            return replace(atom, columns=columns, owner=owner, body=self.lines.taken(lines)), lines
        if kind >= KINK:
            owner, lines = np.arange(len(columns)), self.arguments(columns)
        else:
            owner, lines = self.bodies(columns)
        body = self.lines.taken(lines)
        return Terms(kind, columns, owner, body, self.up[columns], self.down[columns]), lines

    def substitute(self, columns: Ints, definitions: Affine, dropped: Ints | None = None) -> None:
        """Put the definitions, which use none of these columns, in their place, and drop lines."""
        if dropped is not None:
            self.lines = self._without(dropped)
        place = np.full(self.n, -1)
        place[columns] = np.arange(len(columns))
        if definitions.offset.any():
            sizes = np.append(np.abs(definitions.offset), 0.0)[place]
            row, column, value = self.triplets()
            products = np.abs(value) * sizes[column]
            # Whole numbers add up exactly, so a big M that a row cancels leaves no doubt behind.
            self.magnitude += sums(row, products * (products % 1 != 0), self.lines.size)
            for rows, used, matrix in self.lines.blocks:
                if (hit := sizes[used] > 0).any():
                    self.magnitude[rows] += np.abs(matrix[:, hit]) @ sizes[used[hit]]
        self.stack.append(postsolve.Evaluation(Terms(PLAIN, columns, place[columns], definitions)))
        self.kind[columns] = REMOVED
        lines = self.lines.substituted(place, definitions)
        lines.offset[np.abs(lines.offset) < CANCELLED * self.magnitude] = 0.0
        self.set_lines(lines)

    def bounds_to_rows(self, columns: Ints) -> None:
        for sign, bound in ((-1.0, self.lo[columns]), (1.0, self.hi[columns])):
            if (finite := np.isfinite(bound)).any():
                sides = replace(Affine.of_columns(columns[finite]), offset=-bound[finite])
                self.add_lines(sides.scaled(sign), AT_MOST)

    def eliminate(self, entries: Ints) -> None:
        """Solve each entry's row, as an equation, for the entry's column."""
        rows, columns, pivots = self.entries_at(entries)
        self.bounds_to_rows(columns)
        own = self.lines.taken(rows)
        others = own.columns != columns[own.rows]
        rest = Affine(
            own.offset, own.rows[others], own.columns[others], own.values[others], own.blocks
        )
        self.stack.append(postsolve.Pivots(self.lines, rows, columns, pivots))
        self.substitute(columns, rest.scaled(-1 / pivots), dropped=rows)


def one_each(groups: Ints, entries: Ints) -> Ints:
    """The first of these entries in each group."""
    return entries[np.unique(groups[entries], return_index=True)[1]]
