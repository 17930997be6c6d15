"""Draws rules, risks and costs independently, and puts them on one book."""

from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.composed.book import Book
from benchmarks.composed.costs import COSTS
from benchmarks.composed.model import Atom, Model, Term
from benchmarks.composed.risks import RISKS
from benchmarks.composed.rules import RULES
from benchmarks.composed.smooth_costs import SMOOTH_COSTS

Part = Callable[[Book], None]

# The probabilities of 0, 1, 2 and 3 parts of each kind.
RULE_COUNTS = (0.55, 0.22, 0.16, 0.07)
RISK_COUNTS = (0.08, 0.55, 0.27, 0.1)
COST_COUNTS = (0.25, 0.35, 0.25, 0.15)
MOST_NAMES = (8, 6, 5, 4)  # by the number of rules, so that enumeration stays cheap


def draw(rng: np.random.Generator, smooth_costs: int = 0) -> Model:
    rules = _some(rng, RULES, RULE_COUNTS)
    whole_shares = len(rules) < 2 and rng.random() < 0.06
    n = int(rng.integers(3, MOST_NAMES[len(rules) + 2 * whole_shares] + 1))
    book = Book(rng, n, whole_shares)
    book.model.linear -= rng.normal(0.2, 0.3, n) @ book.weights
    parts = [*rules, *_some(rng, RISKS, RISK_COUNTS), *_some(rng, COSTS, COST_COUNTS)]
    for add in (*parts, *(book.pick(SMOOTH_COSTS) for _ in range(smooth_costs))):
        book.note(add.__name__.replace("_", " "))
        add(book)
    if rules and book.may_short and not book.is_capped:  # or else M would decide the answer
        book.model.terms.append(Term(Atom.SQUARES, (book.weights,), rng.uniform(0.1, 1)))
    _add_budget(book)
    return book.model


def _some(rng: np.random.Generator, parts: Sequence[Part], counts: Sequence[float]) -> list[Part]:
    return [parts[i] for i in rng.permutation(len(parts))[: rng.choice(len(counts), p=counts)]]


def _add_budget(book: Book) -> None:
    model, total = book.model, book.weights.sum() + book.spent
    has_cash = book.chance(0.3)
    if has_cash:
        book.note("cash")
        cash = model.variable("cash", 1, 0)
        model.linear -= book.pick([0, 0.05]) * cash
        total += cash
    if book.spent_terms or book.chance(0.15):
        model.at_most(total, 1, *book.spent_terms)
    elif book.has_lots and not has_cash:  # whole lots seldom add up to exactly 1
        model.within(total - 0.95, 0.05)
    else:
        model.equal(total, 1)
