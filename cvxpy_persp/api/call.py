"""The arguments of one solve: ours, CVXPY's own, and those of another solver."""

import difflib
import functools
from dataclasses import fields
from typing import Any, NamedTuple

import cvxpy as cp

from cvxpy_persp.core.errors import BadDataError
from cvxpy_persp.core.options import OWN_ENGINES, Options, parse_options, suggest
from cvxpy_persp.reduction import cvxpy_internals as cvx

# Arguments of CVXPY's own solve. The first ask for other kinds of problem. The others steer
# a compilation that we skip, and matter only to another solver.
_MODES = ("gp", "qcp", "nlp", "requires_grad")
_STANDARD = (
    *_MODES,
    *("enforce_dpp", "ignore_dpp", "canon_backend", "use_quad_obj", "solver_verbose", "bibtex"),
)
_OF_BISECTION = ("low", "high", "eps", "max_iters", "max_iters_interval_search")  # under qcp=True
_OURS = tuple(field.name for field in fields(Options))
_ALIKE = 0.85  # a name this like one of ours is taken for a misspelling


class Call(NamedTuple):
    options: Options
    given: dict[str, Any]  # those of the options that the user set
    fallback: Any
    standard: dict[str, Any]
    foreign: dict[str, Any]
    names_solver: bool = False
    wants_duals: bool = True  # after a search, they take one more solve

    @classmethod
    def of(cls, arguments: dict[str, Any]) -> "Call":
        given = {name: value for name, value in arguments.items() if name in _OURS}
        known = _STANDARD + _OF_BISECTION * bool(arguments.get("qcp"))
        standard = {name: value for name, value in arguments.items() if name in known}
        foreign = {k: v for k, v in arguments.items() if k not in (*_OURS, *known, "solver")}
        solver, name = arguments.get("solver"), given.get("qp_solver")
        if isinstance(solver, str) and cvx.solves_only_qps(solver.upper()):
            if name not in (None, "auto") and str(name).upper() != solver.upper():
                raise BadDataError(
                    f"solver={solver!r} and qp_solver={name!r} both name the QP solver"
                )
            name, solver = solver, None
        if name is not None:
            name = str(name).lower() if str(name).lower() in OWN_ENGINES else str(name).upper()
            if name not in OWN_ENGINES and name not in _installed_solvers():
                names = [*OWN_ENGINES, *_installed_solvers()]
                raise BadDataError(f"qp_solver {name!r} is not installed{suggest(name, names)}")
        options = parse_options(dict(given, qp_solver=name))
        return cls(options, given, solver, standard, foreign, arguments.get("solver") is not None)

    @property
    def modes(self) -> list[str]:
        return [mode for mode in _MODES if self.standard.get(mode)]

    @property
    def foreign_modes(self) -> list[str]:
        """qcp=True only allows more models, and changes the meaning of none that we solve."""
        return [mode for mode in self.modes if mode != "qcp"]

    @property
    def misspelling(self) -> BadDataError | None:
        """The error for a model that we solve. A solver that is named may have options too."""
        names = [*_OURS, "solver", *_STANDARD]
        for name in self.foreign:
            if not self.names_solver or difflib.get_close_matches(name.lower(), names, 1, _ALIKE):
                return BadDataError(f"unknown option {name!r}{suggest(name, names)}")
        return None


PLAIN_CALL = Call(Options(), {}, None, {}, {})


@functools.cache
def _installed_solvers() -> list[str]:
    return list(cp.installed_solvers())
