"""The user's limits, under the names that a fallback solver knows them by."""

import math
from typing import Any, NamedTuple


class _Names(NamedTuple):
    time_limit: str | None = None
    mip_gap: str | None = None
    node_limit: str | None = None
    mip_abs_gap: str | None = None
    group: str | None = None  # the argument that holds them, where CVXPY wants a dictionary


_NAMES = {
    "CBC": _Names("maximumSeconds", "allowableFractionGap", mip_abs_gap="allowableGap"),
    "CLARABEL": _Names("time_limit"),
    "COPT": _Names("TimeLimit", "RelGap", "NodeLimit", "AbsGap"),
    "CPLEX": _Names(
        "timelimit",
        "mip.tolerances.mipgap",
        "mip.limits.nodes",
        "mip.tolerances.absmipgap",
        "cplex_params",
    ),
    "GUROBI": _Names("TimeLimit", "MIPGap", "NodeLimit", "MIPGapAbs"),
    "HIGHS": _Names("time_limit", "mip_rel_gap", "mip_max_nodes", "mip_abs_gap"),
    "MOSEK": _Names(
        "MSK_DPAR_OPTIMIZER_MAX_TIME",
        "MSK_DPAR_MIO_TOL_REL_GAP",
        None,
        "MSK_DPAR_MIO_TOL_ABS_GAP",
        "mosek_params",
    ),
    "SCIP": _Names(
        "limits/time", "limits/gap", "limits/totalnodes", "limits/absgap", "scip_params"
    ),
    "SCIPY": _Names("time_limit", "mip_rel_gap", "node_limit", group="scipy_options"),
    "SCS": _Names("time_limit_secs"),
}
_LEAST_SECONDS = 1e-6  # SCS reads 0 as no limit
_MOST_NODES = 2**31 - 1  # solvers hold the count in a C int


def translate_limits(
    solver: Any, given: dict[str, Any], is_integer: bool
) -> tuple[dict[str, Any], list[str]]:
    """Arguments for `Problem.solve`, and the given limits that they leave out."""
    names = _NAMES.get(str(solver).upper(), _Names())
    if given.get("qcp") or given.get("nlp"):  # these do not end in one call of the solver
        names = _Names()
    arguments: dict[str, Any] = {}
    lost = ["callback"] if given.get("callback") else []
    for option in (
        ("time_limit", "mip_gap", "mip_abs_gap", "node_limit") if is_integer else ("time_limit",)
    ):
        value, name = given.get(option), getattr(names, option)
        if value is None or value == math.inf:
            continue
        if name is None:
            lost.append(option)
        elif option == "node_limit":
            arguments[name] = min(int(value), _MOST_NODES)
        else:
            arguments[name] = max(float(value), _LEAST_SECONDS if option == "time_limit" else 0.0)
    if arguments and names.group == "scipy_options":
        arguments["method"] = "highs"  # CVXPY warns of options that name none
    return {names.group: arguments} if names.group and arguments else arguments, lost
