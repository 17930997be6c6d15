"""A PyTorch layer whose output is the solution of a CVXPY problem. It needs the `[torch]` extra."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import torch

from cvxpy_persp.api import batch_gradients
from cvxpy_persp.api.batch import BatchRun
from cvxpy_persp.api.instances import Instances
from cvxpy_persp.api.user_errors import InputError, as_solver_errors
from cvxpy_persp.reduction import cvxpy_internals as cvx

__all__ = ["Layer"]


class Layer(torch.nn.Module):
    """`layer(*tensors)` gives a tuple, with the optimal value of each of the variables.

    There is one tensor for each of the parameters. One with a leading axis more than its Parameter
    is a batch, and the others are then shared by it. `solver_args` are options of `solve_batch`.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver_args: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        for leaves, known, kind in (
            (parameters, cvx.parameters_of(problem), "Parameters"),
            (variables, problem.variables(), "Variables"),
        ):
            ids = [getattr(leaf, "id", None) for leaf in leaves]
            if not ids or len(set(ids)) < len(ids) or set(ids) - {leaf.id for leaf in known}:
                raise InputError(f"cvxpy-persp: a Layer takes a list of the problem's own {kind}.")
        self.problem, self.solver_args = problem, dict(solver_args or {})
        self.inputs, self.outputs = list(parameters), list(variables)

    def forward(
        self, *tensors: torch.Tensor, solver_args: dict[str, Any] | None = None
    ) -> tuple[torch.Tensor, ...]:
        if len(tensors) != len(self.inputs):
            raise InputError(
                f"cvxpy-persp: this Layer takes {len(self.inputs)} tensors, and not {len(tensors)}."
            )
        pairs = list(zip(map(torch.as_tensor, tensors), self.inputs, strict=True))
        counts = [len(tensor) for tensor, parameter in pairs if tensor.ndim > parameter.ndim]
        count = counts[0] if counts else 1
        stacked = [t if t.ndim > p.ndim else t.expand(count, *t.shape) for t, p in pairs]
        solutions = _Solve.apply(self, self.solver_args | (solver_args or {}), *stacked)
        return tuple(solutions) if counts else tuple(solution[0] for solution in solutions)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, layer: Layer, options: dict[str, Any], *tensors: Any) -> Any:
        arrays = map(_as_array, tensors)
        with as_solver_errors():
            instances = Instances.of(layer.problem, dict(zip(layer.inputs, arrays, strict=True)))
            run = BatchRun(layer.problem, instances, options, any(context.needs_input_grad))
        run.solve()
        for k in np.flatnonzero(~np.isin(run.result.status, cp.settings.SOLUTION_PRESENT))[:1]:
            reason = run.errors.get(k, f"it is {run.result.status[k]}.")
            raise cp.SolverError(f"cvxpy-persp: instance {k} has no solution: {reason}")
        context.run, context.layer = run, layer
        context.kinds = [{"dtype": t.dtype, "device": t.device} for t in tensors]
        floats = [kind for kind in context.kinds if kind["dtype"].is_floating_point]
        kind: Any = max(floats, key=lambda own: own["dtype"].itemsize, default={})
        return tuple(torch.tensor(run.result[variable], **kind) for variable in layer.outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *gradients: Any) -> Any:
        layer = context.layer
        arrays = map(_as_array, gradients)
        given = {variable.id: own for variable, own in zip(layer.outputs, arrays, strict=True)}
        wanted = list(zip(layer.inputs, context.kinds, context.needs_input_grad[2:], strict=True))
        found = batch_gradients.backward(context.run, given, {p.id for p, _, on in wanted if on})
        tensors = (torch.tensor(found[p.id], **kind) if need else None for p, kind, need in wanted)
        return None, None, *tensors


def _as_array(tensor: torch.Tensor) -> Any:
    """It moves first: from Apple's MPS, a change of device and type at once may write nothing."""
    return tensor.detach().cpu().to(torch.float64, copy=True).numpy()
