"""A program's point and multipliers as the values of a problem's variables and duals."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.tolerances import TINY
from cvxpy_persp.reduction.columns import shaped
from cvxpy_persp.reduction.cvxpy_internals import Answer, dual_shape
from cvxpy_persp.reduction.program_reader import ProgramReader


class Unpacker:
    """It finds the places once, since a loop of small solves would spend its time on that."""

    def __init__(self, reader: ProgramReader, place: Ints | None = None) -> None:
        """Points may have only the columns with a `place`, and have them there."""
        walker = reader.walker
        self.variables, self._sense = walker.variables, reader.sense
        self.layouts: dict[int, tuple[Ints, tuple[int, ...], bool]] = {}
        self._runs: list[tuple[int, slice | None, tuple[int, ...]]] = []
        for key, (variable, _) in walker.columns.of_variable.items():
            columns, shape, is_diagonal = walker.columns.layout(variable)
            columns = columns if place is None else np.append(place, -1)[columns]
            self.layouts[key], first = (
                (columns, shape, is_diagonal),
                columns[0] if all(shape) else -1,
            )
            is_run = first >= 0 and not is_diagonal and (columns[1:] - columns[:-1] == 1).all()
            self._runs.append((key, slice(first, first + len(columns)) if is_run else None, shape))

        bodies, first = {}, reader.first_rows[-1]
        for terms in walker.table.terms:
            bodies[id(terms.source)] = first, terms.owner
            first += terms.body.size
        self._rows: dict[Any, tuple[slice, tuple[int, ...]]] = {}
        self._cones: dict[Any, tuple[Ints, Floats]] = {}
        self._logarithms: dict[Any, slice | None] = {}  # the body's multipliers, for an ExpCone
        self._repeats: list[tuple[slice, slice]] = []  # a constraint may be listed twice
        for at, constraint in enumerate(reader.constraints):
            own = slice(*reader.first_rows[at : at + 2])
            if constraint in self._rows:
                self._repeats.append((self._rows[constraint][0], own))
            elif isinstance(constraint, cp.SOC):
                self._rows[constraint] = own, (-1,)
                if id(constraint) in bodies:
                    self._cones[constraint] = _cone_places(own, *bodies[id(constraint)])
            elif (logarithm := reader.forms[at].logarithm) is not None:
                self._rows[constraint] = own, (-1,)
                body = bodies.get(id(logarithm))  # a constant z has none, and the cone no dual
                self._logarithms[constraint] = body and slice(body[0], body[0] + logarithm.size)
            elif not isinstance(constraint, cp.FiniteSet):
                self._rows[constraint] = own, dual_shape(constraint)

    def answer(self, status: str, value: float, x: Floats | None, y: Floats | None) -> Answer:
        """`value` is to be minimised. The answer keeps views of copies of x and y."""
        if x is None:
            return Answer(status, self._sense * value, self.variables, {}, {})
        x, primal = x.copy(), {}
        for key, run, shape in self._runs:
            own = x[run].reshape(shape, order="F") if run else shaped(x, *self.layouts[key])
            primal[key] = own
        duals = {} if y is None else self._duals(y.copy())
        return Answer(status, np.float64(self._sense * value), self.variables, primal, duals)

    def _duals(self, y: Floats) -> dict[Any, Any]:
        """As CVXPY's solvers hand them over."""
        for first, again in self._repeats:
            y[first] += y[again]
        duals = {
            constraint: y[own].reshape(shape, order="F") if shape else y[own.start]
            for constraint, (own, shape) in self._rows.items()
        }
        for constraint, (places, signs) in self._cones.items():
            duals[constraint] = signs * y[places]
        for constraint, body in self._logarithms.items():
            price = duals.pop(constraint)
            if body:
                duals[constraint] = _exponential_dual(price, y[body])
        return duals


def _exponential_dual(price: Floats, u: Floats) -> Floats:
    """Minus the price times the gradient of  x + y log y - y log z,  where u = -price y / z."""
    logarithm = smooth.value(smooth.ENTROPY, 0.0, price) - price * np.log(TINY - np.minimum(u, 0))
    return np.column_stack([-price, logarithm - price, -u]).ravel()


def _cone_places(rows: slice, first: int, owner: Ints) -> tuple[Ints, Floats]:
    """A cone's dual is its row's multiplier and then minus its body's, one cone after another."""
    heads = np.arange(rows.start, rows.stop)
    bodies = first + np.argsort(owner, kind="stable").reshape(len(heads), -1)
    places = np.column_stack([heads, bodies]).ravel()
    return places, np.where(places < first, 1.0, -1.0)
