"""Terms whose expansion may not say how the solution moves. If it does not, that is an error."""

import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.arrays import Floats, Ints, peak
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.tolerances import ON_FACE
from cvxpy_persp.sensitivity import expansion, singular
from cvxpy_persp.sensitivity.conditions import ZERO, Conditions

_STEEP = "a term is infinitely steep at this solution"


def terms_of(s: Conditions) -> Ints:
    return s.irregular[: expansion.list_irregular(s, s.irregular)]


def check_point(s: Conditions) -> None:
    """A root has an infinite slope at zero. Flat powers are harmless if the rest holds them."""
    terms = terms_of(s)
    if ((s.function[terms] == smooth.ROOT) & (s.price[terms] > 0)).any():
        raise NumericalError(_STEEP)
    if len(lines := s.body_start[terms[s.function[terms] == smooth.POWER]]):
        s.right[:], rng = 0.0, np.random.default_rng(0)
        for line in lines[s.peak[lines] > 0]:
            at = slice(*s.matrix.start[line : line + 2])
            columns, share = s.matrix.index[at], rng.uniform(1, 2) / s.peak[line]
            np.add.at(s.right, columns, share * s.matrix.value[at] * s.unit[columns])
        if singular.solve(s, 0.0) is not None:
            raise NumericalError("a power above two has no curvature at this solution")


def check_change(s: Conditions, null: Floats | None) -> None:
    """Nothing may pull an argument off the end of its domain, or price a logarithm there."""
    terms = terms_of(s)
    terms = terms[s.function[terms] != smooth.POWER]
    if null is not None and peak(null[s.n + 1 + s.body_start[terms]]) > ON_FACE:
        raise NumericalError(_STEEP)
    is_open = np.isin(s.function[terms], (smooth.LOG, smooth.INVERSE))
    if peak(s.solution[s.size - s.terms + terms[is_open]]) > ZERO * peak(s.right):
        raise NumericalError("a logarithm with no weight is at zero. Make the weight positive")
