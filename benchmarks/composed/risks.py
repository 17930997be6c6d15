"""Risks. The covariance and the use that is made of it are drawn independently."""

from dataclasses import replace

import numpy as np

from benchmarks.composed.book import Book
from benchmarks.composed.model import Atom, Term

COVARIANCES = ("factors and diagonal", "factors and diagonal", "dense", "no diagonal", "diagonal")


def _risk(book: Book, atom: Atom, weight: float = 1.0) -> Term:
    rng, n = book.rng, book.n
    book.note(covariance := book.pick(COVARIANCES))
    active = book.weights - book.pick([np.zeros(n), rng.dirichlet(np.ones(n))])
    specific = rng.uniform(0.2, 0.7, n)
    if covariance == "dense":
        factor = np.vstack([rng.normal(0, 0.4, (2, n)), np.diag(specific)])
        sigma = factor.T @ factor
        return Term(atom, (np.linalg.cholesky(sigma).T @ active,), weight, (active, sigma))
    if covariance == "diagonal":
        return Term(atom, (specific * active,), weight)
    if covariance == "no diagonal":
        return Term(atom, (book.exposures,), weight)
    return Term(atom, (book.exposures, specific * active), weight)


def _limit(book: Book, atom: Atom, slack: float) -> None:
    deviation = slack * book.rng.uniform(0.25, 0.8)
    book.model.at_most(0, deviation if atom == Atom.NORM else deviation**2, _risk(book, atom))


def variance(book: Book) -> None:
    book.model.terms.append(_risk(book, Atom.SQUARES, book.rng.uniform(0.3, 3)))


def deviation(book: Book) -> None:
    book.model.terms.append(_risk(book, Atom.NORM, book.rng.uniform(0.2, 2)))


def deviation_beside_its_square(book: Book) -> None:
    risk = _risk(book, Atom.NORM, book.rng.uniform(0.2, 1))
    book.model.terms += [risk, replace(risk, atom=Atom.SQUARES)]


def deviation_limit(book: Book) -> None:
    _limit(book, Atom.NORM, 1)


def variance_limit(book: Book) -> None:
    _limit(book, Atom.SQUARES, 1)


def limit_that_cannot_bind(book: Book) -> None:
    """Unless the weights have no cap."""
    _limit(book, book.pick([Atom.NORM, Atom.SQUARES]), 30)


def chance_constraint(book: Book) -> None:
    loss = book.rng.normal(-0.2, 0.3, book.n) @ book.weights
    book.model.at_most(loss, book.rng.uniform(0.3, 1), _risk(book, Atom.NORM, 1.645))


def worst_cases(book: Book) -> None:
    """Epigraph variables over one norm. Some have a cost, and the others a cap."""
    rng, count = book.rng, int(book.rng.integers(1, 4))
    worst, priced = book.model.variable("worst", count), int(rng.integers(1, count + 1))
    losses = rng.normal(0, 0.4, (count, book.n)) @ book.weights
    book.model.at_most(losses, worst, _risk(book, book.pick([Atom.NORM, Atom.SQUARES])))
    book.model.linear += rng.uniform(0.3, 1, priced) @ worst[:priced]
    if priced < count:
        book.model.at_most(worst[priced:], rng.uniform(0.4, 2))


RISKS = (
    variance,
    variance,
    deviation,
    deviation,
    deviation_beside_its_square,
    deviation_limit,
    variance_limit,
    limit_that_cannot_bind,
    chance_constraint,
    worst_cases,
)
