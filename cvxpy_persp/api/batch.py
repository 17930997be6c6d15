"""`solve_batch`: one solve for each of many values of the Parameters."""

import contextlib
import math
import pickle
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpy_persp.api import method
from cvxpy_persp.api.call import Call
from cvxpy_persp.api.instances import Instances, Twin
from cvxpy_persp.api.session import MOST_WORK, allows_plan
from cvxpy_persp.api.user_errors import InterruptedSolverError, as_solver_errors
from cvxpy_persp.compiled.cores import count_cores
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import OutsideClassError
from cvxpy_persp.core.monitor import Monitor
from cvxpy_persp.core.tasks import submit_or_run
from cvxpy_persp.engines.interior import plan as plans
from cvxpy_persp.reduction import cvxpy_internals as cvx
from cvxpy_persp.reduction.compiled_problem import CompiledProblem
from cvxpy_persp.reduction.perspective_reduction import PerspectiveReduction
from cvxpy_persp.result import Stats, relative_gap

_SLICE = 20_000_000  # of work, between looks at Ctrl-C
_WORTH_A_THREAD = 200_000  # work for each step of all the instances
_TASKS_PER_WORKER = 4
_PROGRESS_SECONDS = 1.0
_UNFINISHED = cp.USER_LIMIT

_compiled: weakref.WeakKeyDictionary[Any, list[CompiledProblem]] = weakref.WeakKeyDictionary()


