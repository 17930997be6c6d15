"""Why a solve can end with no answer. `method` shows each to the user as a SolverError."""

from typing import Any


class PerspectiveError(Exception):
    """A failure whose message is meant for the user."""


class OutsideClassError(PerspectiveError):
    """The problem is not a mean-risk model. Another solver may well take it."""


class BadDataError(PerspectiveError):
    """The problem's numbers make no sense, to us or to any solver."""


class NoBestRatioError(PerspectiveError):
    """A ratio has no largest positive value."""


class InterruptedSolveError(PerspectiveError):
    """Ctrl-C ended a search that had no point yet."""


class TooLargeError(PerspectiveError):
    """A dense factor would not fit in memory."""


class NumericalError(PerspectiveError):
    """An engine or a search broke down. `nearest` is the best of its answers, if it had any."""

    def __init__(self, message: str = "", nearest: Any = None) -> None:
        super().__init__(message)
        self.nearest = nearest
