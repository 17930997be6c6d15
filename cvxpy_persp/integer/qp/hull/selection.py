"""Whether the hull pays for itself on a model, and the diagonal that bounds its root best."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.integer.heuristics import diving
from cvxpy_persp.integer.probe import Probe
from cvxpy_persp.integer.qp.hull.relaxation import HullNodes, HullRelaxation, is_weight_free
from cvxpy_persp.integer.qp.simplex import binary_squares
from cvxpy_persp.integer.root import Root
from cvxpy_persp.integer.search.tree import WORK_PER_SECOND
from cvxpy_persp.integer.structure import holdings, rotated_cones, separable
from cvxpy_persp.integer.structure.diagonal import Spare
from cvxpy_persp.integer.structure.local import NONE
from cvxpy_persp.integer.structure.separable import Separable
from cvxpy_persp.integer.structure.split_risks import SplitRisks

_ACTIVE_SHARE = 0.25  # of the inequalities, as a guess
# The long rows that bind may number this many, and at most this share of the discrete blocks and a
# few. With more, it is the rows and not the blocks that make the integers fractional.
_MOST_ACTIVE, _ACTIVE_PER_BLOCK, _FEW_ACTIVE = 300, 0.5, 20
# At the root, the rows that do bind may leave this many blocks fractional, or this share of them.
# With more the node is nearly an LP, and a Newton step costs as much as a hundred pivots.
_FEW_FRACTIONAL, _MOST_FRACTIONAL = 16, 0.6
_MOST_FACTORS, _MOST_ENTRIES = 2000, 2e7
_MOST_INTERVALS = 3  # each multiplies the tree
_WIDEST_INTERVAL = 1e7  # times a typical risk
# Of the variance of whole numbers that no binary switches: with less on the diagonal, their hull
# gains less than it costs.
_LEAST_DIAGONAL = 0.02
_VANISHED = 1e-7  # times a typical risk
_NARROW_GAP = 0.01  # the tree closes it sooner than a better diagonal is found
_LEAST_GAIN = 0.04  # of that gap; the continuous relaxation's nodes are several times as quick
_LEAST_WORTH = 0.005  # without some diagonal, any column would become a contender


class Objection(NamedTuple):
    """Why the hull is not used, and the risk that is to blame if there is one."""

    reason: str
    risk: int | None = None


class SolvedRoot(NamedTuple):
    root: Root
    relaxation: HullRelaxation
    probe: Probe | None  # None if the root is infeasible


def takes_smooth_terms(model: Model) -> bool:
    """Whether each belongs to one block: it is of one variable, and inside no other term."""
    if (own := model.smooth_costs) is None:
        return False
    return not (model.is_term[own.column].any() or model.risk.column_norms[own.holder].any())


class Analysis:
    """A model's blocks, with a diagonal from each dense risk that has one to spare."""

    def __init__(self, model: Model) -> None:
        model, self._counted = holdings.with_total(model)
        self.model, self._written = model, SplitRisks.of(model.risks)
        count = model.risks.count if model.risks.count <= 2 * _MOST_INTERVALS else 0
        self._spares = [own for k in range(count) if (own := Spare.of(self._written, k))]
        risks = self._written
        for spare in self._spares:
            risks = spare.uniform(risks)
        self.form = separable.separated(model, risks)

    def objection(self) -> Objection | None:
        """As far as the model's shape tells."""
        form, model, risks = self.form, self.model, self.model.risks
        if form is None:
            return Objection("some block has too many pieces, or two curves on one piece")
        if _has_open_ray(form):
            return Objection("a variable has no bounds, and no square to hold it")
        p, has_power = model.polyhedron, not model.costs.is_kink.all()
        active = np.where(p.row_lo == p.row_hi, 1.0, _ACTIVE_SHARE)[form.rows].sum()
        limit = math.inf if has_power else _FEW_ACTIVE + _ACTIVE_PER_BLOCK * _discrete_blocks(form)
        if active > min(_MOST_ACTIVE, limit):
            return _tied_by_rows(form)
        depth = len(form.factors.offset)
        if depth > _MOST_FACTORS or depth * np.count_nonzero(form.is_priced) > _MOST_ENTRIES:
            return Objection("has too many rows", int(np.bincount(form.factors.owner).argmax()))
        is_free, largest = is_weight_free(form), form.largest_risks
        norms = np.flatnonzero((risks.omega > 0) | ((risks.epigraph >= 0) & (risks.power == 1)))
        # A hidden diagonal is small, and repays only one interval, in the objective.
        most = int(not risks.has_epigraphs) if self._spares and self._is_plain else _MOST_INTERVALS
        if len(norms) > most and not has_power:
            return Objection("is one norm too many to keep an interval of", int(norms[most]))
        if len(norms) and len(rotated := rotated_cones.find(model).risks):
            return Objection("is a rotated cone, which a chord cannot follow", int(rotated[0]))
        is_wide = (form.useful_risks[0] > _WIDEST_INTERVAL * form.typical_risks) & (
            (largest < risks.sigma) | (largest > 1e50)
        )
        if (is_endless := is_free & (is_wide | (largest == 0))).any():
            return Objection("has no useful range from the bounds", int(is_endless.argmax()))
        if not (has_power or model.smooth or self._gains(form)):
            is_any = np.isin(form.blocks.of_column[model.integer], form.blocks.of_square).any()
            return Objection(
                "the integers have too little of a risk's diagonal to gain from it"
                if is_any
                else "no risk has a diagonal on the integers or on what they switch"
            )
        return None

    @property
    def _is_plain(self) -> bool:
        """Whether the continuous relaxation is hardly larger than the hull."""
        return not (self.model.costs.count or self.model.smooth or self._has_large_blocks)

    @property
    def _has_large_blocks(self) -> bool:
        """Whether some block has more than one binary and its variable."""
        assert self.form is not None
        blocks = self.form.blocks
        sizes = np.bincount(blocks.of_column[blocks.of_column >= 0], minlength=blocks.count)
        return bool((sizes[blocks.of_column[self.model.integer]] > 2).any())

    def _gains(self, form: Separable) -> bool:
        """Whether the hull is stronger than the continuous relaxation, or far smaller."""
        model, blocks, pieces = self.model, form.blocks, form.pieces
        if self._has_large_blocks:
            return True
        integers = np.bincount(blocks.of_column[model.integer], minlength=blocks.count)
        has_square = np.isin(np.arange(blocks.count), blocks.of_square)
        is_weight = (pieces.feature >= form.first_weight) & (pieces.feature < form.first_column)
        squares = pieces.coefficients.reshape(-1, 4)[is_weight]
        piece = np.repeat(np.arange(len(pieces.lo)), np.diff(pieces.first_use))[is_weight]
        on_grid = np.isin(pieces.lead[piece], model.integer)
        variance = float(np.square(model.risk.column_norms[model.integer]).sum())
        sizes = np.bincount(blocks.of_column + 1)[1:]
        has_partner = (sizes > 1) | binary_squares.are_large(model)
        of_binaries = (integers > 0) & has_square & has_partner & (np.diff(pieces.first) > 1)
        return bool(2 * squares[on_grid, 2].sum() > _LEAST_DIAGONAL * variance or of_binaries.any())

    def solve_root(self, engine: str, options: Options, monitor: Monitor) -> SolvedRoot | Objection:
        assert self.form is not None
        root = replace(Root.unsolved(self.model, engine, options), counted=self._counted)
        relaxation, probe = _solve(root, self.form, monitor)
        if not probe.has_root:
            is_empty = probe.bound == math.inf == self.form.useful_risks[1]
            return (
                SolvedRoot(root, relaxation, None)
                if is_empty
                else Objection("its root is too hard")
            )
        if self.model.costs.is_kink.all() and _is_nearly_an_lp(self.form, probe):
            return _tied_by_rows(self.form)
        has_vanished = relaxation.risks < _VANISHED * self.form.typical_risks
        if self._is_plain and (has_vanished := has_vanished & (self.model.risks.omega > 0)).any():
            return Objection("is zero at the root", int(has_vanished.argmax()))
        spares = [spare for spare in self._spares if spare.is_worth_optimising]
        if spares and (gap := _rounding_gap(probe, root)) > _NARROW_GAP:
            risks, worth = self._written, _worth(relaxation.form, probe)
            for spare in self._spares:
                is_best = spare in spares
                risks = spare.weighted(risks, worth, monitor) if is_best else spare.uniform(risks)
            if form := separable.separated(self.model, risks):
                second = _solve(root, form, monitor)
                if second[1].has_root and second[1].root.estimate > probe.root.estimate:
                    relaxation, probe = second
            if self._is_plain and _gain(relaxation.form, probe) < _LEAST_GAIN * gap < math.inf:
                return Objection("has too little diagonal to close the gap", spares[0].risk)
        return SolvedRoot(replace(root, x=probe.root.x, bound=probe.bound), relaxation, probe)


