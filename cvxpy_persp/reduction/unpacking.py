"""A program's point and multipliers as the values of a problem's variables and duals."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core import smooth
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.core.program import Terms
from cvxpy_persp.core.tolerances import TINY
from cvxpy_persp.reduction.columns import shaped
from cvxpy_persp.reduction.constraint_forms import SMOOTH_CONES
from cvxpy_persp.reduction.cvxpy_internals import Answer, RotatedCone, dual_shape
from cvxpy_persp.reduction.program_reader import ProgramReader
from cvxpy_persp.reduction.smooth_atoms import exponents_of

_LARGEST_EXPONENT = 700.0  # exp overflows soon after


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

        bodies, first = dict[int, tuple[int, Terms]](), reader.first_rows[-1]
        for terms in walker.table.terms:
            bodies.setdefault(id(terms.source), (first, terms))  # an atom's are adjacent
            first += terms.body.size
        self._rows: dict[Any, tuple[slice, tuple[int, ...]]] = {}
        self._cones: dict[Any, tuple[Ints, Floats]] = {}
        # For an ExpCone: its form's atom, and the lines of that atom's body.
        self._exponentials: dict[Any, tuple[Any, slice | None]] = {}
        self._repeats: list[tuple[slice, slice]] = []  # a constraint may be listed twice
        for at, (constraint, form) in enumerate(zip(reader.constraints, reader.forms, strict=True)):
            own = slice(*reader.first_rows[at : at + 2])
            if constraint in self._rows:
                self._repeats.append((self._rows[constraint][0], own))
            elif isinstance(form.main, cp.SOC) and form.has_dual:
                self._rows[constraint] = own, (-1,)
                if id(form.main) in bodies:
                    self._cones[constraint] = _cone_places(own, *bodies[id(form.main)])
            elif isinstance(form.main, SMOOTH_CONES):
                self._rows[constraint] = own, (-1,)
                if id(constraint) in bodies:
                    self._cones[constraint] = _smooth_places(
                        constraint, own, *bodies[id(constraint)]
                    )
            elif (atom := form.smooth_atom) is not None:
                self._rows[constraint] = own, (-1,)
                first_line = bodies.get(id(atom), (None,))[0]  # an atom of data has no body
                lines = None if first_line is None else slice(first_line, first_line + atom.size)
                self._exponentials[constraint] = atom, lines
            elif form.has_dual:
                self._rows[constraint] = own, dual_shape(constraint)

    def answer(self, status: str, value: float, x: Floats | None, y: Floats | None) -> Answer:
        """`value` is to be minimised. The answer keeps views of copies of x and y."""
        duals = {} if y is None else self._duals(y.copy())
        if x is None:
            return Answer(status, self._sense * value, self.variables, {}, duals)
        x, primal = x.copy(), {}
        for key, run, shape in self._runs:
            own = x[run].reshape(shape, order="F") if run else shaped(x, *self.layouts[key])
            primal[key] = own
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
            if isinstance(constraint, RotatedCone):
                duals[constraint] = _rotated_dual(constraint, duals[constraint])
        for cone, (atom, lines) in self._exponentials.items():
            u = (
                y[lines]
                if lines
                else -duals[cone] * np.ravel((cone.args[1] / cone.args[2]).value, "F")
            )
            duals[cone] = _exponential_dual(cone, atom, duals[cone], u)
        return duals


def _rotated_dual(cone: Any, dual: Floats) -> list[Floats]:
    """Of t, u and x, from that of the cone  |(t - u, sqrt(2) x)| <= t + u."""
    each = dual.reshape(cone.num_cones(), -1)
    of_x = np.sqrt(2) * each[:, 2:]
    return [each[:, 0] + each[:, 1], each[:, 0] - each[:, 1], of_x]


def _exponential_dual(cone: Any, atom: Any, price: Floats, u: Floats) -> Floats:
    """Minus the price times the gradient of  x + y log(y / z),  from the body's multiplier u."""
    if isinstance(atom, cp.log):  # u = -price y / z
        of_z = -u
        of_y = price * (np.log(TINY + np.maximum(price, 0)) - np.log(TINY - np.minimum(u, 0)) - 1)
    else:  # u = price z (log(y / z) + 1)
        of_y = -u / np.ravel(cone.args[2].value, "F")
        of_z = price * np.exp(np.minimum(-of_y / (price + TINY) - 1, _LARGEST_EXPONENT))
    return np.column_stack([-price, of_y, of_z]).ravel()


def _cone_places(rows: slice, first: int, terms: Terms) -> tuple[Ints, Floats]:
    """A cone's dual is its row's multiplier and then minus its body's, one cone after another."""
    heads = np.arange(rows.start, rows.stop)
    bodies = first + np.argsort(terms.owner, kind="stable").reshape(len(heads), -1)
    places = np.column_stack([heads, bodies]).ravel()
    return places, np.where(places < first, 1.0, -1.0)


def _smooth_places(cone: Any, rows: slice, first: int, terms: Terms) -> tuple[Ints, Floats]:
    """The dual of each side is minus the multiplier of its line, laid out as CVXPY takes it."""
    heads = np.arange(rows.start, rows.stop)
    each = first + np.arange(len(heads))
    if terms.function == smooth.EXP:  # the row has -z
        signs = np.tile([-1.0, -1.0, 1.0], len(heads))
        return np.column_stack([each, each + len(heads), heads]).ravel(), signs
    if isinstance(cone, cp.ExpCone):
        return np.column_stack([heads, each, each + len(heads)]).ravel(), -np.ones(1)
    places, first = np.array([each] * 3), first + len(heads)
    for _, at in exponents_of(cone):
        places[:2, at], first = first + np.arange(2 * len(at)).reshape(2, -1), first + 2 * len(at)
    return places.reshape(3, *cone.args[0].shape, order="F"), -np.ones(1)
