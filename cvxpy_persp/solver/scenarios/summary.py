"""The small program that stands for a tall one: its core, and what the scenarios add to that."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from cvxpy_persp.core.affine import Affine, Block, stack, total
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.program import KINK, SQUARE, Program, Rows, Terms
from cvxpy_persp.core.tolerances import TINY
from cvxpy_persp.solver.scenarios.structure import NONE, Structure

_CHUNK = 1 << 20  # entries of the tall matrix that are copied at a time


class Summary:
    """Add to it, take its `program`, and then give it that program's answer."""

    def __init__(self, tall: Structure) -> None:
        self._tall, self._n = tall, len(tall.core)
        self._is_kept = tall.is_kept.copy()
        self._added: list[tuple[int, Affine]] = []  # to a sum
        self._kinks: list[Affine] = []
        self._grams: dict[int, Floats] = defaultdict(lambda: np.zeros((len(tall.core) + 1,) * 2))
        self._sinks: dict[int, slice] = {}

    def keep_rows(self, lines: Ints) -> None:
        self._is_kept[lines] = True

    def add(self, line: int, row: Affine) -> None:
        self._added.append((line, row))

    def add_kinks(self, arguments: Affine) -> Ints:
        """The columns of  max(argument, 0)."""
        self._kinks.append(arguments)
        self._n += arguments.size
        return np.arange(self._n - arguments.size, self._n)

    def add_squares(self, sinks: Ints, lines: Ints, weights: Floats) -> None:
        """Each sink gains the sum of its  weight line^2,  as a Gram matrix."""
        n = len(self._tall.core)
        for sink in np.unique(sinks).tolist():
            gram, own = self._grams[sink], np.flatnonzero((sinks == sink) & (weights > 0))
            for at in np.array_split(own, 1 + len(own) * n // _CHUNK):
                part = self._tall.lines.taken(lines[at])
                matrix = np.zeros((len(at), n + 1))
                matrix[part.rows, part.columns], matrix[:, n] = part.values, part.offset
                for rows, columns, block in part.blocks:
                    matrix[np.ix_(rows, columns)] += block
                matrix *= np.sqrt(weights[at, None])
                gram += matrix.T @ matrix

    def program(self) -> Program:
        tall, original, size = self._tall, self._tall.program, self._tall.lines.size
        place, first = np.full(len(original.c), NONE), 1 + original.rows.map.size
        place[tall.core] = np.arange(len(tall.core))
        rows, terms = np.flatnonzero(self._is_kept[:first]), list[Terms]()
        self._sources = [rows]

        def append(own: Terms, lines: Ints, sinks: list[int]) -> None:
            """With the Gram matrices' factors after the lines that it has of the original."""
            for sink in sinks:
                factor, at = _factor(self._grams[sink]), sum(map(len, self._sources)) + len(lines)
                owner = own.columns.searchsorted(place[sink - size]) if sink >= size else 0
                own = replace(
                    own,
                    owner=np.append(own.owner, np.full(factor.size, owner)),
                    body=stack([own.body, factor]),
                )
                lines = np.append(lines, np.full(factor.size, NONE))
                self._sinks[sink] = slice(at, at + factor.size)
            terms.append(own)
            self._sources.append(lines)

        for own in original.terms:
            lines = first + np.flatnonzero(self._is_kept[first : first + own.body.size])
            at = np.flatnonzero(place[own.columns] != NONE)
            if len(at):
                slopes = (np.broadcast_to(a, own.columns.shape)[at] for a in (own.up, own.down))
                owner, body = at.searchsorted(own.owner[lines - first]), tall.lines.taken(lines)
                kept = replace(own, columns=place[own.columns[at]], owner=owner, body=body)
                if len(at) < len(own.columns):
                    up, down = slopes
                    kept = replace(kept, up=up, down=down)
                append(kept, lines, [k for k in self._grams if k - size in own.columns[at]])
            first += own.body.size
        self._first_kink, each = sum(map(len, self._sources)), np.arange(self._n - len(tall.core))
        if len(each):
            kinks = Terms(KINK, len(tall.core) + each, each, stack(self._kinks), 1.0, 0.0)
            append(kinks, 0 * each + NONE, [])
        for sink in [k for k in self._grams if k < size]:
            column, self._n = np.array([self._n]), self._n + 1
            append(Terms(SQUARE, column, each[:0], stack([])), each[:0], [sink])
            self.add(sink, Affine.of_columns(column))
        self._program = self._assembled(rows, tuple(terms))
        return self._program

    def _assembled(self, rows: Ints, terms: tuple[Terms, ...]) -> Program:
        tall, limits, parts = self._tall, self._tall.program.rows, [self._tall.lines.taken(rows)]
        parts += [row.merged(rows.searchsorted([line]), len(rows)) for line, row in self._added]
        lines, free = total(parts), np.full(self._n - len(tall.core), np.inf)
        box = np.append(limits.lo[tall.core], -free), np.append(limits.hi[tall.core], free)
        own = Rows(
            lines.taken(np.arange(1, len(rows))), limits.is_equality[rows[1:] - 1], *box, rows[:0]
        )
        c = lines.taken(rows[:1]).adjoint(np.ones(1), self._n)
        return Program(c, float(lines.offset[0]), own, terms, tall.program.sense)

    def take_answer(self, x: Floats, multipliers: Floats) -> Floats:
        """Returns the multipliers of the tall program's lines, as far as the summary has those."""
        self._y, self._values = np.append(1.0, multipliers), self._program.lines.at(x)
        y = np.zeros(self._tall.lines.size + 1)
        y[np.concatenate(self._sources)] = self._y
        y[NONE] = 0.0
        return y

    def of_kinks(self, columns: Ints) -> Floats:
        """The multipliers of their arguments."""
        return np.asarray(self._y[self._first_kink + columns - len(self._tall.core)])

    def of_squared_lines(self, sinks: Ints, lines: Ints) -> Floats:
        """Their multipliers for each unit of weight, where the sinks are lines.

        A factor F has the multipliers u = F w, and then  F'u = gram w.  So lines that are priced
        at w add up to the summary's gradient, which at its inexact point they would not.
        """
        tall, prices = self._tall, np.zeros(len(lines))
        for sink in np.unique(sinks).tolist():
            at, own = self._sinks[sink], sinks == sink
            factor = self._program.lines.taken(np.arange(at.start, at.stop))
            matrix = np.c_[factor.matrix(self._n)[:, : len(tall.core)].toarray(), factor.offset]
            scale = np.linalg.norm(matrix, axis=0) + TINY
            w = la.lstsq(matrix / scale, self._y[at])[0] / scale * matrix.any(axis=0)
            priced = replace(tall.lines, offset=w[-1] * tall.lines.offset)
            prices[own] = priced.at(w[:-1])[lines[own]]
        return prices

    def of_squares(self, sinks: Ints) -> Floats:
        """The multiplier of a line in each of these sinks, for each unit of its value."""
        rates = np.zeros(len(sinks))
        for sink, at in self._sinks.items():
            r = self._values[at]
            rates[sinks == sink] = self._y[at] @ r / (r @ r or 1.0)
        return rates


def _factor(gram: Floats) -> Affine:
    """Lines whose squares add up to  (x, 1)' gram (x, 1).  Pivoting finds the rank."""
    used = np.flatnonzero(gram.diagonal() > 0)
    scale = np.sqrt(gram.diagonal()[used])
    factor = np.zeros((max(len(used), 2), len(gram)))
    if len(used):
        upper, order, rank, _ = la.lapack.dpstrf(gram[np.ix_(used, used)] / np.outer(scale, scale))
        factor[:rank, used[order - 1]] = np.triu(upper[:rank]) * scale[order - 1]
    columns, none = used[used < len(gram) - 1], used[:0]
    block = Block(np.arange(len(factor)), columns, factor[:, columns])
    return Affine(factor[:, -1].copy(), none, none, np.zeros(0), (block,) * bool(len(columns)))
