"""The size of a typical error, and the range of the outcomes so far.

The error scale is the discounted mean absolute error of the row's median. Every limit
in the screen is a multiple of it, and a panel divides each series by it.
"""

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, state
from ..._engine.lanes import maximum, minimum
from .constants import CAUTION, DISCOUNT, SHARE_OF_LEVEL

# The entries of `seen`: what is known of the outcomes.
LOW, HIGH, LAST, N_KNOWN, N_MOVES = range(5)
NOTHING_SEEN = np.inf, -np.inf, np.nan, 0, 0
# What is summed over the rows.
ERROR, LEVEL, ISSUED, SIGNED, SQUARE, COUNT = range(6)


class ScaleFields(Kernel):
    follows_level = constant()  # 0 is the natural origin of the outcomes

    error = state()  # the error scale; 0 until it is known
    level = state()  # the size of the values on which those errors were made
    seen = state(5)
    next_seen = memory(5)
    new_errors = memory(6)  # sums since the last step
    errors = memory(6)  # discounted sums of the steps' means
    lifelong = memory(6)
    steady_ratio = state(start=1.0)


@compiled
def caution(n: float) -> float:
    """Return the factor that widens a limit while it rests on only n observations."""
    return 1 + CAUTION / maximum(n, 0.5)


@compiled
def has_levels(s: ScaleFields) -> bool:
    """Tell whether ratios of this series' values mean anything."""
    return s.follows_level > 0 and s.seen[LOW] >= 0


@compiled
def error_at(s: ScaleFields, level: float) -> float:
    """Return the error scale for a row whose forecasts are near `level`.

    It changes only if that is over twice, or under half, the recent level. So errors
    that were made at a peak do not outlast the peak.
    """
    if not (has_levels(s) and s.level > 0):
        return s.error
    ratio = abs(level) / s.level
    return s.error * maximum(ratio / 2, 1.0) * minimum(2 * ratio, 1.0) ** 3


@compiled
def unit_of(s: ScaleFields, centre: float, spread: float) -> float:
    """Return the unit in which distances on a row with this spread are measured."""
    return maximum(maximum(s.error, error_at(s, centre)), spread)


@compiled
def cautious_unit(s: ScaleFields, centre: float, spread: float) -> float:
    """Return that unit, widened for as long as few outcomes are known.

    It is infinite if nothing is known yet of the size of the series' values.
    """
    unit = unit_of(s, centre, spread)
    if not s.seen[N_MOVES]:
        is_known = s.follows_level and s.seen[LAST] != 0 and abs(centre) > 2 * spread
        unit = maximum(unit, SHARE_OF_LEVEL * abs(centre)) if is_known else np.inf
    return unit * caution(s.seen[N_MOVES]) if unit else np.inf


@compiled
def far_ahead(s: ScaleFields) -> float:
    """Return the factor by which a test set's errors should exceed the recent ones."""
    return s.steady_ratio if s.steady else 1.0


@compiled
def beyond_outcomes(s: ScaleFields, value: float) -> float:
    """Return how far a value lies outside the range of the outcomes so far."""
    return maximum(s.seen[LOW] - value, value - s.seen[HIGH])


@compiled
def note_outcome(s: ScaleFields, y: float) -> None:
    seen = s.next_seen
    seen[LOW], seen[HIGH] = minimum(y, seen[LOW]), maximum(y, seen[HIGH])
    seen[N_KNOWN] += 1
    seen[N_MOVES] += abs(y - seen[LAST]) > 0
    seen[LAST] = y


@compiled
def note_error(
    s: ScaleFields, error: float, y: float, centre: float, issued: float
) -> None:
    """Count the size of the median's error, and the error of the forecast issued."""
    s.new_errors[ERROR] += error
    s.new_errors[ISSUED] += abs(y - issued)
    s.new_errors[SIGNED] += error if y > centre else -error
    s.new_errors[SQUARE] += error * error
    s.new_errors[LEVEL] += abs(y) / 2 + abs(centre) / 2
    s.new_errors[COUNT] += 1


@compiled
def restart_scale(s: ScaleFields, error: float) -> None:
    s.errors[ERROR] = error * s.errors[COUNT]


@compiled
def update_scale(s: ScaleFields) -> None:
    for k in range(len(s.seen)):
        s.seen[k] = s.next_seen[k]
    n_rows, keep = s.new_errors[COUNT], DISCOUNT if s.new_round else 1.0
    for k in range(len(s.errors) if n_rows else 0):
        s.errors[k] = keep * s.errors[k] + s.new_errors[k] / n_rows
        s.lifelong[k] += s.new_errors[k]
        s.new_errors[k] = 0.0
    if s.errors[COUNT]:
        s.error = s.errors[ERROR] / s.errors[COUNT]
        s.level = s.errors[LEVEL] / s.errors[COUNT]
        # A steady forecast is about as good as the median less its lasting bias.
        n, total = s.lifelong[COUNT], s.lifelong
        left = 1 - total[SIGNED] ** 2 / (n * total[SQUARE])
        steady = total[ERROR] / n * np.sqrt(maximum(left, 0.0))
        ratio = steady * s.errors[COUNT] / s.errors[ISSUED]
        s.steady_ratio = ratio if 1 < ratio < np.inf else 1.0
