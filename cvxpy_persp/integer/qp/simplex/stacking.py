"""Several risks as the one square of a QP, and the weights that its search starts from."""

from dataclasses import replace

import numpy as np

from cvxpy_persp.core.penalty import HALF_SQUARE
from cvxpy_persp.engines.simplex.engine import SimplexEngine
from cvxpy_persp.engines.simplex.weighting import Weighting
from cvxpy_persp.integer.qp.simplex.line_search import LineSearch
from cvxpy_persp.integer.qp.simplex.link import Link
from cvxpy_persp.integer.qp.simplex.newton import Newton
from cvxpy_persp.integer.qp.simplex.several_risks import Search
from cvxpy_persp.integer.qp.simplex.terms import Terms
from cvxpy_persp.integer.root import Continuous
from cvxpy_persp.integer.search.tree import Tree

_SMALL_RISK = 1e-2  # of its terms at a typical point: less at the root says nothing about its size
_LEAST_WEIGHT = 1e-4  # of the typical one, for a risk that the root leaves slack


class Stacked:
    """Its model has all the risks' rows, and a row for each epigraph variable."""

    def __init__(self, solved: Continuous) -> None:
        self._solved, model, risks, x = solved, solved.model, solved.model.risks, solved.result.x
        assert x is not None
        self._risk = risks.values(x)
        typical = np.maximum(self._risk, _SMALL_RISK * risks.magnitudes(model.natural_units))
        self._typical = np.where(typical > 0, typical, 1.0)
        # rho puts each epigraph variable in the units of its risk.
        self._rho = np.where(risks.power == 1, 1.0, 0.25 / self._typical**2)
        rows, at = model.risk, np.flatnonzero(risks.epigraph >= 0)
        rows = replace(
            rows,
            diagonal_column=np.append(rows.diagonal_column, risks.epigraph[at]),
            diagonal_value=np.append(rows.diagonal_value, np.sqrt(self._rho[at])),
            offset=np.append(rows.offset, np.zeros(len(at))),
            source_row=np.arange(len(rows.offset) + len(at)),
        )
        self.model, self._owner = model.with_penalty(HALF_SQUARE, rows), np.append(risks.owner, at)

    def search(self, engine: SimplexEngine, link: Link, tree: Tree) -> Search:
        """Also gives the tree's node the warm-start data that stand for the root's multipliers."""
        model, duals, state = self._solved.model, self._solved.result.duals, engine.state
        assert duals is not None
        risks, search = model.risks, Search()
        size = self._solved.size or float(np.abs(model.c) @ model.natural_units) or 1.0
        typical_weight = size / self._typical**2
        weight = risks.norms(duals.u) / np.maximum(self._risk, _SMALL_RISK * self._typical)
        weight = np.maximum(weight, _LEAST_WEIGHT * typical_weight)
        price = duals.epigraph + weight * self._rho * self._risk**risks.power

        search.terms = terms = Terms(model, engine.scaling.column)
        terms.typical_risk, terms.typical_weight = self._typical, typical_weight
        terms.rho, terms.largest = self._rho, link.lagrangian.high
        search.newton, search.line = Newton(risks.count, state.total), LineSearch()
        search.weighting = Weighting(state.hessian, self.model.risk, self._owner, risks.count)
        search.link, link.root_tau, search.size = link, 1 / weight.sum(), size
        tree.node.warm[:] = search.root_warm = np.append(weight, price * (risks.epigraph >= 0))
        return search
