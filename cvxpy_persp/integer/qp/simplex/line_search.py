"""How far to go along a Newton step. Where the face changes on the way, it may overshoot."""

from cvxpy_persp.compiled.jit import kernel
from cvxpy_persp.compiled.record import Record

_FLAT = 0.5  # a slope within this share of the first one ends the search
_MAX_TRIALS = 4
_MARGIN = 0.1  # of the bracket, that a trial keeps from its ends


class LineSearch(Record):
    """False position on the slope of a concave function."""

    trials: int  # left
    first_slope: float
    length: float  # of the last trial
    low: float
    low_slope: float
    high: float
    high_slope: float


@kernel
def start(line: LineSearch, slope: float) -> None:
    """The whole step is the first trial."""
    line.trials = _MAX_TRIALS if slope > 0.0 else 0
    line.first_slope = line.low_slope = slope
    line.low, line.length, line.high = 0.0, 1.0, 1.0


@kernel
def correction(line: LineSearch, slope: float) -> float:
    """What to add to the length, given the slope at the last trial. Zero accepts it."""
    last = line.length
    if line.trials == 0 or abs(slope) <= _FLAT * line.first_slope or (slope > 0.0 and last == 1.0):
        return 0.0
    line.trials -= 1
    if slope > 0.0:
        line.low, line.low_slope = last, slope
    else:
        line.high, line.high_slope = last, slope
    share = min(max(line.low_slope / (line.low_slope - line.high_slope), _MARGIN), 1 - _MARGIN)
    line.length = line.low + share * (line.high - line.low)
    return line.length - last
