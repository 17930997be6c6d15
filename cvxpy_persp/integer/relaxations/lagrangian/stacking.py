"""The QP's model: all the risks as one square."""

from dataclasses import replace

import numpy as np

from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.penalty import HALF_SQUARE

SMALL_RISK = 1e-2  # of its terms at a usual point: less at the root says nothing about its size


def usual_risks(model: Model, x: Floats) -> Floats:
    """A positive size for each risk, from the root's solution."""
    risks = model.risks
    usual = np.maximum(risks.values(x), SMALL_RISK * risks.magnitudes(model.natural_units))
    return np.where(usual > 0, usual, 1.0)


def proximal_weights(power: Ints, usual_risk: Floats) -> Floats:
    """rho, which puts each head in the units of its risk."""
    return np.where(power == 1, 1.0, 0.25 / usual_risk**2)


def stacked(model: Model, usual_risk: Floats) -> tuple[Model, Ints]:
    """One square of all the risks' rows and a row for each head, and the risk of each row."""
    risks, rows = model.risks, model.risk
    at = np.flatnonzero(risks.head >= 0)
    entries = np.sqrt(proximal_weights(risks.power, usual_risk)[at])
    rows = replace(
        rows,
        diagonal_column=np.append(rows.diagonal_column, risks.head[at]),
        diagonal_value=np.append(rows.diagonal_value, entries),
        offset=np.append(rows.offset, np.zeros(len(at))),
        source_row=np.arange(len(rows.offset) + len(at)),
    )
    return model.with_penalty(HALF_SQUARE, rows), np.append(risks.owner, at)
