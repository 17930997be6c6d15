"""What the user calls the columns, rows and risks of a presolved model."""

import bisect
from functools import cached_property
from typing import Any

import numpy as np

from cvxpy_persp.core.arrays import Ints
from cvxpy_persp.core.monitor import Names
from cvxpy_persp.presolve.postsolve import Combination
from cvxpy_persp.presolve.presolver import Presolved
from cvxpy_persp.reduction.program_reader import ProgramReader
from cvxpy_persp.reduction.quoting import quote


class UserNames(Names):
    def __init__(self, reader: ProgramReader, presolved: Presolved) -> None:
        self._reader, self._presolved = reader, presolved
        self._quotes: dict[int, str] = {}

    def renewed(self, presolved: Presolved) -> Names:
        return UserNames(self._reader, presolved)

    def of_column(self, column: int) -> str | None:
        kept = self._presolved.kept
        variable = self._variables.get(kept[column]) if column < len(kept) else None
        return None if variable is None else self._quoted(variable)

    def of_row(self, row: int) -> str | None:
        lines = self._presolved.compaction.rows
        return self._of_line(lines[row]) if row < len(lines) else None

    def of_risk(self, risk: int) -> str:
        limits, sources = self._presolved.compaction.uses.limits, self._presolved.sources()
        for line in limits.rows[limits.risk == risk]:
            if name := self._of_line(line):
                return name
        model = self._presolved.model
        if risk < model.risks.count and (epigraph := model.risks.epigraph[risk]) >= 0:
            rows = model.polyhedron.matrix.entry_rows[
                model.polyhedron.matrix.csr.indices == epigraph
            ]
            if len(rows) == 1 and (name := self.of_row(rows[0])):
                return name
        is_known = risk < len(sources) and sources[risk] is not None
        return self._quoted(sources[risk]) if is_known else super().of_risk(risk)

    @cached_property
    def _variables(self) -> dict[int, Any]:
        owned = self._reader.walker.columns.of_variable.values()
        return {j: variable for variable, own in owned for j in own.tolist()}

    @cached_property
    def _origins(self) -> Ints:
        """For a line that presolve has made, the first that went into it."""
        work = self._presolved.compaction.work
        origins = np.arange(work.lines.size)
        for record in work.stack:
            if isinstance(record, Combination):
                origins[record.targets[::-1]] = origins[record.sources[::-1]]
        return origins

    def _of_line(self, line: int) -> str | None:
        """Presolve's first line is the objective, and the program's rows follow."""
        at = bisect.bisect_right(self._reader.first_rows, self._origins[line] - 1) - 1
        constraints = self._reader.constraints
        return self._quoted(constraints[at]) if 0 <= at < len(constraints) else None

    def _quoted(self, node: Any) -> str:
        if id(node) not in self._quotes:
            self._quotes[id(node)] = quote(node)
        return self._quotes[id(node)]
