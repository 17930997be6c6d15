"""An integer model from start to finish."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from cvxpy_persp.compiled.cores import count_cores
from cvxpy_persp.core import debug
from cvxpy_persp.core.arrays import Floats
from cvxpy_persp.core.errors import NumericalError
from cvxpy_persp.core.model import Model
from cvxpy_persp.core.monitor import LimitReached, Monitor, Names
from cvxpy_persp.core.options import Options
from cvxpy_persp.core.solution import Result, Status
from cvxpy_persp.engines import selection
from cvxpy_persp.integer.fix_and_solve import FixAndSolve, Incumbent
from cvxpy_persp.integer.heuristics.protocol import Occasion
from cvxpy_persp.integer.heuristics.simpler_model import SimplerModel
from cvxpy_persp.integer.highs.sharing import Partner
from cvxpy_persp.integer.parallel.dask_cluster import Cluster
from cvxpy_persp.integer.parallel.threads import Threads
from cvxpy_persp.integer.plan import Planner
from cvxpy_persp.integer.search import node_queue
from cvxpy_persp.integer.structure import preparation, symmetry, tightening
from cvxpy_persp.integer.worker import Worker

_REPORT_SECONDS = 0.25
_LONG_SEARCH = 2048  # nodes


def branch_and_bound(
    model: Model, engine_name: str, options: Options, monitor: Monitor, start: Floats | None
) -> Result:
    """`start` may hold NaN. Its integers, if they are all there, give the first incumbent."""
    monitor.reports_qps = False
    if options.branching == "auto" and monitor.work_limit == math.inf:
        ordered = symmetry.Ordered.of(model)
        model, start = ordered.model, None if start is None else ordered.sorted(start)
        debug.rearrange(ordered.sorted)
    prepared = preparation.prepare(model)
    if prepared is None:
        return Result(Status.INFEASIBLE)
    start = None if start is None else prepared.in_model(start)
    return prepared.undo(_search(prepared.model, engine_name, options, monitor, start))


def describe(model: Model, names: Names, monitor: Monitor) -> list[tuple[str, str]]:
    """What a solve with the default options would print. That takes the hull's root."""
    if (prepared := preparation.prepare(symmetry.Ordered.of(model).model)) is None:
        return [("nodes", "none: the bounds that the rows imply leave no point")]
    engine = selection.for_tree(model, "auto").name
    try:
        return Planner(prepared.model, engine, Options(), monitor).describe(names)
    except LimitReached:
        return [("nodes", "undecided: the root takes long. `verbose=True` will tell")]


def _search(
    model: Model,
    engine_name: str,
    options: Options,
    monitor: Monitor,
    start: Floats | None,
    may_hull: bool = True,
) -> Result:
    incumbent = simpler = None
    try:
        if start is not None and np.isfinite(start[model.integer]).all():
            with contextlib.suppress(NumericalError):  # off the clock: never worse than the start
                incumbent = FixAndSolve(model, engine_name).complete(start, Monitor().quiet())
        planner = Planner(model, engine_name, options, monitor, may_hull)
        form = planner.form if monitor.work_limit == math.inf else None
        if simpler := form and SimplerModel.of(model, form, engine_name, branch_and_bound):
            simpler.best = incumbent
            with contextlib.suppress(NumericalError):
                simpler.find_point(options, monitor)
                if simpler.is_slack and (result := simpler.solve(options, monitor)):
                    return result
            incumbent = simpler.best
        plan, kept = planner.plan()
    except (KeyboardInterrupt, LimitReached) as stop:
        monitor.stopped, monitor.was_interrupted = True, isinstance(stop, KeyboardInterrupt)
        incumbent, bound = (simpler.best, simpler.bound) if simpler else (incumbent, -math.inf)
        return Result(Status.LIMIT, incumbent.x if incumbent else None, bound=bound)
    if isinstance(plan, Result):
        if plan.status != Status.UNBOUNDED:
            return replace(plan, x=incumbent.x if incumbent else None)
        # With rational data, one integer point is enough for the model to be unbounded too.
        with monitor.hiding_values(), debug.suspended():
            found = _search(
                tightening.without_objective(model), engine_name, options, monitor, start
            )
        return plan if found.x is not None else Result(found.status)

    if simpler:
        plan = replace(plan, root=replace(plan.root, bound=max(plan.root.bound, simpler.bound)))
    leader = Worker(plan, node_queue.MEMORY_CAP, monitor.quiet(), kept, None, branch_and_bound)
    if incumbent and plan.root.model.n > model.n:  # its epigraphs need their values
        padded, incumbent = plan.root.extended(incumbent.x, 0.0), None
        with contextlib.suppress(NumericalError):  # the search can do without it
            incumbent = leader.fix_and_solve.complete(padded, Monitor().quiet())
    leader.offer(incumbent)
    leader.start_at_root()
    if options.executor is not None:
        pool: Threads = Cluster(leader, options.executor, monitor.note)
    else:  # Python's nodes hold the GIL, so threads would gain nothing
        threads = options.threads or count_cores()
        pool = Threads(leader, threads if plan.relaxation.is_compiled else 1)
    most_nodes = min(options.node_limit, monitor.nodes + plan.most_nodes)
    result = _drive(pool, replace(options, node_limit=most_nodes), monitor)
    x = None if result.x is None else result.x[: model.n]
    is_lost = result.status == Status.LIMIT and most_nodes <= monitor.nodes < options.node_limit
    if not is_lost or monitor.must_stop:
        return replace(result, x=x)
    monitor.note("The search starts again without the hull, whose intervals do not close the gap.")
    second = _search(model, engine_name, options, monitor, x, may_hull=False)
    return replace(second, bound=max(second.bound, result.bound))


