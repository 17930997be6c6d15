"""An integer model from start to finish."""

import contextlib
import math
import os
from dataclasses import replace

import numpy as np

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
from cvxpy_persp.integer.highs import sharing
from cvxpy_persp.integer.highs.outer_approximation import OuterApproximation
from cvxpy_persp.integer.parallel.dask_cluster import DaskTeam
from cvxpy_persp.integer.parallel.threads import ThreadTeam
from cvxpy_persp.integer.plan import Planner
from cvxpy_persp.integer.search import node_queue
from cvxpy_persp.integer.search.tree import WORK_PER_SECOND
from cvxpy_persp.integer.structure import preparation, symmetry, tightening
from cvxpy_persp.integer.worker import Worker

_REPORT_SECONDS = 0.25
_TURN = WORK_PER_SECOND // 10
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
    start = None if start is None else start - prepared.origin
    return prepared.undo(_search(prepared.model, engine_name, options, monitor, start))


def describe(model: Model, names: Names) -> list[tuple[str, str]]:
    """What a solve with the default options would print. That takes the hull's root."""
    if (prepared := preparation.prepare(symmetry.Ordered.of(model).model)) is None:
        return [("nodes", "none: the bounds that the rows imply leave no point")]
    engine = selection.for_tree(model, "auto").name
    return Planner(prepared.model, engine, Options(), Monitor().quiet()).describe(names)


def _search(
    model: Model, engine_name: str, options: Options, monitor: Monitor, start: Floats | None
) -> Result:
    incumbent = None
    try:
        if start is not None and np.isfinite(start[model.integer]).all():
            with contextlib.suppress(NumericalError, LimitReached):
                incumbent = FixAndSolve(model, engine_name).complete(start, monitor)
        plan, kept = Planner(model, engine_name, options, monitor).plan()
    except (KeyboardInterrupt, LimitReached):
        monitor.stopped = True
        return Result(Status.LIMIT, incumbent.x if incumbent else None)
    if isinstance(plan, Result):
        if plan.status != Status.UNBOUNDED:
            return replace(plan, x=incumbent.x if incumbent else None)
        # With rational data, one integer point is enough for the model to be unbounded too.
        with monitor.hiding_values(), debug.suspended():
            found = _search(
                tightening.without_objective(model), engine_name, options, monitor, start
            )
        return plan if found.x is not None else Result(found.status)

    leader = Worker(plan, node_queue.MEMORY_CAP, monitor.quiet(), kept, None, branch_and_bound)
    if incumbent and plan.root.model.n > model.n:  # its epigraphs need their values
        padded = plan.root.extended(incumbent.x, 0.0)
        incumbent = leader.fix_and_solve.complete(padded, Monitor().quiet())
    leader.offer(incumbent)
    leader.start_at_root()
    if options.executor is not None:
        team: ThreadTeam = DaskTeam(leader, options.executor, monitor.note)
    else:  # Python's nodes hold the GIL, so threads would gain nothing
        threads = options.threads or _count_cores()
        team = ThreadTeam(leader, threads if plan.relaxation.is_compiled else 1)
    result = _drive(team, options, monitor)
    return replace(result, x=None if result.x is None else result.x[: model.n])


def _count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _is_report_due(monitor: Monitor) -> bool:
    if not monitor.history:
        return True
    last = monitor.history[-1]
    return monitor.nodes > 1.3 * last.nodes or monitor.seconds > last.seconds + _REPORT_SECONDS


def _drive(team: ThreadTeam, options: Options, monitor: Monitor) -> Result:
    leader = team.leader
    model, gap = leader.plan.root.model, leader.plan.root.gap
    bound, is_finished, next_look = team.bound(), False, _LONG_SEARCH
    last_best: Incumbent | None = None
    earlier_nodes = monitor.nodes  # of a search by HiGHS that this one takes over from
    node_limit = options.node_limit - earlier_nodes
    highs, shares = None, sharing.Shares()

    def take_stock() -> Incumbent | None:
        qps, pivots = team.take_counts()
        monitor.qps, monitor.pivots = monitor.qps + qps, monitor.pivots + pivots
        monitor.nodes = earlier_nodes + team.nodes
        return team.incumbent

    try:
        leader.run_heuristics(Occasion.ROOT, team.incumbent, 0)
        may_share = monitor.work_limit == math.inf and sharing.suits(leader.plan)
        while not is_finished and not monitor.must_stop and team.nodes + 1 <= node_limit:
            if monitor.work >= monitor.work_limit:
                break
            if may_share and shares.credit > 0:
                highs = highs or OuterApproximation(leader.plan.root, leader.offer, monitor.quiet())
                before = highs.work
                highs.take_turn(int(min(shares.credit, _TURN)) + 1, team.incumbent)
                shares.credit, may_share = shares.credit - (highs.work - before), not highs.is_spent
            else:
                team.step(node_limit - team.nodes)
                if team.nodes >= next_look:  # a long search can afford to look harder for a point
                    leader.run_heuristics(Occasion.LONG_SEARCH, team.incumbent, next_look)
                    next_look *= 4
                monitor.work = leader.heuristics.tree_work
                if leader.heuristics.is_search_hard and monitor.work_limit == math.inf:
                    leader.run_heuristics(Occasion.HARD_SEARCH, team.incumbent, team.nodes)
            best = take_stock()
            value = best.value if best else math.inf
            # Only a bound taken between steps is sure to cover every node.
            own, other = team.bound(), highs.bound if highs else -math.inf
            if may_share:
                shares.earn(
                    leader.heuristics.all_work,
                    own,
                    value,
                    other if highs and highs.has_searched else None,
                )
            bound = min(max(own, other), value)
            is_finished = team.is_finished or (highs is not None and other >= leader.tree.cutoff)
            if is_finished or best is not last_best or _is_report_due(monitor):
                last_best = best
                t = float(model.risks.values(best.x)[0]) if best else math.nan
                monitor.report(model, t, value, bound)
    except KeyboardInterrupt:
        monitor.stopped = True
        monitor.note("Interrupted.")
    finally:
        team.close()
        if highs:
            highs.close()
    best = take_stock()
    engine = selection.HIGHS if is_finished and not team.is_finished else leader.plan.solved_by
    monitor.nodes = max(monitor.nodes, int(is_finished))  # a heuristic's point may close the root
    if best is None:
        if is_finished and not (team.is_proof or engine == selection.HIGHS):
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
