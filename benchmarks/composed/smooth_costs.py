"""Logarithms, exponentials and general powers, in the objective or under a limit."""

from dataclasses import replace

import numpy as np

from benchmarks.composed.book import Book
from benchmarks.composed.model import Atom, Term


def _cost_or_limit(book: Book, term: Term) -> None:
    """A limit is near what equal weights would need, so that it often binds and may not be met."""
    if book.chance(0.65):
        book.model.terms.append(term)
        return
    book.note("under a limit")
    point = np.zeros(len(book.model.lo))
    point[: book.n] = np.linalg.solve(book.weights.matrix, np.full(book.n, 1 / book.n))
    usual = term.at(point)
    most = (usual if np.isfinite(usual) else 1) + book.rng.uniform(-0.05, 0.4) * np.sum(term.weight)
    book.model.at_most(0, most, term)


def _weights(book: Book, most: float, count: int) -> np.ndarray:
    return book.rng.uniform(0.1 * most, most, book.pick([1, count]))


def growth(book: Book) -> None:
    wealth = 1 + book.rng.normal(0.1, 0.4, (int(book.rng.integers(1, 7)), book.n)) @ book.weights
    _cost_or_limit(book, Term(Atom.LOG, (wealth,), _weights(book, 0.6, len(wealth))))


def budgets(book: Book) -> None:
    """With no cushion, a name that a rule switches off leaves the domain."""
    held = book.weights[book.some_names()] + book.pick([0, 0.1])
    _cost_or_limit(book, Term(Atom.LOG, (held,), _weights(book, 0.3, len(held))))


def entropy(book: Book) -> None:
    if book.chance(0.5):
        _cost_or_limit(book, Term(Atom.ENTROPY, (book.weights + 0.7,), _weights(book, 1, book.n)))
    else:  # the optimum may be on the end of the domain
        book.model.terms.append(Term(Atom.ENTROPY, (book.weights,), _weights(book, 0.5, book.n)))


def losses(book: Book) -> None:
    loss = book.rng.normal(-0.3, 1.5, (int(book.rng.integers(1, 6)), book.n)) @ book.weights
    atom = book.pick([Atom.EXP, Atom.LOGISTIC])
    _cost_or_limit(book, Term(atom, (loss,), _weights(book, 0.4, len(loss))))


def general_power(book: Book) -> None:
    exponent = book.pick([-2.0, -1.0, -0.5, 0.25, 0.5, 0.7, 1.2, 1.6, 2.5, 3.0, 4.0])
    argument = book.trade if exponent > 1 else book.weights + book.rng.uniform(0.3, 1)
    term = Term(Atom.GENERAL_POWER, (argument,), _weights(book, 0.5, book.n))
    _cost_or_limit(book, replace(term, exponent=exponent))


SMOOTH_COSTS = (growth, budgets, entropy, losses, general_power)
