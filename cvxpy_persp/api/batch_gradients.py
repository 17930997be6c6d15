"""The backward pass of a whole batch."""

from typing import Any

import numpy as np

from cvxpy_persp.api.batch import BatchRun, by_columns, from_columns
from cvxpy_persp.api.derivatives import Solved, exact_or_error, probe
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.reduction.parametric_problem import ParametricProblem
from cvxpy_persp.sensitivity import derivative


@exact_or_error()
def backward(run: BatchRun, gradients: dict[int, Floats], wanted: set[int]) -> dict[int, Floats]:
    """From stacked gradients in some variables to those in some stacked Parameters, by id."""
    instances = run.instances
    found = {key: np.zeros(instances.stacked[key].shape) for key in wanted}
    is_left = np.ones(instances.count, bool)
    if run.planned:
        compiled, batch = run.planned
        floats = compiled.read.floats(batch.inputs.reshape(instances.count, -1))
        is_left = (batch.is_solved == 0) | floats.any(axis=1)
        _add_planned(run, np.flatnonzero(~is_left), gradients, found)
    for k in is_left.nonzero()[0].tolist():
        solution = {variable.id: run.result[variable][k] for variable in run.problem.variables()}
        read = ParametricProblem(run.problem, instances.at(k), solution, run.options.relax)
        given = {key: stacked[k] for key, stacked in gradients.items()}
        _add(found, k, Solved.afresh(read, instances.at(k)).backward(given, wanted))
    return found


def _add(found: dict[int, Floats], k: int, gradients: dict[int, Floats]) -> None:
    for key in found.keys() & gradients.keys():
        found[key][k] += gradients[key].reshape(found[key].shape[1:], order="F")


def _add_planned(run: BatchRun, solved: Ints, gradients: Any, found: Any) -> None:
    assert run.planned is not None
    (compiled, batch), count, read = run.planned, run.instances.count, run.planned[0].read
    of_x = read.in_columns({key: by_columns(own) for key, own in gradients.items()}, count)
    points = batch.inputs.reshape(count, -1), batch.x, batch.y.reshape(count, -1)
    answers = derivative.Answers(*points, of_x, probe(read, set(found)))
    copies = [read.conditions.copied() for _ in range(run.threads_for(compiled))]
    run.share(
        lambda k, own: derivative.backward(copies[k], answers, solved[own]),
        len(solved),
        len(copies),
    )
    for source in read.sources:
        rows = answers.found.reshape(count, -1)[:, source.place]
        if source.is_parameter and source.node.id in found:
            found[source.node.id] += from_columns(rows, source.node.shape)
        elif source.holds_any(set(found)):
            for k in solved.tolist():
                _add(found, k, source.backward(run.instances.at(k), rows[k]))
