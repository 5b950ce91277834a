"""The table of recent errors that intervals rest on."""

import numpy as np

from .._input.types import Floats, Ints

#: A row's round and absolute error; the typical error known when it was issued and its
#: `fallback_size`, which are both 0 if the series was idle; and then its `places`.
COLUMNS = "round", "error", "scale", "fallback_size", "place", "n_places"

#: Intervals rest on a window of at least this many rows, and this many rounds.
WINDOW_ROWS, WINDOW_ROUNDS = 1000, 50


def window_start(rounds: np.ndarray, end: int) -> int:
    """Return where the window of errors begins, if it ends at `end`."""
    if end <= WINDOW_ROWS:
        return 0
    return min(
        end - WINDOW_ROWS,
        int(np.searchsorted(rounds, rounds[end - 1] - WINDOW_ROUNDS + 1)),
    )


def fallback_size(F: Floats, awake: Floats | None, forecast: Floats) -> Floats:
    """Return a size for each row that needs no past errors.

    It is the experts' distance from the forecast, or the forecast where they agree.
    """
    F = np.asarray(F, float) if awake is None else np.where(awake == 0, np.nan, F)
    # The upper median, which one wild forecast among three cannot move.
    gaps = np.sort(abs(F - forecast[:, None]), axis=1)
    spread = gaps[np.arange(len(F)), (~np.isnan(gaps)).sum(axis=1) // 2 % F.shape[1]]
    return np.where(spread > 1e-9 * abs(forecast), spread, abs(forecast))


def places(rounds: Ints, series: Ints | None, part: slice) -> Ints:
    """Return each row's place among its series' rows of the round, and their number."""
    start, stop, _ = part.indices(len(rounds))
    first = np.searchsorted(rounds, rounds[start])
    whole = slice(first, np.searchsorted(rounds, rounds[stop - 1], "right"))
    keys = rounds[whole]
    if series is not None:
        keys = keys * (int(series[whole].max()) + 1) + series[whole]
    order = np.argsort(keys, kind="stable")
    begins, ends = (
        keys[order].searchsorted(keys[order]),
        keys[order].searchsorted(keys[order], "right"),
    )
    result = np.empty((len(keys), 2), np.int64)
    result[order, 0], result[order, 1] = np.arange(len(keys)) - begins, ends - begins
    return result[start - first : stop - first]
