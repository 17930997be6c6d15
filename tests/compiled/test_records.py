"""Machine code trusts the addresses and the integers that it is given, so Python checks them."""

import numpy as np
import pytest

from cvxpy_persp.compiled.jit import entry
from cvxpy_persp.compiled.record import Record
from cvxpy_persp.core.arrays import Floats, Ints


class Inner(Record):
    count: int
    places: Ints
    values: Floats


class Outer(Record):
    inner: Inner
    python_only = ("note",)


@entry
def pick(inner: Inner, at: int) -> float:
    return inner.values[inner.places[at]]


def filled():
    inner = Inner()
    inner.count, inner.places, inner.values = np.int32(2), np.array([1, 0], np.int32), [3, 4]
    return inner


def test_an_entry_checks_its_records_and_integers():
    assert pick(filled(), 0) == 4 and pick(filled(), np.int64(1)) == 3
    with pytest.raises(TypeError, match=r"argument 0 of pick takes Inner.*not Outer"):
        pick(Outer(), 0)
    with pytest.raises(TypeError, match="argument 1 of pick takes int, not float"):
        pick(filled(), 0.9)


def test_a_field_checks_the_class_of_its_record():
    outer = Outer()
    outer.inner = inner = filled()
    with pytest.raises(TypeError, match=r"Outer\.inner takes Inner.*not Outer"):
        outer.inner = Outer()
    assert outer.inner is inner


@pytest.mark.parametrize(
    ("name", "value"),
    [("count", 1.5), ("count", np.float64(1)), ("places", np.ones(2)), ("places", [0.5, 1])],
)
def test_floats_are_not_truncated(name, value):
    inner = filled()
    with pytest.raises(TypeError, match=f"Inner.{name} takes int"):
        setattr(inner, name, value)
    assert (inner.count, inner.places.tolist()) == (2, [1, 0])


def test_flags_and_empty_arrays_lose_nothing():
    inner = filled()
    inner.count, inner.places = np.True_, np.array([True, False])
    assert (inner.count, inner.places.tolist()) == (1, [1, 0])
    inner.places = np.array([])
    assert inner.places.dtype == np.int64


def test_other_attributes_must_be_declared():
    outer = Outer()
    outer.note = "kept"
    assert outer.note == "kept"
    with pytest.raises(AttributeError, match="Outer has no field iner"):
        outer.iner = filled()


def test_a_record_cannot_be_extended():
    with pytest.raises(TypeError, match="base class"):
        type("Longer", (Inner,), {})
