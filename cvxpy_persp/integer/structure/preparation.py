"""What every integer model goes through first: tightening, and a shift of the origin.

The origin moves to variables that live far from it, such as whole shares of a large holding.
Otherwise the objective is a small difference of large numbers, and no bound resolves it.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core import compensated, debug, feasibility, tolerances
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.polyhedron import Polyhedron, RowMatrix
from cvxpy_persp.core.solution import Result
from cvxpy_persp.integer.structure import probing, tightening

_FAR = 10.0  # times a variable's range
_ROUNDING = 4 * tolerances.EPSILON
_SLIGHT = 1e-11  # of a row's range: every engine forgives that much


@dataclass(frozen=True, eq=False)
class Shifted:
    """Its model's x is the original's, less the origin, times the sign."""

    original: Model
    model: Model
    origin: Floats
    sign: Floats

    @classmethod
    def of(cls, model: Model, lo: Floats, hi: Floats) -> "Shifted":
        """The box must hold every solution. A binary's values become 0 and 1."""
        p, costs, nearest = model.polyhedron, model.costs, np.rint(np.clip(0.0, lo, hi))
        origin = np.where(np.abs(nearest) > _FAR * (hi - lo), nearest, 0.0)
        binaries = model.integer[(hi - lo)[model.integer] <= 1]
        origin[binaries] = lo[binaries]
        origin[model.is_term] = 0.0
        origin[binaries[(lo == 1)[binaries] & (hi == 1)[binaries]]] = 0.0  # it is merely on
        # One that is -1 or 0 is negated. A shift would add its big M to a side, and round that.
        is_negated = (origin == -1) & (model.risk.column_norms + model.body_norms == 0)
        is_negated[costs.column] = False
        origin[is_negated], sign = 0.0, np.where(is_negated, -1.0, 1.0)
        if not (origin.any() or is_negated.any()):
            return cls(model, model, origin, sign)
        moved = compensated.affine(p.matrix.csr, origin, np.zeros(len(p.row_lo)))
        noise = _noise_of_sides(model, origin, moved, np.minimum(hi - lo, model.typical_size))
        bounds = np.sort([sign * (p.lo - origin), sign * (p.hi - origin)], axis=0) + 0.0
        # What the shift leaves of zero has no size of its own to be judged by later.
        left = np.array([p.row_lo, p.row_hi]) - moved
        left[np.abs(left) <= _ROUNDING * (p.matrix.magnitudes @ np.abs(origin))] = 0.0
        sides, matrix = (left[0] - noise, left[1] + noise, *bounds), p.matrix
        if is_negated.any():
            matrix = RowMatrix((matrix.csr @ sp.diags_array(sign)).sorted_indices())
        risk = replace(model.risk, offset=model.risk.compensated_residual(origin))
        shifted = replace(
            model,
            c=sign * model.c,
            risks=replace(model.risks, map=risk),
            polyhedron=Polyhedron(matrix, *sides),
            costs=replace(costs, point=costs.point - origin[costs.column]),
            smooth=tuple(
                replace(terms, body=replace(terms.body, offset=terms.body.at(origin)))
                for terms in model.smooth
            ),
            offset=float(compensated.affine(model.c[None], origin, np.array([model.offset]))[0]),
        )
        return cls(model, shifted, origin, sign)

    def in_model(self, x: Floats) -> Floats:
        return self.sign * (x - self.origin)

    def undo(self, result: Result) -> Result:
        if self.model is self.original:
            return result
        p, x = self.original.polyhedron, result.x
        x = None if x is None else np.clip(self.sign * x + self.origin + 0.0, p.lo, p.hi)
        return replace(result, x=x, bound=result.bound + (self.model.offset - self.original.offset))


def _noise_of_sides(model: Model, origin: Floats, moved: Floats, ranges: Floats) -> Floats:
    """The sides were rounded at the size that they had, and must still meet where they met.

    Whole numbers are exact, and so is a big M times a binary. An equality stays one if it can.
    """
    p = model.polyhedron
    noise = _ROUNDING * (p.matrix.magnitudes @ (np.abs(origin) * (np.abs(origin) > 1)))
    is_slight = (p.row_lo == p.row_hi) & (noise <= _SLIGHT * (p.matrix.magnitudes @ ranges))
    is_whole = np.nan_to_num(p.row_hi - moved, posinf=0.5) % 1 == 0
    return np.where(is_slight | is_whole, 0.0, noise)


def prepare(model: Model) -> Shifted | None:
    """None if the model is infeasible."""
    if (model.polyhedron.row_lo > model.polyhedron.row_hi).any():
        return None  # presolve's verdict, through which a debug solution has been followed
    tight = tightening.tightened(model)
    if tight and tight.smooth:
        tight = tightening.tightened(probing.probe(tight).model)
    if tight is None:
        _follow_debug_solution(None)
        return None
    shifted = Shifted.of(tight, *tightening.implied_bounds(tight))
    _follow_debug_solution(shifted)
    return shifted


def _follow_debug_solution(shifted: Shifted | None) -> None:
    if (watch := debug.current()) is None or watch.in_model is None:
        return
    if shifted is None:
        watch.blame("tightening")
        return
    model = shifted.original
    x, (lo, hi) = model.completed(watch.in_model), tightening.implied_bounds(model)
    watch.in_model = shifted.in_model(watch.in_model)
    size = max(model.typical_size, debug.TOLERANCE**0.5 * np.nanmax(np.abs(x), initial=0.0))
    noise = debug.TOLERANCE * (np.abs(x) + size)
    is_outside = (np.maximum(lo - x, x - hi) > noise).any()
    if is_outside or feasibility.polyhedron_residual(model, x, 0.01) > debug.TOLERANCE:
        watch.blame("tightening")
