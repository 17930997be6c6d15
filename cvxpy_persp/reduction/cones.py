"""Norms and squares. Each gets a column of its own, and a record of what that column stands for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Cone:
    """x[columns[k]] >= |the rows of body that k owns|^power. A norm has a single column."""

    columns: Ints
    owner: Ints
    body: Affine
    power: int
    source: Any  # the expression or constraint, for messages

    def values(self, x: Floats) -> Floats:
        squares = np.bincount(self.owner, self.body.at(x) ** 2, len(self.columns))
        return np.asarray(squares if self.power == 2 else np.sqrt(squares), dtype=float)

    def weighted_body(self, weights: Floats) -> Affine:
        """A map whose squared norm is the weighted sum of this record's squares."""
        if (weights == 1).all():
            return self.body
        if len(weights) == 1:
            return self.body.scaled(weights[0] ** 0.5)
        return self.body.scaled(np.sqrt(weights)[self.owner])
