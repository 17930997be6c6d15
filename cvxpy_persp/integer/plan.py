"""Which relaxation bounds the nodes of a search, and its root."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from cvxpy_persp.continuous.routing import ContinuousRoute
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor, Names
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result
from cvxpy_persp.engines import selection
from cvxpy_persp.integer.lp.relaxation import CutRelaxation
from cvxpy_persp.integer.python_nodes import PythonRelaxation, safe_bound
from cvxpy_persp.integer.qp.hull.selection import (
    Analysis,
    Objection,
    SolvedRoot,
    takes_smooth_terms,
)
from cvxpy_persp.integer.qp.simplex import binary_squares
from cvxpy_persp.integer.qp.simplex.relaxation import SimplexRelaxation
from cvxpy_persp.integer.qp.simplex.surrogate import Surrogate
from cvxpy_persp.integer.relaxation import Relaxation
from cvxpy_persp.integer.root import Root, solve_continuous, solve_without
from cvxpy_persp.integer.structure import probing, report, separable, tightening
from cvxpy_persp.integer.structure.indicators import Indicators, find_indicators
from cvxpy_persp.presolve import lowering

_HULL_ENGINE = "newton"
_FEW_NODES, _NODES_PER_LEAF = 500, 4


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a worker needs to join a search. Its model may have epigraphs after the columns."""

    root: Root
    relaxation: Relaxation
    solved_by: str | None = None  # the engine of the nodes, where that is not the one asked for

    @property
    def coupling_rows(self) -> Ints:
        """Those that do more than tie a variable to its own binaries."""
        if self.solved_by == _HULL_ENGINE:
            return cast(SimplexRelaxation, self.relaxation).form.rows
        return np.flatnonzero(np.diff(self.root.model.polyhedron.matrix.csr.indptr) > 2)

    @property
    def most_nodes(self) -> float:
        """Past these, the hull is lost in the intervals of its risks: enumeration takes fewer."""
        if self.solved_by != _HULL_ENGINE or not self.relaxation.layout.intervals:
            return math.inf
        model = self.root.model
        widths = (model.polyhedron.hi - model.polyhedron.lo)[model.integer]
        return _FEW_NODES + _NODES_PER_LEAF * math.prod((widths + 1).tolist())

    @property
    def ranges(self) -> tuple[Floats, Floats, float]:
        """Of the risks with intervals: the largest, the largest of use, and a bound past that."""
        if not self.relaxation.layout.intervals:
            return np.zeros(0), np.zeros(0), np.inf
        form = cast(SimplexRelaxation, self.relaxation).form
        is_hull = self.solved_by == _HULL_ENGINE
        return form.largest_risks, *(form.useful_risks if is_hull else (form.largest_risks, np.inf))


