"""Adaptive conformal intervals from the errors of the issued forecasts.

An error's score is its size over the typical size that was known when its row was
issued. An interval is today's typical size times a quantile of recent scores, widened
or narrowed for the row. It depends on a bounded window only, so the backtest equals the
live intervals.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._input.caller import warn
from .errors import window_start
from .groups import ratio
from .widths import Traits, by_disagreement, by_place


def n_needed(coverage: float) -> int:
    """Return the fewest errors with which a conformal quantile is finite."""
    return math.ceil(coverage / (1 - coverage) - 1e-9)


def _normal_factor(coverage: float) -> float:
    """Return the factor that normal errors of a known mean size would need."""
    return ndtri(0.5 + coverage / 2) * math.sqrt(math.pi / 2)


def _quantile(scores: np.ndarray, coverage: float) -> float:
    rank = math.ceil((len(scores) + 1) * coverage - 1e-9) - 1
    if rank < len(scores):
        return np.partition(scores, rank)[rank]
    return _normal_factor(coverage)


class Asked(NamedTuple):
    """The rows for which an interval is wanted."""

    before: np.ndarray  # the errors of rounds before this one are known; sorted
    scale: np.ndarray
    sizes: np.ndarray  # what stands in for the scale of a series that has none yet
    places: np.ndarray


def _following_rows(
    scores: np.ndarray, past: Traits, now: Traits, coverage: float
) -> np.ndarray:
    """Return the quantile of the scores, as it applies to each of the rows."""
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
    """Return half widths for rows that all know the same window of errors."""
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


def half_widths(
    errors: np.ndarray, rows: Asked, coverage: float, follows_row: bool
) -> np.ndarray:
    """Return half of each row's interval, from the errors that were known for it."""
    errors = errors.T.copy()
    ends = np.searchsorted(errors[0], rows.before)
    edges = [*np.flatnonzero(np.diff(ends, prepend=-1)), len(ends)]
    result = np.empty(len(ends))
    for first, last in pairwise(edges):
        window = errors[:, window_start(errors[0], ends[first]) : ends[first]]
        alike = Asked(*(column[first:last] for column in rows))
        result[first:last] = _widths(window, alike, coverage, follows_row)
    return result


def without_order(errors: np.ndarray, rows: Asked) -> tuple[np.ndarray, Asked]:
    """Let every error count for every row, and none for more because it is recent."""
    n, errors = len(rows.before), errors.copy()
    errors[:, 0], errors[:, 2], errors[:, 4:] = 0, 1, (0, 1)
    return errors, Asked(np.ones(n), np.ones(n), rows.sizes, np.tile([0, 1], (n, 1)))


def warn_of_few_errors(coverage: float) -> None:
    warn(
        f"Too few errors have been seen for an interval with coverage={coverage}, so "
        f"it is NaN. It needs {n_needed(coverage)} among the recent rows."
    )
