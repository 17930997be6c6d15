"""A first point from the model without its awkward terms, before a root that would take long.

A term such as a largest holding, a Huber cost or an odd power brings auxiliary variables, with a
short row or a small cone for each name. Without them the hull applies. If the term is a cost, the
point that results is feasible, and if it is a limit, the same integers often admit one.
"""

from dataclasses import replace

import numpy as np

from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Flags, Floats
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.options import Options
from cvxpy_persp.integer.fix_and_solve import with_fixed
from cvxpy_persp.integer.heuristics.protocol import SubSearch
from cvxpy_persp.integer.search.tree import WORK_PER_SECOND
from cvxpy_persp.integer.structure.blocks import MOST_COLUMNS, NO_BLOCK
from cvxpy_persp.integer.structure.separable import Separable
from cvxpy_persp.presolve.from_model import as_program

_MANY = 100  # short rows, and blocks with integers
_WORK = WORK_PER_SECOND // 10


def first_point(
    form: Separable, options: Options, monitor: Monitor, search: SubSearch
) -> Floats | None:
    """Only its integers count. None if there are no such terms, or no point without them."""
    model, is_auxiliary = form.model, _auxiliary_columns(form)
    if is_auxiliary is None:
        return None
    p, columns = model.polyhedron, np.flatnonzero(is_auxiliary)
    program = as_program(_without(model, is_auxiliary))
    rest, own = with_fixed(program, columns, np.clip(0.0, p.lo, p.hi)), monitor.quiet()
    if not len(rest.model.integer):
        return None
    own.work_limit = _WORK
    with debug.suspended():
        found = search(
            rest.model, "simplex", replace(options, node_limit=np.inf, threads=1), own, None
        )
    if own.stopped and not monitor.must_stop:
        raise KeyboardInterrupt  # it was meant for the whole search
    return None if found.x is None else rest.point(found.x)[: model.n]


def _auxiliary_columns(form: Separable) -> Flags | None:
    """The continuous columns that short rows tie to the blocks with integers, from outside."""
    model, matrix, blocks = form.model, form.model.polyhedron.matrix, form.blocks
    discrete = np.unique(blocks.of_column[model.integer])
    is_outside = ~np.isin(blocks.of_column, discrete)
    is_short = (blocks.of_row == NO_BLOCK) & (np.diff(matrix.csr.indptr) <= MOST_COLUMNS)
    has_integer = matrix.magnitudes @ np.bincount(model.integer, minlength=model.n) > 0
    is_awkward = is_short & ~has_integer & (matrix.magnitudes @ is_outside > 0)
    if min(len(discrete), int(is_awkward.sum())) < _MANY:
        return None
    return np.asarray(is_outside & (matrix.transposed_magnitudes @ is_awkward > 0))


def _without(model: Model, is_auxiliary: Flags) -> Model:
    """Every row and risk that has such a column is void."""
    p, risks = model.polyhedron, model.risks
    is_void = risks.sums(model.risk.squared.linear(is_auxiliary.astype(float))) > 0
    is_void |= (risks.epigraph >= 0) & is_auxiliary[risks.epigraph]
    is_free = p.matrix.magnitudes @ is_auxiliary > 0
    row_lo, row_hi = np.where(is_free, -np.inf, p.row_lo), np.where(is_free, np.inf, p.row_hi)
    sigma, epigraph = np.where(is_void, np.inf, risks.sigma), np.where(is_void, -1, risks.epigraph)
    omega, gamma = risks.omega * ~is_void, risks.gamma * ~is_void
    risks = replace(risks, omega=omega, gamma=gamma, sigma=sigma, epigraph=epigraph)
    return replace(model, polyhedron=replace(p, row_lo=row_lo, row_hi=row_hi), risks=risks)
