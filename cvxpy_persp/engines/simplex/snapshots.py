"""Copies of an optimum and its Cholesky factor, to return to without forming the factor again."""

import numpy as np

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints
from cvxpy_persp.engines.simplex import basis, perturbation
from cvxpy_persp.engines.simplex.codes import BASIC
from cvxpy_persp.engines.simplex.state import State

_MEMORY = 16_000_000  # words
_MAX_SLOTS = 64


class Snapshots(Record):
    """A ring of slots. Each is labelled, so that a caller can tell if its own was overwritten."""

    slots: int
    largest: int  # order of a factor that fits
    label: Ints
    size: Ints
    age: Ints
    supers: Ints
    vectors: Floats
    factors: Floats

    def __init__(self, state: State) -> None:
        super().__init__()
        self.largest = largest = min(state.n, 2 * state.factor.size + 50)
        triangle = largest * (largest + 1) // 2
        self.slots = slots = min(max(_MEMORY // (triangle + 4 * state.total), 1), _MAX_SLOTS)
        self.label, self.size, self.age = np.full((3, slots), -1)
        self.supers = np.empty(slots * largest, np.int64)
        self.vectors, self.factors = np.empty(slots * 4 * state.total), np.empty(slots * triangle)


@kernel
def _copy(target: Floats, target_at: int, source: Floats, source_at: int, count: int) -> None:
    for i in range(count):
        target[target_at + i] = source[source_at + i]


@kernel
def save(shots: Snapshots, s: State, depth: int, label: int) -> None:
    slot, r = depth % shots.slots, s.factor
    if r.size > shots.largest:
        return
    shots.label[slot], shots.size[slot], shots.age[slot] = label, r.size, s.age
    at = 4 * slot * s.total
    _copy(shots.vectors, at, s.x, 0, s.total)
    _copy(shots.vectors, at + s.total, s.gradient, 0, s.total)
    _copy(shots.vectors, at + 2 * s.total, s.on_face, 0, s.total)
    _copy(shots.vectors, at + 3 * s.total, s.edge_weight, 0, s.total)
    at = slot * (shots.largest * (shots.largest + 1) // 2)
    for i in range(r.size):
        shots.supers[slot * shots.largest + i] = s.supers[i]
        _copy(shots.factors, at, r.data, i * r.stride + i, r.size - i)
        at += r.size - i
    s.work += s.total + r.size * (r.size + 20) // 4


@kernel
def restore(shots: Snapshots, s: State, depth: int, label: int, statuses: Ints) -> bool:
    """False if there is no such snapshot. The caller then moves the variables' bounds."""
    slot, r = depth % shots.slots, s.factor
    if shots.label[slot] != label or s.widened:
        return False
    perturbation.restore_costs(s)
    r.size, s.age, s.stale_prices = shots.size[slot], shots.age[slot], True
    at = 4 * slot * s.total
    _copy(s.x, 0, shots.vectors, at, s.total)
    _copy(s.gradient, 0, shots.vectors, at + s.total, s.total)
    _copy(s.on_face, 0, shots.vectors, at + 2 * s.total, s.total)
    _copy(s.edge_weight, 0, shots.vectors, at + 3 * s.total, s.total)
    at = slot * (shots.largest * (shots.largest + 1) // 2)
    for i in range(r.size):
        s.supers[i] = shots.supers[slot * shots.largest + i]
        s.position[s.supers[i]] = i
        _copy(r.data, i * r.stride + i, shots.factors, at, r.size - i)
        at += r.size - i
    count = 0
    for j in range(s.total):
        if s.status[j] != statuses[j]:
            basis.set_status(s, j, statuses[j])
        if statuses[j] == BASIC:
            s.basis[count] = j
            count += 1
    # A variable that was parked comes back as a superbasic, which the factor knows nothing of.
    s.stale_factors = count + r.size != _count_free(s)
    s.lu.credit = -1
    s.work += 3 * s.total + r.size * (r.size + 20) // 4
    return True


@kernel
def _count_free(s: State) -> int:
    count = 0
    for j in range(s.total):
        count += s.status[j] >= BASIC
    return count
