"""A Model in the cone form, and what an engine's point on that form says about the Model."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxpy_persp.core import certificates
from cvxpy_persp.core.arrays import Flags, Floats, Ints
from cvxpy_persp.core.column_costs import NO_COSTS
from cvxpy_persp.core.flat import Flat
from cvxpy_persp.core.groups import sums
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.model_as_program import as_duals, as_program
from cvxpy_persp.core.solution import Duals, Result, Status
from cvxpy_persp.core.symbolic import Symbolic
from cvxpy_persp.engines.lowering import Lowered


class ModelForm:
    """An answer is x by the form's columns, and the forces of `Lowered.forces`."""

    def __init__(self, model: Model) -> None:
        risks, is_open = model.risks, model.risks.sigma > 0
        risks = replace(risks, omega=risks.omega * is_open, gamma=risks.gamma * is_open)
        self.model, self._lowered = model, replace(model, risks=risks)
        self._merged = _is_only_a_head(model)
        program = as_program(self._lowered, self._merged)
        self.cones = Lowered(Flat(Symbolic.of(program)), np.ones(1))

    def natural_units(self) -> Floats:
        """Of the form's columns."""
        model, place = self.model, self.cones.place[: self.model.n]
        size = np.max(model.risks.magnitudes(model.natural_units)) or 1.0
        units = np.full(self.cones.n + 1, size)
        units[place] = model.natural_units
        return units[:-1]

    @cached_property
    def _forces(self) -> tuple[Ints, Ints, Floats]:
        return self.cones.forces()

    def _read(self, x: Floats, forces: Floats, has_objective: bool) -> tuple[Floats, Duals]:
        model, cones, flat = self.model, self.cones, self.cones.flat
        x, (line, force, weight) = np.append(x, 0.0)[cones.place[: flat.n]], self._forces
        y, folded = sums(line, weight * forces[force], flat.lines.size), flat.body[cones.is_folded]
        if has_objective:
            prices = cones.folded_prices.at(cones.monomials, len(folded))
            y[folded] = 2 * prices * cones.coefficient[folded] * x[cones.single[folded]]
        duals = as_duals(self._lowered, y[1:], 1.0, self._merged)
        y = certificates.usable_multipliers(model.polyhedron, duals.y)
        if model.risks.has_epigraphs:
            prices = certificates.epigraph_multipliers(model, duals.u, y, duals.v)
            duals = replace(duals, epigraph=prices)
        return x[: model.n], replace(duals, y=y)

    def result(self, x: Floats, forces: Floats) -> Result:
        model, p, risks = self.model, self.model.polyhedron, self.model.risks
        x, duals = self._read(x, forces, True)
        x = np.clip(x, p.lo, p.hi)
        if model.smooth or self._merged.any():
            is_kept = np.isin(np.arange(model.n), risks.epigraph[~self._merged])
            x = np.where(is_kept & (not model.smooth), x, model.completed(x))
        return Result(Status.OPTIMAL, x, duals)

    def verdict(self, x: Floats, forces: Floats) -> Status | None:
        """What diverging iterates prove. After UNBOUNDED, a feasible point is still to be found."""
        model, risks = replace(self.model, costs=NO_COSTS), self.model.risks
        ray, duals = self._read(x, forces, False)
        if np.isfinite(forces).all() and forces.any():
            if certificates.proves_infeasible(model, duals.y):
                return Status.INFEASIBLE
            is_curved = risks.has_limits or model.smooth
            if is_curved and certificates.proves_infeasible(model, duals.y, duals.u, duals.v):
                return Status.INFEASIBLE
        if model.smooth:  # a logarithm falls without end along no ray, so that takes a program
            return None
        ray[risks.epigraph[self._merged]] = risks.norms(model.risk.linear(ray))[self._merged]
        # No ray climbs a power, as if its column had a bound on that side.
        costs, lo, hi = self.model.costs, model.polyhedron.lo.copy(), model.polyhedron.hi.copy()
        lo[costs.column[costs.down > 0]] = hi[costs.column[costs.up > 0]] = 0.0
        capped = model.with_bounds(lo, hi)
        if np.isfinite(ray).all() and certificates.proves_unbounded(capped, ray):
            return Status.UNBOUNDED
        return None


def _is_only_a_head(model: Model) -> Flags:
    """The risks whose epigraph variable stands only in rows, so that the term can take its place.

    As a column and a row of its own, such a head costs the Newton system many digits.
    """
    risks, p, head = model.risks, model.polyhedron, model.risks.epigraph
    if not risks.has_epigraphs:
        return np.zeros(risks.count, bool)
    is_plain = (model.c[head] >= 0) & (p.lo[head] == 0) & (p.hi[head] == np.inf)
    is_nested = (model.risk.column_norms + model.body_norms)[head] > 0
    return np.asarray((head >= 0) & is_plain & ~is_nested & (risks.sigma > 0))
