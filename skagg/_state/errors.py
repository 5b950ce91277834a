"""The table of recent errors that intervals rest on."""

from typing import Any

import numpy as np

#: A row's round and absolute error, the typical error known when it was issued, and its
#: `yardstick`, which are both 0 if the series was idle. Then its `places`.
COLUMNS = "round", "error", "scale", "yardstick", "place", "n_places"
#: Intervals rest on a window of at least this many rows, and this many rounds.
ROWS, ROUNDS = 1000, 50
_SIDES: Any = "left", "right"


def window_start(rounds: np.ndarray, end: int) -> int:
    """Where the window begins, among scored rows, if it ends at `end`."""
    if end <= ROWS:
        return 0
    return min(end - ROWS, int(np.searchsorted(rounds, rounds[end - 1] - ROUNDS + 1)))


def yardstick(rows: Any, forecast: np.ndarray, part: Any = slice(None)) -> np.ndarray:
    """Each row's size in its own units: the experts' spread, or else the forecast."""
    F = np.array(rows.F[part], float)
    if rows.awake is not None:
        F[rows.awake[part] == 0] = np.nan
    # The upper median, which one wild forecast among three cannot move.
    gaps = np.sort(abs(F - forecast[:, None]), axis=1)
    spread = gaps[np.arange(len(F)), (~np.isnan(gaps)).sum(axis=1) // 2 % F.shape[1]]
    return np.where(spread > 1e-9 * abs(forecast), spread, abs(forecast))


def places(rounds: Any, series: Any, part: slice) -> np.ndarray | None:
    """Each row's place among its series' rows of the round, and how many those are."""
    if rounds is None:
        return None
    start, stop, _ = part.indices(len(rounds))
    first = np.searchsorted(rounds, rounds[start])
    whole = slice(first, np.searchsorted(rounds, rounds[stop - 1], "right"))
    keys = rounds[whole]
    if series is not None:
        keys = keys * (int(series[whole].max()) + 1) + series[whole]
    order = np.argsort(keys, kind="stable")
    begins, ends = (keys[order].searchsorted(keys[order], s) for s in _SIDES)
    result = np.empty((len(keys), 2), np.int64)
    result[order, 0], result[order, 1] = np.arange(len(keys)) - begins, ends - begins
    return result[start - first : stop - first]


def scored(
    rounds: np.ndarray, at: Any, rows: Any, issued: Any, part: Any = slice(None)
) -> Any:
    """`COLUMNS` for those of the rows whose outcome was learnt; `at` is `places`."""
    forecast = issued.forecast[part]
    error, sizes = abs(rows.y[part] - forecast), yardstick(rows, forecast, part)
    at = np.tile([0, 1], (len(rounds), 1)) if at is None else at
    table = np.column_stack([rounds, error, issued.scale[part], sizes, at])
    if issued.idle is not None:
        table[issued.idle[part], 2:4] = 0
    known = ~np.isnan(error)
    return table[known if issued.aside is None else known & ~issued.aside[part, -1]]
