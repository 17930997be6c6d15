"""Many values for a problem's Parameters, checked, and a way to solve each without a trace."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import BadDataError
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.jacobians import Values
from cvxpy_persp.reduction.linear_atoms import dense


@dataclass(frozen=True, eq=False)
class Instances:
    count: int
    stacked: dict[int, Floats]  # by id, with the instances along the first axis
    shared: Values  # of the other Parameters

    @classmethod
    def of(cls, problem: Any, given: Mapping[Any, Any]) -> "Instances":
        if not isinstance(given, Mapping) or not given:
            raise BadDataError("a batch needs a dictionary from at least one Parameter to values")
        known = {parameter.id: parameter for parameter in cvx.parameters_of(problem)}
        stacked: dict[int, Floats] = {}
        for parameter, values in given.items():
            is_settable = isinstance(parameter, cp.Parameter) and not cvx.is_callback(parameter)
            if not (is_settable and parameter.id in known):
                raise BadDataError(f"{parameter!r} is not a Parameter of this problem to be set")
            stacked[parameter.id] = _checked(parameter, values)
        counts = {known[key].name(): len(values) for key, values in stacked.items()}
        if len({len(values) for values in stacked.values()}) > 1:
            raise BadDataError(f"the Parameters have different numbers of values: {counts}")
        rest = [p for key, p in known.items() if key not in stacked and not cvx.is_callback(p)]
        shared = {parameter.id: cvx.copied_value(parameter) for parameter in rest}
        if missing := [parameter for parameter in rest if shared[parameter.id] is None]:
            raise cp.error.ParameterError(f"The Parameter {missing[0].name()} has no value.")
        return cls(len(next(iter(stacked.values()))), stacked, shared)

    def at(self, k: int) -> Values:
        return self.shared | {key: values[k] for key, values in self.stacked.items()}

    def part(self, run: range) -> "Instances":
        stacked = {key: values[run.start : run.stop] for key, values in self.stacked.items()}
        return Instances(len(run), stacked, self.shared)


def _checked(parameter: Any, given: Any) -> Floats:
    name, shape = f"the Parameter {parameter.name()}", parameter.shape
    try:
        is_list = isinstance(given, list | tuple)
        if any(map(np.iscomplexobj, given if is_list else [given])):
            raise TypeError("they are complex")
        entries = [dense(v) for v in given] if is_list else None
        values = np.asarray(given, float) if entries is None else np.empty((len(entries), *shape))
    except (TypeError, ValueError) as error:
        raise BadDataError(f"the values of {name} are not real numbers: {error}") from None
    for k, own in enumerate(entries or ()):
        if own.shape != shape:
            raise BadDataError(f"{name} has the shape {shape}, and at index {k} gets {own.shape}")
        values[k] = own
    if values.ndim == 0 or values.shape[1:] != shape:
        found = f"gets {values.shape[1:]}" if values.ndim else "gets nothing"
        raise BadDataError(
            f"{name} has the shape {shape}, and at index 0 {found}. The first axis of the values, "
            f"which have the shape {values.shape}, must count the instances"
        )
    flat = values.reshape(len(values), parameter.size)
    if np.isnan(flat).any():
        raise BadDataError(f"{name} holds NaN at index {np.isnan(flat).any(axis=1).argmax()}")
    # CVXPY's own test takes as long as a solve, so signs are tested here for all at once.
    attributes = {key for key, value in parameter.attributes.items() if cvx.is_set(value)}
    is_suspect = np.full(len(values), bool(attributes - {"nonneg", "nonpos", "pos", "neg"}))
    is_suspect |= (flat < 0).any(axis=1) if parameter.is_nonneg() else False
    is_suspect |= (flat > 0).any(axis=1) if parameter.is_nonpos() else False
    for k in is_suspect.nonzero()[0].tolist():
        try:
            cvx.validate(parameter, values[k])
        except ValueError as error:
            raise BadDataError(f"{name} cannot take its value at index {k}: {error}"[:-1]) from None
    return values


class Twin:
    """A Problem to solve in place of the user's. Its leaves are found by the ids of theirs."""

    def __init__(self, problem: Any) -> None:
        parts = problem.objective, problem.constraints
        leaves = [*cvx.parameters_of(problem), *problem.variables()]
        # A callback reads the user's own Parameters, and a deep tree cannot be copied.
        self.is_copy, own = False, leaves
        with contextlib.suppress(RecursionError):
            if not any(map(cvx.is_callback, leaves)):
                (parts, own), self.is_copy = cvx.fresh_copy((parts, leaves)), True
        self.problem = cp.Problem(*parts)
        self.leaves = {leaf.id: twin for leaf, twin in zip(leaves, own, strict=True)}

    def set(self, values: Values) -> None:
        for key, value in values.items():
            self.leaves[key].save_value(value if np.iscomplexobj(value) else dense(value))

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[None]:
        """Where it shares the user's leaves, they get their values back."""
        duals = [dual for c in self.problem.constraints for dual in c.dual_variables]
        with cvx.restoring([] if self.is_copy else [*self.leaves.values(), *duals]):
            yield
