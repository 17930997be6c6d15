"""Discrete rules. Each adds itself to a book, whatever else the book has."""

import math

import numpy as np

from benchmarks.composed.affine import Affine
from benchmarks.composed.book import Book
from benchmarks.composed.model import Atom, Term


def _count(book: Book, binaries: Affine) -> None:
    count, total = book.rng.integers(min(2, len(binaries) - 1), len(binaries)), binaries.sum()
    match book.pick(["<=", "<=", "==", ">="]):
        case "<=":
            book.model.at_most(total, count)
        case "==":
            book.model.equal(total, count)
        case ">=":
            book.model.at_most(count, total)


def _charge(book: Book, binaries: Affine) -> None:
    fees = book.rng.uniform(0.005, 0.06, book.pick([1, len(binaries)]))
    book.model.linear += (fees * binaries).sum()


def _restrict(book: Book, binaries: Affine) -> None:
    """Make the binaries matter."""
    book.pick([_count, _charge])(book, binaries)


def count_of_names(book: Book) -> None:
    _count(book, book.held)


def count_of_trades(book: Book) -> None:
    _count(book, book.traded)


def least_holding(book: Book) -> None:
    book.model.at_most(book.rng.uniform(0.1, 0.35) * book.held, book.weights)


def least_trade(book: Book) -> None:
    least, sides = book.rng.uniform(0.05, 0.25), []
    for name, amount in zip(("buying", "selling"), book.buy_and_sell, strict=True):
        sides.append(on := book.model.binary(name, book.n))
        book.switch(amount, on, is_signed=False)
        book.model.at_most(least * on, amount)
    book.model.at_most(sides[0] + sides[1], 1)
    if book.chance(0.5):
        _restrict(book, sides[0] + sides[1])


def fees(book: Book) -> None:
    _charge(book, book.traded if book.chance(0.6) else book.held)


def rebates(book: Book) -> None:
    binaries = book.traded if book.chance(0.6) else book.held
    _charge(book, -binaries)
    _count(book, binaries)


def fixed_fees_in_the_budget(book: Book) -> None:
    book.spent += book.rng.uniform(0.005, 0.05) * book.traded.sum()


def lots(book: Book) -> None:
    names = book.some_names()
    most = book.pick([4, math.inf]) if book.is_capped else 4
    count = book.model.variable("lots", len(names), -most, most, integer=True)
    book.model.equal(book.trade[names], book.rng.uniform(0.04, 0.2, len(names)) * count)
    book.has_lots = True


def long_or_short(book: Book) -> None:
    long, short = book.model.binary("long", book.n), book.model.binary("short", book.n)
    least = book.rng.uniform(0.03, 0.15)
    book.model.at_most(book.weights, -least * short, unless=long)
    book.model.at_most(least * long, book.weights, unless=short)
    book.model.at_most(long + short, 1)
    _restrict(book, long + short)


def free_allowance(book: Book) -> None:
    above = book.indicator("above", book.n)
    allowance = book.rng.uniform(0.03, 0.2, book.n) * (book.rng.random(book.n) < 0.6)
    book.model.at_most(book.weights, allowance, unless=above)
    _restrict(book, above)


def one_binary_for_a_group(book: Book) -> None:
    count = max(2, book.n // 2)
    members = np.eye(count)[book.rng.permutation(book.n) % count]
    opened = book.indicator("opened", count)
    if book.may_short or book.chance(0.5):
        book.switch(book.weights, members @ opened, book.may_short)
    else:
        book.switch(members.T @ book.weights, opened, is_signed=False)
    _restrict(book, opened)


def tiers(book: Book) -> None:
    """Several binaries on one name: each threshold that it passes has its own fee."""
    names = book.some_names()[:2]
    for threshold in np.sort(book.rng.uniform(0, 0.5, book.rng.integers(2, 4))):
        passed = book.indicator("passed", len(names))
        book.model.at_most(book.weights[names], threshold, unless=passed)
        _charge(book, passed)


def either_or(book: Book) -> None:
    """An exposure stays out of an interval."""
    exposure, is_high = book.rng.normal(size=book.n) @ book.trade, book.model.binary("high", 1)
    book.model.at_most(exposure, -book.rng.uniform(0.02, 0.3), unless=is_high)
    book.model.at_most(book.rng.uniform(0.02, 0.3), exposure, unless=1 - is_high)


def tax_lots(book: Book) -> None:
    """Harvest losses lot by lot, and buy no name that is sold."""
    rng, model, n = book.rng, book.model, book.n
    sizes = (book.before[:, None] * rng.dirichlet(np.ones(2), n)).ravel()
    sold, bought = model.variable("sold", 2 * n, 0, sizes), model.variable("bought", n, 0)
    by_name, buying = np.repeat(np.eye(n), 2, axis=1) @ sold, model.binary("buying", n)
    model.equal(book.trade, bought - by_name)
    book.switch(bought, buying, is_signed=False)
    model.at_most(by_name, 0, unless=1 - buying)
    model.linear += rng.normal(0, 0.1, 2 * n) @ sold


def limit_waived_for_a_fee(book: Book) -> None:
    waived, distance = book.indicator("waived", 1), book.pick([Atom.NORM, Atom.SQUARES, Atom.ABS])
    book.model.at_most(0, book.rng.uniform(0.05, 0.4), Term(distance, (book.trade,)), unless=waived)
    _charge(book, waived)


def integer_fixed_by_a_row(book: Book) -> None:
    binaries = book.traded if book.chance(0.3) else book.held
    book.model.equal(binaries[book.rng.integers(book.n)], book.rng.integers(2))


RULES = (
    count_of_names,
    count_of_trades,
    least_holding,
    least_trade,
    fees,
    rebates,
    fixed_fees_in_the_budget,
    lots,
    long_or_short,
    free_allowance,
    one_binary_for_a_group,
    tiers,
    either_or,
    tax_lots,
    limit_waived_for_a_fee,
    integer_fixed_by_a_row,
)