class BatchResult:
    """`value`, `status`, `bound` and `gap` have an entry for each instance.

    `result[variable]` stacks its values. An instance with no point has NaN for each variable.
    """

    def __init__(self, count: int, variables: list[Any]) -> None:
        self.value, self.bound, self.gap = np.full((3, count), math.nan)
        self.status = np.full(count, _UNFINISHED, "<U24")
        self._solutions = {
            v.id: np.full((count, *v.shape), math.nan, complex if v.is_complex() else float)
            for v in variables
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release stored no bounds."""
        bound, gap = np.full((2, len(state["value"])), math.nan)
        vars(self).update({"bound": bound, "gap": gap} | state)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, variable: Any) -> Floats:
        if not (isinstance(variable, cp.Variable) and variable.id in self._solutions):
            raise KeyError(f"{variable!r} is not a Variable of this problem")
        return self._solutions[variable.id]

    def __repr__(self) -> str:
        counts = zip(*np.unique(self.status, return_counts=True), strict=True)
        return f"BatchResult({', '.join(f'{count} {status}' for status, count in counts)})"


def record(result: BatchResult, k: int, twin: Twin, problem: Any) -> None:
    """What this problem, which is on the twin's variables, holds after a solve."""
    result.value[k], result.status[k] = problem.value, problem.status
    if isinstance(stats := problem.solver_stats.extra_stats, Stats):
        result.bound[k], result.gap[k] = stats.bound, stats.gap
    for key, solutions in result._solutions.items():
        value = cvx.parameter_value(twin.leaves[key])
        value = value.toarray() if sp.issparse(value) else value
        solutions[k] = math.nan if value is None else value


def copy_entries(source: BatchResult, at: Any, target: BatchResult, to: Any) -> None:
    for name in ("value", "status", "bound", "gap"):
        getattr(target, name)[to] = getattr(source, name)[at]
    for key, solutions in source._solutions.items():
        target._solutions[key][to] = solutions[at]


def solve_batch(problem: cp.Problem, values: Mapping[Any, Any], **options: Any) -> BatchResult:
    """Solve once for each index of the first axis of the values. The problem is left as it was.

    It takes the options of `solve`. `threads` and `executor` share out the instances.
    """
    options.pop("method", None)
    with as_solver_errors():
        run = BatchRun(problem, Instances.of(problem, values), options)
    try:
        run.solve()
    except KeyboardInterrupt:
        warnings.warn(f"cvxpy-persp: the batch was interrupted: {run.result}.", stacklevel=2)
    if run.errors:
        first = min(run.errors)
        message = f"{len(run.errors)} of the batch failed. At index {first}: {run.errors[first]}"
        warnings.warn(f"cvxpy-persp: {message}", stacklevel=2)
    return run.result


class BatchRun:
    """A plan takes what it can, with no Python between instances. The rest go the long way."""

    def __init__(
        self,
        problem: Any,
        instances: Instances,
        given: dict[str, Any],
        for_backward: bool = False,
    ) -> None:
        self.problem, self.instances, self._for_backward = (
            problem,
            instances,
            for_backward,
        )
        call = Call.of(given)
        if error := call.misspelling:
            with contextlib.suppress(OutsideClassError):
                PerspectiveReduction().read(problem, instances.at(0) if instances.count else None)
                raise error
        self.options, self._may_plan = call.options, not call.foreign_modes
        shared = {"threads": 1, "executor": None, "verbose": False}
        self._given = given | shared if instances.count > 1 else given
        self._call = Call.of(self._given)._replace(wants_duals=False)
        self.result = BatchResult(instances.count, problem.variables())
        self.errors: dict[int, str] = {}
        self.planned: tuple[CompiledProblem, plans.Batch] | None = None
        self._done, self._stop = np.zeros(instances.count, bool), threading.Event()
        self._started = self._reported = time.perf_counter()
        self.threads = self.options.threads or count_cores()

    def solve(self) -> None:
        if self.options.executor is not None:
            self._solve_on_cluster(self.options.executor)
        elif self.instances.count:
            self._solve_planned()
            if len(left := (~self._done).nonzero()[0]):
                twin = Twin(self.problem)
                threads = min(self.threads if twin.is_copy else 1, len(left))
                twins = [twin, *(Twin(self.problem) for _ in range(threads - 1))]
                self.share(lambda k, run: self._solve_each(twins[k], left[run]), len(left), threads)
        self._report(is_last=True)

    def share(self, task: Callable[[int, range], None], count: int, threads: int) -> None:
        """Each thread gets one run of neighbours, which start warm from each other."""
        ends = [count * k // threads for k in range(threads + 1)]
        runs = [range(ends[k], ends[k + 1]) for k in range(threads)]
        if threads == 1:
            return task(0, runs[0])
        with ThreadPoolExecutor(threads - 1, "cvxpy-persp batch") as pool:
            try:
                futures = [submit_or_run(pool, task, k, runs[k]) for k in range(1, threads)]
                task(0, runs[0])
                for future in futures:
                    future.result()
            except BaseException:
                self._stop.set()
                raise

    def threads_for(self, compiled: CompiledProblem) -> int:
        """As many as the work repays."""
        count = self.instances.count
        return min(self.threads, count, 1 + int(count * compiled.plan.work / _WORTH_A_THREAD))

    def _solve_planned(self) -> None:
        options = replace(self.options, verbose=False, warm_start=True)
        has_callbacks = any(map(cvx.is_callback, self.problem.parameters()))
        if not (self._may_plan and allows_plan(options) and plans.has_kernels()) or has_callbacks:
            return
        held = _compiled.pop(self.problem, None)  # taken out while in use
        compiled = held[0] if held else self._compile()
        if compiled is None:
            return
        count, batch = self.threads_for(compiled), self._inputs(compiled)
        workers = (held or [compiled])[:count]
        workers += [compiled.for_thread() for _ in range(count - len(workers))]
        self.planned = compiled, batch
        try:
            self.share(
                lambda k, run: self._run_plan(workers[k], batch, run), len(self._done), len(workers)
            )
        finally:
            self._unpack(compiled, batch)
        if 2 * self._done.sum() > len(self._done):  # or else its units no longer suit
            _compiled[self.problem] = workers

    def _compile(self) -> CompiledProblem | None:
        if self.problem.is_mixed_integer():
            return None
        tried = (self.instances.at(k) for k in range(min(self.instances.count, 2)))
        compiled = next(
            filter(None, (CompiledProblem.of(self.problem, own) for own in tried)), None
        )
        most = math.inf if self._for_backward else 2 * MOST_WORK
        return compiled if compiled and compiled.plan.work <= most else None

    def _inputs(self, compiled: CompiledProblem) -> plans.Batch:
        instances, plan, count = self.instances, compiled.plan, self.instances.count
        inputs = np.empty((count, plan.inputs))
        for source in compiled.read.sources:
            if not source.holds_any(set(instances.stacked)):
                inputs[:, source.place] = source.inputs(instances.shared)
            elif source.is_parameter:
                inputs[:, source.place] = by_columns(instances.stacked[source.node.id])
            else:
                inputs[:, source.place] = [source.inputs(instances.at(k)) for k in range(count)]
        return plans.Batch(plan, inputs, self._for_backward)

    def _run_plan(self, worker: CompiledProblem, batch: plans.Batch, run: range) -> None:
        plan = worker.plan
        plan.forget()  # so that the same batch gives the same answers
        length = max(int(_SLICE / (10 * plan.work + 1)), 1)
        for first in range(run.start, run.stop, length):
            if self._stop.is_set():
                return
            end = min(first + length, run.stop)
            worker.solve_many(batch, first, end, self._clock)
            self._done[first:end] = batch.is_solved[first:end]
            self._report()

    def _clock(self) -> Callable[[], bool]:
        """Whether an instance that starts now must stop."""
        monitor = Monitor(self.options.time_limit)
        return lambda: monitor.must_stop or self._stop.is_set()

    def _unpack(self, compiled: CompiledProblem, batch: plans.Batch) -> None:
        result, done = self.result, self._done
        result.value[done], result.status[done] = (
            compiled.read.sense * batch.value[done],
            cp.OPTIMAL,
        )
        result.bound[done] = compiled.read.sense * batch.bound[done]
        result.gap[done] = list(
            map(relative_gap, result.value[done].tolist(), result.bound[done].tolist())
        )
        x = batch.x.reshape(len(done), -1)[done]
        for key, (columns, shape, _) in compiled.read.unpacker.layouts.items():
            if key in result._solutions:
                own = np.where(columns >= 0, x[:, columns], 0.0)
                result._solutions[key][done] = from_columns(own, shape)

    def _solve_each(self, twin: Twin, indices: Any) -> None:
        result, problem = self.result, twin.problem
        with twin.borrowed():
            for k in indices.tolist():
                if self._stop.is_set():
                    return
                twin.set(self.instances.at(k))
                try:
                    method.answer_call(problem, self._call)
                except InterruptedSolverError:
                    raise KeyboardInterrupt from None
                except cp.SolverError as error:
                    result.status[k], self.errors[k] = cp.settings.SOLVER_ERROR, str(error)
                else:
                    record(result, k, twin, problem)
                self._done[k] = True
                self._report()
                if method.was_interrupted(problem):
                    raise KeyboardInterrupt

    def _solve_on_cluster(self, client: Any) -> None:
        from distributed import as_completed

        count, problem = self.instances.count, self.problem
        tasks = min(_TASKS_PER_WORKER * max(sum(client.nthreads().values()), 1), count)
        runs = [range(count * k // tasks, count * (k + 1) // tasks) for k in range(tasks)]
        model = pickle.dumps((problem.objective, problem.constraints))
        given = self._given | {"executor": None}
        futures = {
            client.submit(_task, model, self.instances.part(run), given, pure=False): run
            for run in runs
        }
        try:
            for future in as_completed(futures, loop=client.loop):
                (part, errors), run = future.result(), futures[future]
                copy_entries(part, slice(None), self.result, run)
                self.errors.update({run.start + k: error for k, error in errors.items()})
                self._done[run] = True
                self._report()
        finally:
            client.cancel(list(futures))

    def _report(self, is_last: bool = False) -> None:
        now = time.perf_counter()
        if self.options.verbose and (is_last or now > self._reported + _PROGRESS_SECONDS):
            self._reported, count = now, f"{self._done.sum():,} of {len(self._done):,}"
            ending = f": {self.result}" if is_last else ""
            print(f"{count} solved in {now - self._started:.3f}s{ending}", flush=True)


def _task(model: bytes, instances: Instances, given: dict[str, Any]) -> tuple[BatchResult, Any]:
    run = BatchRun(cp.Problem(*pickle.loads(model)), instances, given)
    run.solve()
    return run.result, run.errors


def by_columns(stacked: Floats) -> Floats:
    """Each instance's entries in one row, in CVXPY's order."""
    axes = 0, *range(stacked.ndim - 1, 0, -1)
    return stacked.transpose(axes).reshape(len(stacked), math.prod(stacked.shape[1:]))


def from_columns(rows: Floats, shape: tuple[int, ...]) -> Floats:
    return rows.reshape(len(rows), *shape[::-1]).transpose(0, *range(len(shape), 0, -1))
