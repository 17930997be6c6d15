"""A perspective s f(r / s) whose r or s is zero is itself zero. Only its domain is left.

As a term it would have no interior. Entropy grows too fast for any r > 0 to go with s = 0. So does
the exponential, which takes any r < 0, and at r = 0 is no zero but s.
"""

from dataclasses import dataclass

import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import Ints
from cvxpy_persp.core.program import PERSPECTIVE, Terms
from cvxpy_persp.presolve.postsolve import Gradients, PrimalDual, Record
from cvxpy_persp.presolve.workspace import AT_MOST, Workspace


@dataclass(frozen=True, eq=False)
class Divisors(Record):
    """At s = 0, the multiplier of s is at most -(p f)*(u),  where u is that of r."""

    lines: Affine
    terms: Terms
    body_lines: Ints

    def restore_multipliers(self, point: PrimalDual) -> None:
        r, s = np.split(self.body_lines, 2)
        prices = point.reduced_costs(self.lines)[self.terms.columns]
        point.y[s] = np.fmin(point.y[s], -self.terms.conjugates(point.y[r], prices))


def apply(work: Workspace) -> bool:
    if work.kind.max(initial=0) < PERSPECTIVE:
        return False
    is_flat, has_changed = np.zeros(work.n + 1, bool), False
    is_flat[work.owner[(work.counts == 0) & (work.lines.offset == 0)]] = True
    for columns in work.groups(is_flat[:-1] & (work.kind == PERSPECTIVE)):
        terms, lines = work.terms(columns)
        if terms.function == smooth.EXP:
            s = lines[len(columns) :]
            if not len(columns := columns[(work.counts[s] == 0) & (work.lines.offset[s] == 0)]):
                continue
            terms, lines = work.terms(columns)
        has_changed = True
        r = lines[: len(columns)]
        has_no_r = (work.counts[r] == 0) & (work.lines.offset[r] == 0)
        work.stack.append(Divisors(work.lines, terms, lines))
        if terms.needs_positive:
            work.copy_lines(lines, -np.ones(len(lines)), AT_MOST)
        if terms.function >= smooth.ENTROPY:
            work.copy_lines(r, np.ones(len(r)), AT_MOST)
        if has_no_r.any():
            work.stack.append(Gradients(work.lines, *work.terms(columns[has_no_r])))
        work.substitute(columns, Affine.constant(np.zeros(len(columns))), lines)
    return has_changed
