"""Which relaxation bounds the nodes of a search, and its root."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import Monitor, Names
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result
from cvxpy_persp.engines.protocol import Engine
from cvxpy_persp.integer.lp.relaxation import OuterApproximation
from cvxpy_persp.integer.python_nodes import PythonRelaxation, safe_bound
from cvxpy_persp.integer.qp.hull.selection import Analysis
from cvxpy_persp.integer.qp.simplex import binary_squares
from cvxpy_persp.integer.qp.simplex.relaxation import SimplexRelaxation
from cvxpy_persp.integer.relaxation import Relaxation
from cvxpy_persp.integer.root import Root, solve_continuous
from cvxpy_persp.integer.structure import report, separable, tightening
from cvxpy_persp.integer.structure.indicators import Indicators
from cvxpy_persp.presolve import lowering


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a worker needs to join a search. Its model may have epigraphs after the columns."""

    root: Root
    relaxation: Relaxation
    solved_by: str | None = None  # the engine of the nodes, where that is not the one asked for

    @property
    def largest_risks(self) -> Floats:
        """Of those that nodes keep an interval of."""
        model, count = self.root.model, self.relaxation.layout.intervals
        return (
            tightening.largest_risks(model, *tightening.implied_bounds(model))[:count]
            if count
            else np.zeros(0)
        )


class Planner:
    """What `verbose` and `explain` say is decided here, from the model alone."""

    def __init__(self, model: Model, options: Options) -> None:
        self._model, self._options = model, options
        self._lowered = lowering.with_epigraphs(model).model
        if self._lowered.is_linear:
            self._lowered = self._lowered.without_risks()
        is_free = options.branching == options.qp_solver == "auto" and options.algorithm == "exact"
        has_power = not model.costs.is_kink.all()
        self._cuts = None if has_power else OuterApproximation.describe(self._lowered, options)
        takes_chords = SimplexRelaxation.takes_chords(self._lowered, options)
        is_open = is_free and not self._cuts and (has_power or not takes_chords)
        self._analysis = Analysis(model) if is_open else None
        self._objection = self._analysis.objection() if self._analysis else None
        if has_power and (self._objection or not is_free):
            self._cuts = OuterApproximation.describe(self._lowered, options)

    def describe(self, names: Names) -> list[tuple[str, str]]:
        """Headings and their lines."""
        analysis, lines = self._analysis, []
        if analysis and analysis.form:
            lines += [("rules", rule) for rule in report.rules(analysis.form, names)]
        if analysis and self._objection is None:
            return [*lines, ("nodes", report.HULL)]
        way = self._cuts or SimplexRelaxation.describe(self._lowered, self._options)
        lines.append(("nodes", way or PythonRelaxation.name))
        if self._objection:
            reason, risk = self._objection
            blamed = "" if risk is None else f"{names.of_risk(risk)} "
            lines.append(("no hull", blamed + reason))
        return lines

    def plan(self, engine_name: str, monitor: Monitor) -> tuple[Plan | Result, Engine | None]:
        """A plan and the engine that its first worker may keep, or a Result if there is no search."""
        for heading, line in self.describe(monitor.names) if monitor.log else ():
            monitor.note(f"{heading.capitalize()}: {line}")
        if self._analysis and self._objection is None:
            root = Root.unsolved(self._model, engine_name, self._options)
            if hull := self._analysis.solve_root(root, monitor):
                return Plan(*hull, solved_by="newton"), None
            monitor.note("Nodes: the continuous relaxation, because the hull's root was not solved")
        root = Root.unsolved(self._lowered, engine_name, self._options)
        if self._cuts and (cuts := OuterApproximation.with_own_root(root, self._cuts, monitor)):
            return Plan(*cuts), None
        return _on_continuous_root(root, monitor)


def _on_continuous_root(root: Root, monitor: Monitor) -> tuple[Plan | Result, Engine | None]:
    form = separable.plain(root.model)
    with contextlib.suppress(NumericalError):
        solved, engine = solve_continuous(root, monitor)
        if solved.result.x is None or solved.result.duals is None:
            return replace(solved.result, x=None, engine=solved.solved_by), None
        bound = safe_bound(form, solved, root.gap.least_size)
        root = replace(root, x=solved.point(root.model.n), bound=bound)
        if SimplexRelaxation.describe(root.model, root.options):
            if SimplexRelaxation.takes_chords(root.model, root.options):
                form = binary_squares.separated(root.model, root.x, monitor) or form
            if relaxation := SimplexRelaxation.at_root(root, form, solved, engine, monitor):
                return Plan(root, relaxation), engine
            monitor.note(f"Nodes: {PythonRelaxation.name}, since simplex did not finish the root")
        return Plan(
            root, PythonRelaxation(root, solved.indicators, solved.tau), solved.solved_by
        ), None
    # A big M can defeat the root. Its children, and at last the leaves, have fewer of them.
    return Plan(root, PythonRelaxation(root, Indicators.none(root.model), 0.0)), None
