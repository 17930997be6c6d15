"""Evaluates expression trees to affine maps, and remembers them from one solve to the next."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.core import deadline
from cvxpy_persp.core.affine import Affine
from cvxpy_persp.core.arrays import peak
from cvxpy_persp.core.errors import BadDataError, OutsideClassError, PerspectiveError
from cvxpy_persp.reduction import constants, epigraph_atoms, kink_atoms, linear_atoms, smooth_atoms
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.columns import Columns
from cvxpy_persp.reduction.definitions import LARGE_CONSTANT, LARGE_FACTOR
from cvxpy_persp.reduction.euclidean_atoms import EuclideanAtoms
from cvxpy_persp.reduction.quoting import quote
from cvxpy_persp.reduction.term_table import TermTable

_NOTHING: frozenset[int] = frozenset()


class _Epigraph(NamedTuple):
    atom: Any
    expression: Any
    constraints: list[Any]
    columns: range


class Walker:
    """A node's value is an Affine, or an array if it has no variables.

    A value is computed again only when a Parameter under it has changed. Nonlinear atoms keep
    their columns, so that the model keeps its shape.
    """

    def __init__(self, direct: bool = True) -> None:
        self.columns = Columns()
        self.table = TermTable(self.columns)
        self._euclidean = EuclideanAtoms(self.columns, self.table)
        self.epigraph_constraints: list[Any] = []
        self.variables: list[Any] = []  # the user's, with every copy
        self._apply = linear_atoms.apply_directly if direct else linear_atoms.apply_through_cvxpy
        self._known: dict[int, tuple[Any, frozenset[int], Any]] = {}
        self._originals: dict[tuple[bool, int], Any] = {}
        self._dependents: dict[int, set[int]] = {}
        self._parameters: dict[int, tuple[Any, Any]] = {}
        self._epigraphs: dict[int, _Epigraph] = {}
        self.given: dict[int, Any] = {}  # values, by id, in place of those that Parameters hold

    @property
    def parameters(self) -> list[Any]:
        return [parameter for parameter, _ in self._parameters.values()]

    @property
    def values(self) -> dict[int, Any]:
        """Of the Parameters, as they were read."""
        return {parameter.id: value for parameter, value in self._parameters.values()}

    @property
    def changing_expressions(self) -> int:
        return len(set().union(*self._dependents.values()))

    def notice_changes(self) -> None:
        """Forget every value that depends on a Parameter which has changed."""
        for key, (parameter, before) in list(self._parameters.items()):
            if not _same(cvx.parameter_value(parameter), before):
                del self._parameters[key]
                for dependent in self._dependents.pop(key, ()):
                    self._known.pop(dependent, None)
                    self.columns.definitions.forget(dependent)

    def affine(self, node: Any) -> Affine:
        value = self.value(node)
        return value if isinstance(value, Affine) else linear_atoms.as_affine(value)

    def value(self, node: Any) -> Any:
        return (self._known.get(id(node)) or self._visit(node))[0]

    def number(self, node: Any) -> float:
        """The present value of a scalar that has no variables."""
        return float(self.value(node).item())

    def bound(self, expression: Any) -> Any:
        """The value of a variable's bound, or None if it is read in some other way."""
        return self.value(expression)

    def _has_variables(self, value: Any) -> bool:
        return isinstance(value, Affine)

    def require_convex(self, value: Affine, sign: float, where: Any) -> None:
        column = self.columns.offender(value, sign)
        if column is not None:
            raise OutsideClassError(
                f"{quote(where)} is not convex: {quote(self._source_of(column))} has a weight "
                "of the wrong sign. A risk must be minimised or limited from above, so check for "
                "a negative risk weight"
            )

    def _source_of(self, column: int) -> Any:
        if terms := self.table.holder(column):
            return terms.source
        for definition in self.columns.definitions.current():
            if column in definition.columns:
                sign = definition.curvature[definition.columns == column].item()
                if (inner := self.columns.offender(definition.body, -sign)) is not None:
                    return self._source_of(inner)
        return next((own.atom for own in self._epigraphs.values() if column in own.columns), None)

    def _visit(self, root: Any) -> tuple[Any, frozenset[int], Any]:
        """Depth first and left to right, on a stack of our own, so that no tree is too deep."""
        known = self._known
        pending: list[tuple[Any, Any]] = [(root, None)]
        while pending:
            deadline.check()
            node, inputs = pending.pop()
            if id(node) in known:
                continue
            try:
                if inputs is None and (inputs := self._inputs(node)):
                    pending.append((node, inputs))
                    pending += [(e, None) for e in reversed(inputs)]
                else:
                    self._record(node, [known[id(e)] for e in inputs])
            except (PerspectiveError, cp.error.ParameterError, MemoryError):
                raise
            except Exception as error:
                if cvx.is_cvxpys_own(node) and not isinstance(error, NotImplementedError):
                    raise  # the fault is ours or CVXPY's, and not the model's
                reason = f"{type(error).__name__}: {error}"
                raise OutsideClassError(f"{quote(node)} cannot be read ({reason})") from error
        return known[id(root)]

    def _inputs(self, node: Any) -> list[Any]:
        """The nodes that this one's value is computed from."""
        inputs: list[Any]
        if isinstance(node, cp.Constant):
            inputs = []
        elif isinstance(node, cvx.Leaf):
            original = self._original(node)
            inputs = [] if original is node else [original]
        elif not isinstance(node, cvx.Atom):
            raise OutsideClassError(f"{quote(node)} is not made of CVXPY's atoms")
        elif 0 in node.shape:  # nothing under it counts, but its variables still get values
            inputs = node.variables()
        elif isinstance(node, cvx.AffineAtom):
            inputs = node.args
        else:
            inputs = node.args + cvx.data_expressions(node)
        return inputs

    def _original(self, leaf: Any) -> Any:
        """As in CVXPY, leaves with one id are one leaf, and the first speaks for them all."""
        if isinstance(leaf, cvx.StandIn):
            return leaf.original
        original = self._originals.setdefault((isinstance(leaf, cp.Variable), leaf.id), leaf)
        cvx.reserve_id(leaf)
        if original is not leaf and (original.shape, original.name()) != (leaf.shape, leaf.name()):
            raise BadDataError(f"{quote(original)} and {quote(leaf)} differ, but share an id")
        return original

    def _record(self, node: Any, inputs: list[tuple[Any, frozenset[int], Any]]) -> None:
        key = id(node)
        depends = _NOTHING.union(*[entry[1] for entry in inputs])
        if isinstance(node, cvx.Leaf):
            value = inputs[0][0] if inputs else self._leaf(node)
            if key in self._parameters:
                depends = frozenset([key])
            elif isinstance(node, cp.Variable) and not isinstance(node, cvx.StandIn):
                self.variables.append(node)
        elif 0 in node.shape:
            value = np.zeros(node.shape)
        elif any(self._has_variables(entry[0]) for entry in inputs[len(node.args) :]):
            raise OutsideClassError(f"{quote(node)} has a variable in the place of data")
        else:
            value = self._atom(node, [entry[0] for entry in inputs[: len(node.args)]])
        for parameter in depends:
            self._dependents.setdefault(parameter, set()).add(key)
        self._known[key] = value, depends, node  # holding the node keeps its id unique

    def _leaf(self, leaf: Any) -> Any:
        if isinstance(leaf, cp.Variable):
            columns = self.columns.add_variable(leaf)
            return columns if columns.size else np.zeros(leaf.shape)
        if not isinstance(leaf, cp.Parameter):
            return constants.as_constant(leaf, leaf.value)
        value = self.given[leaf.id] if leaf.id in self.given else cvx.parameter_value(leaf)
        if value is None:
            raise cp.error.ParameterError(f"The Parameter {leaf.name()} has no value.")
        value = constants.as_constant(leaf, value.copy() if sp.issparse(value) else np.array(value))
        self._parameters[id(leaf)] = leaf, value
        return value

    def _atom(self, atom: Any, arguments: list[Any]) -> Any:
        moving = [isinstance(argument, Affine) for argument in arguments]
        if not any(moving):
            return constants.evaluate(atom, arguments)
        if cvx.is_affine_atom(atom):
            is_product = isinstance(atom, cvx.MatrixProduct) and all(moving)
            if not is_product and not (isinstance(atom, cvx.Divide) and moving[1]):
                if not isinstance(atom, (cvx.Add, *cvx.REARRANGEMENTS)) and sum(moving) > 1:
                    raise OutsideClassError(f"{quote(atom)} multiplies two variables")
                if isinstance(atom, cvx.PRODUCTS):
                    self._keep_offset_apart(atom, arguments, moving.index(True))
                return self._apply(self.columns.definitions, atom, arguments)
        return self._nonlinear(atom, arguments)

    def _keep_offset_apart(self, product: Any, arguments: list[Any], at: int) -> None:
        """In M (1 - z), put a column in the place of 1 - z, so that no offset holds M."""
        value, factor = arguments[at], arguments[1 - at]
        if not (self.columns.has_integers and value.offset.any()):
            return
        factor = factor.data if sp.issparse(factor) else factor
        size = peak(1 / factor if isinstance(product, cvx.Divide) else factor)
        if size > LARGE_FACTOR or size * peak(value.offset) > LARGE_CONSTANT:
            has_parameters = self._known[id(product.args[at])][1]
            owner = id(product) if has_parameters else None
            arguments[at] = self.columns.definitions.with_switches(owner, value)

    def _nonlinear(self, atom: Any, arguments: list[Any]) -> Affine:
        value = self._euclidean.apply(atom, arguments)
        if value is None:
            if isinstance(atom, cvx.AffineAtom):
                raise OutsideClassError(f"{quote(atom)} multiplies or divides by a variable")
            is_curved = [isinstance(a, Affine) and self.columns.is_curved(a) for a in arguments]
            for at in np.flatnonzero(is_curved).tolist():
                self._require_composition(atom, at, arguments[at])
            value = kink_atoms.apply(self.table, atom, arguments, is_curved)
        if value is None:
            value = smooth_atoms.apply(self.table, atom, arguments)
        if value is None:
            return self.affine(self._epigraph(atom).expression)
        if stale := self._epigraphs.pop(id(atom), None):  # a Parameter has changed its form
            gone = set(map(id, stale.constraints))
            self.epigraph_constraints[:] = [
                c for c in self.epigraph_constraints if id(c) not in gone
            ]
        return value

    def _require_composition(self, atom: Any, at: int, argument: Affine) -> None:
        """The rule of DCP: a convex atom rises with a convex argument, or falls with a concave."""
        if not (atom.is_incr(at) or atom.is_decr(at)):
            raise OutsideClassError(f"{quote(atom)} is not convex by CVXPY's rules")
        is_convex = atom.is_incr(at) == atom.is_atom_convex()
        self.require_convex(argument, 1.0 if is_convex else -1.0, atom)

    def _epigraph(self, atom: Any) -> _Epigraph:
        if id(atom) not in self._epigraphs:
            expression, constraints = epigraph_atoms.epigraph(atom)
            cvx.give_private_ids([expression, *constraints], atom.args)
            first, users = self.columns.count, len(self.variables)
            _, columns, values = self.affine(expression).entries
            del self.variables[users:]
            self.epigraph_constraints += constraints
            own = range(first, self.columns.count)
            self._epigraphs[id(atom)] = _Epigraph(atom, expression, constraints, own)
            fresh = (columns >= first) & (values != 0) & (not isinstance(atom, cvx.LogicExpression))
            sign = 1.0 if atom.is_atom_convex() else -1.0
            self.columns.set_curvature(columns[fresh], sign * np.sign(values[fresh]))
        return self._epigraphs[id(atom)]

    def blame_bad_number(self) -> BadDataError:
        """The error for a model with NaN or infinity in it, naming where that came from."""
        suspects: list[tuple[bool, int, Any]] = []
        for value, _, node in self._known.values():
            numbers = value.entries[2] if isinstance(value, Affine) else value
            numbers = numbers.data if sp.issparse(numbers) else np.asarray(numbers, dtype=float)
            if not np.isfinite(numbers).all():
                suspects.append((not np.isnan(numbers).any(), len(suspects), node))
        if not suspects:
            return BadDataError("the problem's data holds NaN or infinity")
        is_infinite, _, node = min(suspects)
        users = (user for _, _, user in self._known.values() if any(a is node for a in user.args))
        place = f"the Parameter {node.name()}" if isinstance(node, cp.Parameter) else quote(node)
        if isinstance(node, cp.Constant):
            place = "a constant in " + quote(next(users, node))
        return BadDataError(f"{place} holds {'an infinite value' if is_infinite else 'NaN'}")


def _same(now: Any, before: Any) -> bool:
    if now is None:
        return False
    if sp.issparse(before):
        return sp.issparse(now) and bool((before != now).nnz == 0)
    return bool(((now.toarray() if sp.issparse(now) else now) == before).all())
