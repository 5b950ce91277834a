"""Adaptive conformal intervals from the errors of the issued forecasts.

An error's score is its size over the typical size that was known when its row was
issued. An interval is today's typical size times a quantile of recent scores, widened
or narrowed for the row. It depends on a bounded window only, so the backtest equals the
live intervals.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .._input.caller import warn
from .._state.bank import Issued
from .._state.errors import places, window_start, yardstick
from .._state.fitted import Fitted
from .._state.history import History
from .history import check_history, kept_rows
from .summary import ratio
from .widths import Traits, by_disagreement, by_place


def n_needed(coverage: float) -> int:
    """The fewest errors with which a conformal quantile is finite."""
    return math.ceil(coverage / (1 - coverage) - 1e-9)


def _normal_factor(coverage: float) -> float:
    """What the factor would be for normal errors of a known mean size."""
    return ndtri(0.5 + coverage / 2) * math.sqrt(math.pi / 2)


def _quantile(scores: np.ndarray, coverage: float) -> float:
    rank = math.ceil((len(scores) + 1) * coverage - 1e-9) - 1
    if rank < len(scores):
        return np.partition(scores, rank)[rank]
    return _normal_factor(coverage)


class Asked(NamedTuple):
    """Rows that want an interval."""

    before: np.ndarray  # errors of earlier rounds are known; sorted
    scale: np.ndarray
    sizes: np.ndarray  # their yardsticks
    places: np.ndarray


def _following_rows(
    scores: np.ndarray, past: Traits, now: Traits, coverage: float
) -> np.ndarray:
    """The quantile of the scores, as it applies to each of the rows."""
    result = np.empty(len(now.place))
    for n_places in np.unique(now.n_places):
        at, left = now.n_places == n_places, scores
        result[at] = 1.0
        if (factors := by_place(scores, past, n_places)) is not None:
            left, alike = scores.copy(), past.n_places == n_places
            left[alike] /= factors[past.place[alike].astype(int)]
            result[at] = factors[now.place[at]]
        before, factor = by_disagreement(left, past.disagreement, now.disagreement[at])
        result[at] *= factor * _quantile(left / before, coverage)
    return result


def _widths(
    window: np.ndarray, rows: Asked, coverage: float, follows_row: bool
) -> np.ndarray:
    """From the errors that are known. A series with no scale goes by its yardstick."""
    if window.shape[1] < n_needed(coverage):
        return np.full(len(rows.scale), np.nan)
    _, error, scale, sizes, place, n_places = window
    # Rows with nothing to forecast, such as a run of zeros, would close the intervals.
    on = (scale > 0) & (error > 0)
    scores = error[on] / scale[on]
    if follows_row:
        past = Traits(sizes[on] / scale[on], place[on], n_places[on])
        now = Traits(np.nan_to_num(ratio(rows.sizes, rows.scale)), *rows.places.T)
        width = rows.scale * _following_rows(scores, past, now, coverage)
    else:
        width = rows.scale * _quantile(scores, coverage)
    if (new := np.isnan(rows.scale)).any():
        on = (sizes > 0) & (error > 0)
        factor = _quantile(error[on] / sizes[on], coverage)
        # Its own bias is not yet learnt, so others' small errors promise too much.
        width[new] = max(factor, _normal_factor(coverage)) * rows.sizes[new]
    return width


def _half_widths(history: History, rows: Asked, coverage: float) -> np.ndarray:
    errors = history.errors().T.copy()
    ends = np.searchsorted(errors[0], rows.before)
    edges = [*np.flatnonzero(np.diff(ends, prepend=-1)), len(ends)]
    result = np.empty(len(ends))
    for first, last in pairwise(edges):
        window = errors[:, window_start(errors[0], ends[first]) : ends[first]]
        alike = Asked(*(column[first:last] for column in rows))
        result[first:last] = _widths(window, alike, coverage, history.follows_row)
    return result


def _around(fitted: Fitted, forecast: np.ndarray, width: np.ndarray) -> np.ndarray:
    ends = np.column_stack([forecast - width, forecast + width])
    return ends.clip(*fitted.setup.y_range)


def next_intervals(fitted: Fitted, issued: Issued, coverage: float) -> np.ndarray:
    now = np.full(len(issued.forecast), fitted.n_rounds)
    sizes = yardstick(issued.rows, issued.forecast)
    at: Any = places(now, issued.rows.series, slice(None))
    width = _half_widths(fitted.history, Asked(now, issued.scale, sizes, at), coverage)
    if np.isnan(width).any():
        _warn_too_few(coverage)
    return _around(fitted, issued.forecast, width)


def past_intervals(fitted: Fitted, coverage: float) -> np.ndarray:
    check_history(fitted)
    rows, history = kept_rows(fitted)[0], fitted.history.compact()
    before, sizes = rows.rounds - history.delay, yardstick(rows, rows.forecast)
    width = _half_widths(
        history, Asked(before, rows.scale, sizes, rows.places), coverage
    )
    if np.isnan(width).all():
        _warn_too_few(coverage)
    return _around(fitted, rows.forecast, width)


def _warn_too_few(coverage: float) -> None:
    warn(
        f"Too few errors have been seen for an interval with coverage={coverage}, so "
        f"it is NaN. It needs {n_needed(coverage)} among the recent rows."
    )
