"""A small portfolio, and the variables that its rules, risks and costs share."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from benchmarks.composed.affine import Affine
from benchmarks.composed.model import Model, Term

Choice = TypeVar("Choice")


class Book:
    """A shared variable enters the model when it is first asked for."""

    def __init__(self, rng: np.random.Generator, n: int, whole_shares: bool) -> None:
        self.rng, self.n, self.model = rng, n, Model()
        self.has_lots = whole_shares
        self.spent = Affine.of(0)  # out of the budget, as are the terms
        self.spent_terms: list[Term] = []
        self.may_short, self.is_capped = self.chance(0.4), whole_shares or self.chance(0.7)
        cap = self.pick([1.0, rng.uniform(0.5, 0.9)]) if self.is_capped else math.inf
        floor = (
            -min(cap, rng.uniform(0.05, 0.6) if self.is_capped else cap) if self.may_short else 0
        )
        self.before = rng.dirichlet(np.full(n, 3.0)) * (rng.random(n) < self.pick([0.7, 1]))
        if whole_shares:
            price = rng.uniform(0.06, 0.2, n)
            fewest, most = np.ceil(floor / price), np.floor(cap / price)
            self.weights = price * self.model.variable("shares", n, fewest, most, integer=True)
            self.before = price * np.floor(self.before / price)
        else:
            self.weights = self.model.variable("weights", n, floor, cap)
        self.trade = self.weights - self.before
        self.note("whole shares" if whole_shares else "capped" if self.is_capped else "no cap")

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def pick(self, choices: Sequence[Choice]) -> Choice:
        return choices[int(self.rng.integers(len(choices)))]

    def note(self, trait: str) -> None:
        self.model.traits.append(trait)

    def some_names(self) -> np.ndarray:
        """At least one, and not all."""
        return np.sort(self.rng.permutation(self.n)[: self.rng.integers(1, self.n)])

    def switch(self, amount: Affine, on: Affine, is_signed: bool) -> None:
        """The amount is 0 where `on` is."""
        add = self.model.within if is_signed else self.model.at_most
        if self.chance(0.2):  # a capacity that may bind, and so is no big M
            add(amount, self.rng.uniform(0.4, 1) * on)
        else:
            add(amount, 0, unless=on)

    def indicator(self, name: str, size: int) -> Affine:
        if self.chance(0.2):
            self.note("on at 0")
            return 1 - self.model.binary(f"not_{name}", size)
        return self.model.binary(name, size)

    @cached_property
    def held(self) -> Affine:
        held = self.indicator("held", self.n)
        self.switch(self.weights, held, self.may_short)
        return held

    @cached_property
    def buy_and_sell(self) -> tuple[Affine, Affine]:
        self.note("buy and sell")
        most = self.pick([1.0, math.inf])
        buy, sell = (self.model.variable(name, self.n, 0, most) for name in ("buy", "sell"))
        self.model.equal(self.trade, buy - sell)
        self.model.linear += self.rng.uniform(0.002, 0.03) * (buy + sell).sum()
        return buy, sell

    @cached_property
    def trade_size(self) -> Affine:
        """At least the absolute value of the trade."""
        if self.chance(0.5):
            buy, sell = self.buy_and_sell
            return buy + sell
        self.note("trade sizes")
        size = self.model.variable("size", self.n, self.pick([0, -math.inf]))
        self.model.within(self.trade, size)
        self.model.linear += self.rng.uniform(0.002, 0.03) * size.sum()
        return size

    @cached_property
    def traded(self) -> Affine:
        traded = self.indicator("traded", self.n)
        is_signed = self.chance(0.5)
        self.switch(self.trade if is_signed else self.trade_size, traded, is_signed)
        return traded

    @cached_property
    def exposures(self) -> Affine:
        """To a few factors: an expression, or variables that equal it."""
        count = int(self.rng.integers(1, min(self.n, 4)))
        loadings = self.rng.normal(0, 0.5, (count, self.n))
        if self.chance(0.5):
            return loadings @ self.weights
        self.note("defined exposures")
        exposures = self.model.variable("exposures", count)
        self.model.equal(exposures, loadings @ self.weights)
        return exposures
