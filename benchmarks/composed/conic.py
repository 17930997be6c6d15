"""A model's continuous relaxation for Clarabel. Between nodes only the right-hand side changes."""

import math
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from benchmarks.composed.affine import Affine
from benchmarks.composed.model import HUBER_THRESHOLD, SMOOTH_ATOMS, Atom, Model, Row, Sense, Term
from cvxpy_persp.core.arrays import Floats

TARGET_ACCURACY = 1e-11
ACCEPTED_RESIDUAL = 1e-8
SURELY_INFEASIBLE = 1e-6  # a smaller violation may be within the tolerance of the solver on trial
Status = clarabel.SolverStatus


class Relaxed(NamedTuple):
    bound: float  # inf if infeasible, -inf if unbounded, and NaN if in doubt
    point: Floats | None = None


class Relaxation:
    """Minimise ‖squared‖² + linear, where zeros = 0, nonnegatives >= 0, and c[0] >= ‖c[1:]‖."""

    def __init__(self, model: Model) -> None:
        self._model, self._lifted = model, model.copy()
        self._zeros, self._nonnegatives, self._squared = ([Affine.of([])] for _ in range(3))
        self._cones: list[Affine] = []
        self._others: list[tuple[Any, Affine]] = []  # exponential and power cones
        self._waivers: list[tuple[slice, Affine, Any]] = []  # rows, waiver, which have no M
        linear = sum((self._cost(term) for term in model.terms), model.linear)
        for row in model.rows:
            self._add_row(row)
        width = len(self._lifted.lo)
        columns = Affine(np.eye(len(model.lo), width), np.zeros(len(model.lo)))
        groups = [*self._nonnegatives, columns, -columns]
        count = sum(map(len, groups))
        self._bounds = slice(count - 2 * len(columns), count)
        self._kinds = [
            clarabel.NonnegativeConeT(count),
            clarabel.ZeroConeT(sum(map(len, self._zeros))),
            *(clarabel.SecondOrderConeT(len(cone)) for cone in self._cones),
            *(kind for kind, _ in self._others),
        ]
        slacks = Affine.stack([*groups, *self._zeros, *self._cones, *(c for _, c in self._others)])
        self._matrix, self._sides = sp.csc_array(-slacks.matrix), slacks.constant
        squared = Affine.stack(self._squared)
        factor, shift = squared.padded(width), squared.constant
        self._hessian = sp.csc_array(np.triu(2 * factor.T @ factor))
        self._gradient = linear.padded(width)[0] + 2 * shift @ factor
        self._constant = float(linear.constant[0] + shift @ shift)
        self._settings = settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TARGET_ACCURACY

    def solve(self, lo: Floats, hi: Floats) -> Relaxed:
        sides = self._sides.copy()
        sides[self._bounds] = np.concatenate([-lo, hi])
        for rows, waiver, has_no_m in self._waivers:  # Clarabel drops a row with an infinite side
            sides[rows][has_no_m & (waiver.largest(lo, hi) > 0.5)] = math.inf
        found = self._minimise(self._gradient, sides)
        if found.bound != -math.inf:
            return found
        feasible = self._minimise(0 * self._gradient, sides)  # a ray alone proves nothing
        return Relaxed(-math.inf, feasible.point) if math.isfinite(feasible.bound) else feasible

    def _minimise(self, gradient: Floats, sides: Floats) -> Relaxed:
        data: Any = self._hessian, gradient, self._matrix, sides, self._kinds, self._settings
        found = clarabel.DefaultSolver(*data).solve()
        if found.status == Status.DualInfeasible:
            return Relaxed(-math.inf)
        if found.status == Status.PrimalInfeasible:
            kept = np.isfinite(sides)
            ray = np.array(found.z)[kept]
            violation = -(sides[kept] @ ray) / np.abs(ray).sum()
            return Relaxed(math.inf if violation > SURELY_INFEASIBLE else math.nan)
        if found.status not in (Status.Solved, Status.AlmostSolved):
            return Relaxed(math.nan)
        is_valid = found.r_dual <= ACCEPTED_RESIDUAL
        bound = found.obj_val_dual + self._constant if is_valid else math.nan
        return Relaxed(bound, np.array(found.x[: len(self._model.lo)]))

    def _add_row(self, row: Row) -> None:
        if row.sense == Sense.EQUAL:
            self._zeros.append(row.left - row.right)
            return
        terms = sum((self._epigraph(term) for term in row.terms), Affine.of(0))
        for side in row.sides():
            slack = -side - terms
            if row.waiver is not None:
                implied = row.implied_m(self._model.lo, self._model.hi)
                slack += np.where(np.isinf(implied), 0, implied) * row.waiver
                first = sum(map(len, self._nonnegatives))
                rows = slice(first, first + len(slack))
                self._waivers.append((rows, row.waiver, np.isinf(implied)))
            self._nonnegatives.append(slack)

    def _cost(self, term: Term) -> Affine:
        """The linear part of a term of the objective. Its squares go to the Hessian."""
        if term.atom == Atom.SQUARES:
            self._squared.append(np.sqrt(term.weight) * term.argument)
            return Affine.of(0)
        if term.atom == Atom.HUBER:  # the least of inner² + 2·threshold·|argument - inner|
            inner = self._new(len(term.argument))
            self._squared.append(np.sqrt(term.weight) * inner)
            outer = Term(Atom.ABS, (term.argument - inner,), 2 * HUBER_THRESHOLD * term.weight)
            return self._epigraph(outer)
        return self._epigraph(term)

    def _epigraph(self, term: Term) -> Affine:
        """An expression that is at least the term, and can equal it."""
        argument = term.argument
        above = self._new(1 if term.atom in (Atom.NORM, Atom.SQUARES) else len(argument))
        match term.atom:
            case Atom.NORM:
                self._cones.append(Affine.stack([above, argument]))
            case Atom.SQUARES:
                self._add_rotated_cone(argument, above, Affine.of(1))
            case Atom.ABS:
                self._nonnegatives += [above - argument, above + argument]
            case Atom.POS:
                self._nonnegatives += [above - argument, above]
            case Atom.POWER:  # size² <= above·root and root² <= size
                size, root = self._new(len(argument)), self._new(len(argument))
                self._nonnegatives += [size - argument, size + argument]
                for i in range(len(argument)):
                    self._add_rotated_cone(size[i], above[i], root[i])
                    self._add_rotated_cone(root[i], size[i], Affine.of(1))
            case _ if term.atom in SMOOTH_ATOMS:
                for i in range(len(argument)):
                    self._add_smooth(term, argument[i], above[i])
            case _:
                raise NotImplementedError(f"{term.atom.value} in a row")
        return (term.weight * above).sum()

    def _add_smooth(self, term: Term, r: Affine, t: Affine) -> None:
        kind, one, q = clarabel.ExponentialConeT(), Affine.of(1), term.exponent
        if term.atom == Atom.LOGISTIC:  # exp(-t) + exp(r - t) <= 1
            share = self._new(1)
            cones = [[-t, one, share], [r - t, one, 1 - share]]
        elif term.atom != Atom.GENERAL_POWER:
            forms = {Atom.LOG: [-t, one, r], Atom.ENTROPY: [-t, r, one], Atom.EXP: [r, one, t]}
            cones = [forms[term.atom]]
        else:
            kind = clarabel.PowerConeT(1 / q if q > 1 else q if q > 0 else 1 / (1 - q))
            cones = [[t, one, r] if q > 1 else [r, one, t] if q > 0 else [t, r, one]]
        self._others += [(kind, Affine.stack(cone)) for cone in cones]

    def _add_rotated_cone(self, vector: Affine, first: Affine, second: Affine) -> None:
        """‖vector‖² <= first·second"""
        self._cones.append(Affine.stack([first + second, first - second, 2 * vector]))

    def _new(self, size: int) -> Affine:
        return self._lifted.variable("auxiliary", size)