def _is_report_due(monitor: Monitor) -> bool:
    if not monitor.history:
        return True
    last = monitor.history[-1]
    return monitor.nodes > 1.3 * last.nodes or monitor.seconds > last.seconds + _REPORT_SECONDS


def _drive(pool: Threads, options: Options, monitor: Monitor) -> Result:
    leader = pool.leader
    model, gap = leader.plan.root.model, leader.plan.root.gap
    bound, is_finished, next_look = pool.bound(), False, _LONG_SEARCH
    last_best: Incumbent | None = None
    earlier_nodes = monitor.nodes  # of a search by HiGHS that this one takes over from
    node_limit = options.node_limit - earlier_nodes
    partner = Partner(leader, monitor)

    def take_stock() -> Incumbent | None:
        qps, pivots = pool.take_counts()
        monitor.qps, monitor.pivots = monitor.qps + qps, monitor.pivots + pivots
        monitor.nodes = earlier_nodes + pool.nodes
        return pool.incumbent

    try:
        if monitor.work_limit == math.inf or pool.incumbent is None:
            leader.run_heuristics(Occasion.ROOT, pool.incumbent, 0)
        while not is_finished and not monitor.must_stop and pool.nodes + 1 <= node_limit:
            if monitor.work >= monitor.work_limit:
                break
            if partner.is_due:
                partner.take_turn(pool.incumbent)
            else:
                pool.step(node_limit - pool.nodes)
                if pool.nodes >= next_look:  # a long search can afford to look harder for a point
                    leader.run_heuristics(Occasion.LONG_SEARCH, pool.incumbent, next_look)
                    next_look *= 4
                monitor.work = leader.heuristics.all_work
                if monitor.work_limit == math.inf and not pool.is_finished:
                    proved = max(pool.bound(), partner.bound)
                    leader.heuristics.look(pool.incumbent, proved, pool.nodes, leader.monitor)
            best = take_stock()
            value = best.value if best else math.inf
            # Only a bound taken between steps is sure to cover every node.
            partner.follow(pool.bound(), value)
            bound = min(max(pool.bound(), partner.bound), value)
            is_finished = pool.is_finished or partner.has_proof
            if is_finished or best is not last_best or _is_report_due(monitor):
                last_best = best
                t = float(model.risks.values(best.x)[0]) if best else math.nan
                monitor.report(model, t, value, bound)
    except KeyboardInterrupt:
        monitor.interrupt()
    finally:
        pool.close()
        partner.close()
    best = take_stock()
    engine = selection.HIGHS if is_finished and not pool.is_finished else leader.plan.solved_by
    monitor.nodes = max(monitor.nodes, int(is_finished))  # a heuristic's point may close the root
    if best is None:
        if is_finished and not (pool.is_proof or engine == selection.HIGHS):
            raise NumericalError("no integer point was found, and some nodes could not be solved")
        return Result(
            Status.INFEASIBLE if is_finished else Status.LIMIT, bound=bound, engine=engine
        )
    is_closed = bound >= best.value - gap.allowed(best.x, best.value)
    status = Status.OPTIMAL if is_closed and best.is_accurate else Status.INACCURATE
    status, bound = (
        status if is_closed or is_finished else Status.LIMIT,
        gap.reported(best.x, best.value, bound),
    )
    return Result(status, best.x, bound=bound, engine=engine)