def _discrete_blocks(form: Separable) -> int:
    return len(np.unique(form.blocks.of_column[form.model.integer]))


def _has_open_ray(form: Separable) -> bool:
    """Along one, a change of price by rounding sends an integer or a smooth term anywhere."""
    pieces = form.pieces
    piece, c = np.repeat(np.arange(len(pieces.lo)), np.diff(pieces.first_use)), pieces.coefficients
    is_smooth, (square, curve) = pieces.term != NONE, c.reshape(-1, 4).T[2:] != 0
    is_ray = (np.isin(pieces.lead, form.model.integer) | is_smooth) & np.isinf(
        pieces.hi - pieces.lo
    )
    is_ray[piece[square | (curve & ~is_smooth[piece])]] = False
    return bool(is_ray.any())


def _tied_by_rows(form: Separable) -> Objection:
    return Objection(f"{len(form.rows):,} rows tie its {form.blocks.count:,} blocks together")


def _is_nearly_an_lp(form: Separable, probe: Probe) -> bool:
    assert isinstance(probe.solver, HullNodes)
    binding = np.count_nonzero(probe.solver.hull.lagrangian.y)
    most = max(_FEW_FRACTIONAL, _MOST_FRACTIONAL * _discrete_blocks(form))
    return min(int(binding), len(probe.root.fractional)) > most


