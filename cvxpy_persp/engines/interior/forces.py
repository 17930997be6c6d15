"""An iterate's multipliers, in the order of `Lowered.forces`."""

import numpy as np

from cvxpy_persp.compiled.jit import entry
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.engines.cone_form import IN_OBJECTIVE
from cvxpy_persp.engines.interior.iterate import Iterate
from cvxpy_persp.engines.interior.units import Units
from cvxpy_persp.engines.lowering import Lowered
from cvxpy_persp.linalg.vectors import copy


class Forces(Record):
    bounds: int
    bound: Ints  # the iterate's constraint, for each bound that was a row
    value: Floats
    unit: Floats

    def __init__(self, form: Lowered, it: Iterate, units: Units) -> None:
        super().__init__()
        bound_of = np.zeros((2, it.total), np.int64)
        bound_of[1 * (it.sign[: it.bounds] < 0), it.node[: it.bounds]] = np.arange(it.bounds)
        self.bound = bound_of[1 * (form.bound_slopes > 0), form.bound_columns]
        self.bounds, operands = len(self.bound), np.ones(it.terms.count + it.terms.divisors)
        of_nodes = 1 / units.of_node
        self.unit = units.objective * np.concatenate(
            [of_nodes, of_nodes[form.bound_columns], operands]
        )
        self.value = np.zeros(len(self.unit))


@entry
def read_forces(f: Forces, it: Iterate) -> None:
    t, first = it.terms, it.total + f.bounds
    copy(f.value, 0, it.point, 0, it.total)
    for b in range(f.bounds):
        f.value[it.total + b] = it.dual[f.bound[b]]
    for k in range(t.count):
        price = t.weight[k] * (1.0 if t.row[k] == IN_OBJECTIVE else it.point[t.row[k]])
        f.value[first + k] = price * t.slope[k]
        if t.divisor_of[k] >= 0:
            f.value[first + t.count + t.divisor_of[k]] = price * t.intercept[k]
