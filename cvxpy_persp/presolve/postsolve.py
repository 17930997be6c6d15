"""The postsolve stack: each record undoes one step, for the point and for the multipliers.

Every line has a multiplier, that of the objective being 1. At each step, the lines' gradients
times their multipliers add up to a reduced cost for each column: zero for a variable between its
bounds, and the price of a term.
"""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.program import Terms


@dataclass(frozen=True, eq=False)
class PrimalDual:
    x: Floats
    y: Floats
    cost_change: Floats  # since the records were made

    def reduced_costs(self, lines: Affine) -> Floats:
        return lines.adjoint(self.y, len(self.x)) + self.cost_change


class Record:
    def restore_point(self, x: Floats) -> None:
        """Fill in the columns that the step removed."""

    def restore_multipliers(self, point: PrimalDual) -> None:
        """Make y, which suits the lines after the step, suit those before it."""


@dataclass(frozen=True, eq=False)
class Pivots(Record):
    """Rows that defined a column each. Their multipliers leave it with no reduced cost."""

    lines: Affine
    rows: Ints
    columns: Ints
    values: Floats

    def restore_multipliers(self, point: PrimalDual) -> None:
        point.y[self.rows] -= point.reduced_costs(self.lines)[self.columns] / self.values


@dataclass(frozen=True, eq=False)
class Combination(Record):
    """Each source line was added, times its weight, into a new target line."""

    sources: Ints
    targets: Ints
    weights: Floats

    def restore_multipliers(self, point: PrimalDual) -> None:
        np.add.at(point.y, self.sources, self.weights * point.y[self.targets])


@dataclass(frozen=True, eq=False)
class Evaluation(Record):
    """Columns that were removed, and that take the values of their terms or definitions."""

    terms: Terms

    def restore_point(self, x: Floats) -> None:
        x[self.terms.columns] = self.terms.values(x)


@dataclass(frozen=True, eq=False)
class Gradients(Record):
    """Terms that became constants. Their bodies' multipliers are price times gradient."""

    lines: Affine
    terms: Terms
    body_lines: Ints

    def restore_multipliers(self, point: PrimalDual) -> None:
        terms = self.terms
        gradient = terms.gradient(terms.body.at(point.x))
        prices = point.reduced_costs(self.lines)[terms.columns]
        point.y[self.body_lines] = prices[terms.owner] * gradient