def _solve(root: Root, form: Separable, monitor: Monitor) -> tuple[HullRelaxation, Probe]:
    form = replace(form, factors=form.factors.all_dense())
    cold = HullRelaxation.cold(form, root.gap.least_size)
    cold = cold if root.counted is None else replace(cold, total=root.model.n - 1)
    probe = Probe(root, cold, monitor)
    probe.solve_root()
    count = probe.tree.counters
    monitor.qps, monitor.pivots = monitor.qps + count.qps, monitor.pivots + count.pivots
    assert isinstance(probe.solver, HullNodes)
    return cold.warmed(probe.solver, probe.root.warm, probe.root.tau), probe


def _rounding_gap(probe: Probe, root: Root) -> float:
    """How much worse a dive's point is than the root, as a share of the objective."""
    bound = probe.root.estimate
    if not len(probe.root.fractional):
        return 0.0
    leaf = diving.dive(probe, root.model, math.inf, WORK_PER_SECOND // 50)
    return (leaf.estimate - bound) / (abs(bound) or math.ulp(1.0)) if leaf else math.inf


def _gain(form: Separable, probe: Probe) -> float:
    """What the hull adds to the root's weighted risks, as a share of the objective."""
    assert isinstance(probe.solver, HullNodes)
    probe.solve(probe.root, probe.root.lo, probe.root.hi, math.inf)
    h, g = probe.solver.hull, probe.solver.hull.lagrangian
    plain = form.model.risks.values(h.use[form.first_column :])
    return float(g.w @ (g.s**2 - plain**2)) / (2 * abs(probe.root.estimate) or math.ulp(1.0))


def _worth(form: Separable, probe: Probe) -> Floats:
    """Of a unit of diagonal in each column. It is high for those near to changing state."""
    assert isinstance(probe.solver, HullNodes)
    probe.solve(probe.root, probe.root.lo, probe.root.hi, math.inf)
    rank = probe.solver.ranks()
    support = int(np.count_nonzero(probe.solver.hull.use[form.first_column :]))
    worth = _LEAST_WORTH + 1 / (1 + (rank / max(support, 1)) ** 4)
    return np.asarray(worth / np.maximum(form.model.risk.column_norms, 1e-100) ** 2)
