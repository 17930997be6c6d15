"""What presolve starts from: linear rows, and a column for each convex term."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.groups import sums

INFINITE = 1e20  # a side this far is no side, as other solvers read it, unless it excludes zero

# What a column is. A term's column is at least the value given here, and nothing gains from more.
REMOVED = -1
PLAIN = 0  # a variable; as a kind of term, r itself
NORM = 1  # |r|, for the vector r of its body
SQUARE = 2  # |r|^2
KINK = 3  # up max(r, 0) + down max(-r, 0), for a single r
POWER = 4  # up max(r, 0)^1.5 + down max(-r, 0)^1.5


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms of one kind. Row i of the body belongs to the term in columns[owner[i]]."""

    kind: int
    columns: Ints
    owner: Ints
    body: Affine
    up: Any = 1.0
    down: Any = 1.0
    source: Any = None  # what the user wrote, for messages

    def values(self, x: Floats) -> Floats:
        r = self.body.at(x)
        if self.kind == PLAIN:
            return r
        if self.kind >= KINK:
            sizes = np.abs(r) ** (1.5 if self.kind == POWER else 1)
            return np.asarray(np.where(r > 0, self.up, self.down) * sizes)
        squares = sums(self.owner, r * r, len(self.columns))
        return squares if self.kind == SQUARE else np.sqrt(squares)


@dataclass(frozen=True, eq=False)
class Rows:
    """map(x) == 0 where is_equality, and <= 0 elsewhere; lo <= x <= hi."""

    map: Affine
    is_equality: Flags
    lo: Floats
    hi: Floats
    integer: Ints


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise c'x + offset."""

    c: Floats
    offset: float
    rows: Rows
    terms: tuple[Terms, ...]

    def has_constraints_of(self, other: "Program") -> bool:
        return self.rows is other.rows and self.terms == other.terms
