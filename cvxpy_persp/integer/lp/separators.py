"""The separators behind one call.

A separator is a record of one kind of constraint, with `cuts` and `entries`, the most that a round
can add, and a kernel `separate(record, pool, x)`, which writes its cuts with `put` and `commit`.
"""

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.integer.lp import benders, perspective, polymatroid, tangents
from cvxpy_persp.integer.lp.benders import BendersSeparator
from cvxpy_persp.integer.lp.formulation import Formulation
from cvxpy_persp.integer.lp.perspective import PerspectiveSeparator
from cvxpy_persp.integer.lp.polymatroid import PolymatroidSeparator
from cvxpy_persp.integer.lp.pool import CutPool
from cvxpy_persp.integer.lp.tangents import TangentSeparator


class Separators(Record):
    cuts: int
    entries: int
    polymatroid: PolymatroidSeparator
    perspective: PerspectiveSeparator
    benders: BendersSeparator
    tangents: TangentSeparator

    def __init__(self, formulation: Formulation) -> None:
        super().__init__()
        self.polymatroid = PolymatroidSeparator(formulation.roots)
        self.perspective = PerspectiveSeparator(formulation.squares)
        self.benders = BendersSeparator(formulation.allocations)
        self.tangents = TangentSeparator(formulation.curves)
        for separator in (self.polymatroid, self.perspective, self.benders, self.tangents):
            self.cuts += separator.cuts
            self.entries += separator.entries


@kernel
def separate(s: Separators, p: CutPool, x: Floats) -> int:
    """Add the cuts that x violates to the pool, and count them."""
    before = p.count
    polymatroid.separate(s.polymatroid, p, x)
    perspective.separate(s.perspective, p, x)
    benders.separate(s.benders, p, x)
    tangents.separate(s.tangents, p, x)
    return p.count - before