class Planner:
    """Cuts and chords suit binaries in the risk. Other models get the hull, where it pays."""

    def __init__(
        self, model: Model, engine: str, options: Options, monitor: Monitor, may_hull: bool = True
    ) -> None:
        self._model, self._engine, self._options, self._monitor = model, engine, options, monitor
        self._analysis: Analysis | None = None
        is_free = options.branching == options.qp_solver == "auto" and options.algorithm == "exact"
        if is_free and may_hull and takes_smooth_terms(model):
            if model.costs.count or model.smooth or not (self._cuts or self._takes_chords):
                self._analysis = Analysis(model)
        self.form = self._analysis.form if self._analysis else None

    @cached_property
    def _hull(self) -> SolvedRoot | Objection | None:
        if (analysis := self._analysis) is None:
            return None
        return analysis.objection() or analysis.solve_root(
            self._engine, self._options, self._monitor
        )

    @cached_property
    def _lowered(self) -> Model:
        lowered = lowering.with_epigraphs(self._model).model
        return lowered.without_risks() if lowered.is_linear else lowered

    @cached_property
    def _cuts(self) -> str | None:
        model = self._lowered
        if model.smooth and SimplexRelaxation.describe(model, self._options):
            # Only cuts give a term that is switched off its perspective.
            if 2 * np.count_nonzero(probing.probe(model).switch >= 0) < model.bodies.size:
                return None
        return CutRelaxation.describe(model, self._options)

    @property
    def _takes_chords(self) -> bool:
        return SimplexRelaxation.takes_chords(self._lowered, self._options)

    def describe(self, names: Names) -> list[tuple[str, str]]:
        """Headings and their lines, for both `verbose` and `explain`."""
        form, hull = self.form, self._hull
        lines = [("rule", rule) for rule in report.rules(form, names)] if form else []
        if isinstance(hull, SolvedRoot):
            engine = f"{_HULL_ENGINE} (it prices the rows and the risks), inside branch and bound"
            return [("engine", engine), *lines, ("nodes", report.HULL)]
        is_asked = self._engine == self._options.qp_solver
        reason = "as asked" if is_asked else selection.for_tree(self._model, "auto").reason
        way = self._cuts or SimplexRelaxation.describe(self._lowered, self._options)
        lines.insert(0, ("engine", f"{self._engine} ({reason}), inside branch and bound"))
        lines.append(("nodes", way or PythonRelaxation.name))
        if hull:
            blamed = "" if hull.risk is None else f"{names.of_risk(hull.risk)} "
            lines.append(("no hull", blamed + hull.reason))
        return lines

    def plan(self) -> tuple[Plan | Result, object]:
        """A plan and what its first worker may keep, or a Result if there is no search."""
        monitor, hull = self._monitor, self._hull
        for heading, line in self.describe(monitor.names) if monitor.log else ():
            monitor.note(f"{'QP engine' if heading == 'engine' else heading.capitalize()}: {line}")
        if isinstance(hull, SolvedRoot):
            if hull.probe:
                self._note_gain(hull.probe.root.estimate, "each block's hull")
            return Plan(hull.root, hull.relaxation, _HULL_ENGINE), hull.probe
        root = Root.unsolved(self._lowered, self._engine, self._options)
        if root.model.smooth:
            return self._with_smooth_terms(root)
        if self._cuts and (cuts := CutRelaxation.with_own_root(root, self._cuts, monitor)):
            if not root.model.is_linear:
                self._note_gain(cuts[0].bound, "cuts")
            return Plan(*cuts), None
        plan, kept = _on_continuous_root(root, monitor)
        if isinstance(plan, Plan) and not plan.relaxation.is_compiled:
            name = None if self._cuts else CutRelaxation.describe(root.model, self._options, True)
            if name and (cuts := CutRelaxation.with_own_root(root, name, monitor)):
                plan = Plan(*cuts)
            if SimplexRelaxation.describe(root.model, root.options):
                way = plan.relaxation.name
                monitor.note(f"Nodes: {way}, since simplex did not finish the root")
        return plan, kept

    def _note_gain(self, bound: float, means: str) -> None:
        """Only a log needs the plain bound, so its solve is not counted."""
        monitor, model = self._monitor, self._model
        with contextlib.suppress(NumericalError):
            if monitor.log and (plain := ContinuousRoute().solve(model, monitor.quiet())).duals:
                plainly, strongly = (monitor.shown(model, own) for own in (plain.bound, bound))
                monitor.note(
                    f"Root: {plainly:.7g} with the integers relaxed, {strongly:.7g} with {means}"
                )

    def _with_smooth_terms(self, root: Root) -> tuple[Plan | Result, object]:
        """Their quadratic model and their first tangents are taken at a continuous solution."""
        monitor, model, solved = self._monitor, root.model, None
        has_qps = not self._cuts and SimplexRelaxation.describe(model, root.options)
        left_out = find_indicators(model) if has_qps else Indicators.none(model)
        with contextlib.suppress(NumericalError):
            solved = solve_without(root, left_out, monitor)[0]
            if solved.result.x is None or solved.result.duals is None:
                return replace(solved.result, x=None, engine=solved.solved_by), None
            root = replace(root, x=solved.point(model.n))
        if solved and has_qps:
            surrogate = Surrogate.at(model, root.x)
            own = replace(
                root, model=surrogate.model, options=replace(root.options, branching="auto")
            )
            plan, kept = _on_continuous_root(own, monitor, surrogate)
            if isinstance(plan, Plan) and isinstance(plan.relaxation, SimplexRelaxation):
                bound = safe_bound(separable.plain(model), solved, root.gap.least_size)
                return Plan(replace(root, bound=bound), plan.relaxation), kept
        if name := CutRelaxation.describe(model, root.options):
            if cuts := CutRelaxation.with_own_root(root, name, monitor):
                self._note_gain(cuts[0].bound, "cuts")
                return Plan(*cuts), None
        if solved is None and not np.isfinite(tightening.implied_bounds(model)).all():
            raise NumericalError("no engine solves the continuous relaxation")
        return Plan(root, PythonRelaxation(root, Indicators.none(model), 0.0)), None


def _on_continuous_root(
    root: Root, monitor: Monitor, surrogate: Surrogate | None = None
) -> tuple[Plan | Result, object]:
    with contextlib.suppress(NumericalError):
        unused = surrogate.holders if surrogate else ()
        root, solved, engine = solve_continuous(root, monitor, unused)
        form = separable.plain(root.model)
        if solved.result.x is None or solved.result.duals is None:
            return replace(solved.result, x=None, engine=solved.solved_by), None
        bound = safe_bound(form, solved, root.gap.least_size)
        root = replace(root, x=solved.point(root.model.n), bound=bound)
        if SimplexRelaxation.describe(root.model, root.options):
            if SimplexRelaxation.takes_chords(root.model, root.options) and not surrogate:
                form = binary_squares.separated(root.model, root.x, monitor) or form
            if relaxation := SimplexRelaxation.at_root(root, form, solved, engine, monitor):
                return Plan(root, replace(relaxation, surrogate=surrogate)), engine
        return Plan(
            root, PythonRelaxation(root, solved.indicators, solved.tau), solved.solved_by
        ), None
    # A big M can defeat the root. Its children, and at last the leaves, have fewer of them.
    return Plan(root, PythonRelaxation(root, Indicators.none(root.model), 0.0)), None
