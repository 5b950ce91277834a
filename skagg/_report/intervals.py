"""What an aggregator's history keeps of its errors, for the sake of intervals."""

import math

import numpy as np

from .._input.caller import warn
from .._input.types import Floats, Ints
from ..rules._parts.by_horizon import N_GROUPS

#: `group` tells the row's place in its round, such as the hour of the day.
COLUMNS = "round", "series", "y", "forecast", "spread", "factor", "group"

#: Errors are kept for at least this many rows, and this many rounds, whatever the
#: `history`. Earlier ones have all but lost their weight.
WINDOW_ROWS, WINDOW_ROUNDS = 4000, 50


def window_start(rounds: np.ndarray, end: int) -> int:
    """Return where the window of errors begins, if it ends at `end`."""
    if end <= WINDOW_ROWS:
        return 0
    first_round = rounds[end - 1] - WINDOW_ROUNDS + 1
    return min(end - WINDOW_ROWS, int(np.searchsorted(rounds, first_round)))


def spread_of(F: Floats, awake: Floats | None, forecast: Floats) -> Floats:
    """Return the experts' distance from the forecast, where no screen has measured it.

    It is the upper median, which one outlier among three cannot move.
    """
    F = np.asarray(F, float) if awake is None else np.where(awake == 0, np.nan, F)
    gaps = np.sort(abs(F - forecast[:, None]), axis=1)
    spread = gaps[np.arange(len(F)), (~np.isnan(gaps)).sum(axis=1) // 2 % F.shape[1]]
    return np.where(spread > 1e-14 * abs(forecast), spread, 0.0)


def places(rounds: Ints, series: Ints | None, part: slice) -> Ints:
    """Return each row's place among its series' rows of the round, and their number."""
    start, stop, _ = part.indices(len(rounds))
    first = np.searchsorted(rounds, rounds[start])
    whole = slice(first, np.searchsorted(rounds, rounds[stop - 1], "right"))
    keys = rounds[whole]
    if series is not None:
        keys = keys * (int(series[whole].max()) + 1) + series[whole]
    order = np.argsort(keys, kind="stable")
    begins = keys[order].searchsorted(keys[order])
    ends = keys[order].searchsorted(keys[order], "right")
    result = np.empty((len(keys), 2), np.int64)
    result[order, 0], result[order, 1] = np.arange(len(keys)) - begins, ends - begins
    return result[start - first : stop - first]


def groups_of(places: Ints) -> Ints:
    """Spread the places of a round evenly over the groups that are calibrated apart."""
    return places[:, 0] * np.minimum(places[:, 1], N_GROUPS) // places[:, 1]


def n_needed(coverage: float) -> int:
    """Return the fewest errors that can show where an interval's ends lie."""
    return math.ceil(coverage / (1 - coverage) - 1e-9)


def warn_of_few_errors(coverage: float) -> None:
    warn(
        f"Too few errors have been seen for an interval with coverage={coverage}, so "
        f"it is NaN. It needs {n_needed(coverage)} among the recent rows."
    )
