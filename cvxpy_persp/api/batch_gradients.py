"""The backward pass of a whole batch."""

from typing import Any

import numpy as np

from cvxpy_persp.api.batch import BatchRun, by_columns, from_columns
from cvxpy_persp.api.derivatives import Solved, in_columns
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.reduction.compiled_problem import CompiledProblem
from cvxpy_persp.solver.as_read import plan as plans
from cvxpy_persp.solver.as_read import sensitivity


def backward(run: BatchRun, gradients: dict[int, Floats], wanted: set[int]) -> dict[int, Floats]:
    """From stacked gradients in some variables to those in some stacked Parameters, by id."""
    instances = run.instances
    found = {key: np.zeros(instances.stacked[key].shape) for key in wanted}
    is_left = np.ones(instances.count, bool)
    if run.planned:
        compiled, batch = run.planned
        is_left = batch.outcome == plans.FAILED
        is_zero = compiled.zero_weights(batch.inputs.reshape(instances.count, -1))
        for source in compiled.sources:
            if any(parameter.id in wanted for parameter in source.node.parameters()):
                is_left |= is_zero[:, source.place].any(axis=1)
        try:
            _add_planned(run, compiled, batch, gradients, found)
        except NotImplementedError:
            is_left[:] = True
    for k in is_left.nonzero()[0].tolist():
        solution = {variable.id: run.result[variable][k] for variable in run.problem.variables()}
        solved = Solved(run.problem, instances.at(k), solution)
        own = solved.backward({key: stacked[k] for key, stacked in gradients.items()})
        for key, stacked in found.items():
            stacked[k] = own[key]
    return found


def _add_planned(
    run: BatchRun, compiled: CompiledProblem, batch: plans.Batch, gradients: Any, found: Any
) -> None:
    count, plan = run.instances.count, compiled.plan
    of_x = in_columns(compiled, {key: by_columns(own) for key, own in gradients.items()}, count)
    of_inputs = np.zeros((count, plan.inputs))
    workers = run.workers(compiled.for_thread(), [])  # the plan itself may be in use again

    def task(k: int, own: range) -> None:
        sensitivity.backward_many(workers[k].plan, batch, own, of_x, of_inputs.ravel())

    run.share(task, count, len(workers))
    for source in compiled.sources:
        rows = of_inputs[:, source.place]
        if source.is_parameter and source.node.id in found:
            found[source.node.id] += from_columns(rows, source.node.shape)
        elif any(parameter.id in found for parameter in source.node.parameters()):
            for k in (batch.outcome != plans.FAILED).nonzero()[0].tolist():
                for key, gradient in source.backward(run.instances.at(k), rows[k]).items():
                    if key in found:
                        found[key][k] += gradient.reshape(found[key].shape[1:], order="F")
