"""Convex costs and rows, which need no integers."""

import math

from benchmarks.composed.book import Book
from benchmarks.composed.model import Atom, Term


def _on_trades(book: Book, atom: Atom, most: float) -> Term:
    rates = book.rng.uniform(0.1 * most, most, book.pick([1, book.n]))
    return Term(atom, (book.trade,), rates)


def spread(book: Book) -> None:
    book.model.terms.append(_on_trades(book, book.pick([Atom.ABS, Atom.POS]), 0.2))


def borrowing(book: Book) -> None:
    book.model.terms.append(Term(Atom.POS, (-book.weights,), book.rng.uniform(0.02, 0.2)))


def impact(book: Book) -> None:
    book.model.terms.append(_on_trades(book, Atom.POWER, 0.8))


def huber(book: Book) -> None:
    book.model.terms.append(_on_trades(book, Atom.HUBER, 2))


def turnover_limit(book: Book) -> None:
    most = book.rng.uniform(0.3, 1.2)
    if book.chance(0.5):
        book.model.at_most(0, most, Term(Atom.ABS, (book.trade,)))
    else:
        book.model.at_most(book.trade_size.sum(), most)


def fees_in_the_budget(book: Book) -> None:
    book.spent_terms.append(_on_trades(book, book.pick([Atom.ABS, Atom.ABS, Atom.POWER]), 0.1))


def cost_on_some_exposures(book: Book) -> None:
    some = book.exposures[: book.rng.integers(1, max(2, len(book.exposures)))]
    if book.chance(0.7):
        book.model.linear += book.rng.normal(0, 0.6, len(some)) @ some
    else:
        book.model.terms.append(Term(book.pick([Atom.ABS, Atom.POS, Atom.HUBER]), (some,), 0.3))
    if book.chance(0.5):
        book.model.terms.append(Term(book.pick([Atom.SQUARES, Atom.NORM]), (book.exposures,)))


def exposure_limits(book: Book) -> None:
    book.model.within(book.exposures, book.rng.uniform(0.15, 0.6))


def banned_names(book: Book) -> None:
    banned = book.weights[book.some_names()[: book.n // 2]]
    book.model.at_most(book.pick([banned, banned.sum()]), 0)


def gate_fixed_by_a_row(book: Book) -> None:
    """A big M on a continuous variable, beside a floor and a ceiling that may cross."""
    gate, weight = book.model.variable("gate", 1), book.weights[book.rng.integers(book.n)]
    book.model.equal(gate, 1)
    book.model.at_most(book.weights, 0, unless=gate)
    floor = book.rng.uniform(0.1, 0.3)
    book.model.at_most(floor, weight)
    book.model.at_most(weight, floor - book.rng.uniform(-0.2, 0.05) * gate)


def overlay(book: Book) -> None:
    """A position outside the budget. The model is unbounded if it gains more than it costs."""
    position = book.model.variable("overlay", 1, book.pick([0, -math.inf]))
    hedged = book.rng.normal(0, 0.3, book.n) @ book.weights + position
    atom = book.pick([Atom.NORM, Atom.ABS])
    parts = (hedged, 0.3 * book.weights) if atom == Atom.NORM else (hedged,)
    book.model.terms.append(Term(atom, parts, 0.3))
    book.model.linear -= book.pick([0.1, 0.2, 0.5]) * position


COSTS = (
    spread,
    borrowing,
    impact,
    huber,
    turnover_limit,
    fees_in_the_budget,
    cost_on_some_exposures,
    exposure_limits,
    banned_names,
    gate_fixed_by_a_row,
    overlay,
)
