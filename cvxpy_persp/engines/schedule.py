"""The order in which engines get a model, and the work that the simplex engine may spend on it.

Its pivots are the least predictable of the costs, and it has the most to gain. So it goes first,
on a budget that its rival's predicted time sets. A wrong guess costs at most twice the right one.
"""

import math
from collections.abc import Callable, Iterator

from cvxpy_persp.engines import selection
from cvxpy_persp.engines.selection import Candidate

_LEAST_BUDGET = 2e-3  # seconds
_FAVOURITES_SHARE = 0.75  # of the rival's time
_MARGIN = 1.25  # on its own predicted time, so that it is not stopped just short of the end
# Predicted to be up to this many times slower, it still gets this share, as few variables may move.
_OUTSIDER, _OUTSIDERS_SHARE = 8.0, 0.25


class Schedule:
    """It lasts for a run of related models."""

    def __init__(self, ranked: list[Candidate]) -> None:
        self._ranked, self._is_ordered = ranked, False
        self._simplex_is_spent = self._has_just_run_out = False

    def has_run_out(self, name: str) -> None:
        """Of work or of memory, and not of accuracy."""
        self._has_just_run_out = name == "simplex"

    def turns(self, interior_seconds: Callable[[], float]) -> Iterator[tuple[Candidate, float]]:
        """Each engine with the predicted seconds that it may spend, until the caller is content."""
        ranked = selection.without_waiting(self._ranked)
        if ranked[0].name == selection.CLARABEL:
            yield ranked[0], math.inf
        simplex = next((c for c in self._ranked if c.name == "simplex"), None)
        rivals = [c for c in self._ranked[:-1] if c is not simplex]
        spent = 0.0
        while simplex and not self._simplex_is_spent:
            if (budget := _budget(simplex, rivals[0])) > 1.5 * spent:
                self._has_just_run_out = False
                yield simplex, budget - spent
                spent = budget
                if not self._has_just_run_out:
                    simplex = None  # it broke down, and more work would not help
                    break
            if rivals[0].name == "interior" and not self._is_ordered:
                # Only an ordering tells the fill of a sparse factorisation, which may be vast.
                rivals[0], self._is_ordered = rivals[0]._replace(seconds=interior_seconds()), True
                ours = sorted([simplex, *rivals], key=lambda candidate: candidate.seconds)
                rivals, self._ranked = (
                    [c for c in ours if c is not simplex],
                    [*ours, self._ranked[-1]],
                )
            else:
                self._simplex_is_spent = True
        last = [ranked[-1]] if ranked[-1].name == selection.CLARABEL else []
        for candidate in [*rivals, *([simplex] if simplex else []), *last]:
            yield candidate, math.inf


def _budget(simplex: Candidate, rival: Candidate) -> float:
    if rival.name == "newton" and rival.seconds < simplex.seconds:
        return 0.0  # it starts warm just as well
    if simplex.seconds <= rival.seconds:
        needed = min(_MARGIN * simplex.seconds, rival.seconds)
        return max(_FAVOURITES_SHARE * rival.seconds, needed, _LEAST_BUDGET)
    return _OUTSIDERS_SHARE * rival.seconds * (simplex.seconds <= _OUTSIDER * rival.seconds)
