"""From a model's solution back to the system's columns and rows."""

import numpy as np

from cvxpy_persp.core import kkt
from cvxpy_persp.core.arrays import Floats, length
from cvxpy_persp.core.solution import Duals
from cvxpy_persp.reduction.assembly import Assembly
from cvxpy_persp.reduction.cones import Cone


def recover_point(assembly: Assembly, solution: Floats) -> Floats:
    """Every column. Those of cones are filled in only where something depends on them."""
    kept = assembly.layout.kept
    x = np.zeros(len(assembly.original.c))
    x[kept] = solution[: len(kept)]
    if assembly.definitions:
        for _ in assembly.reduced.cones:  # a cone may be inside any other
            for cone in assembly.reduced.cones:
                x[cone.columns] = cone.values(x)
        for definition in reversed(assembly.definitions):
            x[definition.column] = definition.value.at(x)[0]
    return x


def recover_multipliers(assembly: Assembly, solution: Floats, x: Floats, duals: Duals) -> Floats:
    """A multiplier for every row of the original system."""
    model, layout = assembly.model, assembly.layout
    if model.head is not None:
        model = model.priced(duals.head)
    y = layout.row_map.multipliers(duals.y, kkt.bound_multipliers(assembly.model, duals))
    if layout.limit.slope:
        risk = length(model.risk.residual(solution))
        excess = length(duals.u) - model.penalty.omega - 2 * model.penalty.gamma * risk
        y[layout.limit.row] = max(excess, 0.0) / layout.limit.slope

    # A row that defined a variable takes whatever makes that variable's gradient vanish. One such
    # multiplier can depend on another, so the sweep repeats.
    system, extra = assembly.original, assembly.original.rows.map.size
    bounded = [d.column for d in assembly.definitions if system.rows.hi[d.column] < np.inf]
    for definition in assembly.definitions * len(assembly.definitions):
        row, column, value = system.rows.map.entries
        gradient = system.c + np.bincount(column, value * y[row], len(x))
        gradient[bounded] += y[extra:]
        for cone in reversed(system.cones):
            gradient += _cone_gradient(cone, gradient[cone.columns], x)
        y[definition.row] -= gradient[definition.column] / definition.pivot
    return y


def _cone_gradient(cone: Cone, weights: Floats, x: Floats) -> Floats:
    residual = cone.body.at(x)
    slopes = 2 * weights[cone.owner] if cone.power == 2 else weights / (length(residual) or 1.0)
    row, column, value = cone.body.entries
    return np.bincount(column, value * (slopes * residual)[row], len(x)).astype(float)


def cone_direction(
    assembly: Assembly, cone: Cone, solution: Floats, x: Floats, duals: Duals
) -> Floats:
    """The subgradient of a cone's norm that the solution uses."""
    model, residual, body = assembly.model, cone.body.at(x), assembly.risk.body
    is_at_tip = length(residual) <= 1e-9 * model.risk.uncancelled(solution)
    if not is_at_tip or body is None or body.size != cone.body.size:
        return residual / (length(residual) or 1.0)
    u = np.empty(body.size)
    u[model.risk.source_row] = duals.u
    probe = np.random.default_rng(0).standard_normal(len(x))
    sign = np.sign(body.linear(probe) @ cone.body.linear(probe))
    weight = model.penalty.omega + (duals.head if int(model.risks.power[0]) == 1 else 0.0)
    return np.asarray(sign * u / (max(weight, length(u)) or 1.0))
