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
from .._input.types import Floats, Ints
from .groups import ratio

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
    # The upper median, which one outlier among three cannot move.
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


#: An error or a disagreement over so many times the mean counts as one of that size.
_LARGE = 4.0
_MOST_FOLLOWED = 0.8  # so that an interval stays open where all experts agree
#: With fewer rows or rounds than these, no pattern in the errors is followed.
_FEWEST_ROWS, _FEWEST_ROUNDS = 30, 5


class Traits(NamedTuple):
    """What is known of rows when they are issued."""

    disagreement: np.ndarray  # over the typical error
    place: np.ndarray  # among its series' rows of the round, from 0
    n_places: np.ndarray


def _relative(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Divide the values by a mean of `like` that no outlier can inflate."""
    ceiling = 2 * _LARGE * np.median(like)
    mean = np.minimum(like, ceiling).mean()
    return np.minimum(values / mean, _LARGE) if mean > 0 else np.ones(len(values))


def by_place(scores: np.ndarray, past: Traits, n_places: float) -> np.ndarray | None:
    """Each place's factor in rounds of that length, if enough of them were seen.

    The factors shrink to 1 as far as chance can explain their differences.
    """
    alike = past.n_places == n_places
    if n_places < 2 or alike.sum() < _FEWEST_ROUNDS * n_places:
        return None
    place, scores = past.place[alike].astype(int), scores[alike]
    scores = _relative(scores, scores)
    scores /= scores.mean()
    counts = np.bincount(place, minlength=int(n_places))
    means = (1 + np.bincount(place, scores, len(counts))) / (1 + counts)
    chance = np.mean((scores - means[place]) ** 2) / (1 + counts)
    real = max(np.mean((means - 1) ** 2 - chance), 0)
    return 1 + (means - 1) * real / np.maximum(real + chance, 1e-12)


def by_disagreement(
    scores: np.ndarray, past: np.ndarray, now: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return factors for past and present rows, from a line fitted to the scores."""
    slope, before, gap = 0.0, np.zeros(len(past)), np.zeros(len(now))
    if len(scores) >= _FEWEST_ROWS:
        before, gap = _relative(past, past) - 1, _relative(now, past) - 1
        # The 1 keeps the line flat where the disagreement hardly varies.
        slope = before @ (_relative(scores, scores) - 1) / (1 + before @ before)
    slope = min(max(slope, 0), _MOST_FOLLOWED)
    return 1 + slope * before, 1 + slope * gap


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


def _widths(window: np.ndarray, rows: Asked, coverage: float) -> np.ndarray:
    """Return half widths for rows that all know the same window of errors."""
    if window.shape[1] < n_needed(coverage):
        return np.full(len(rows.scale), np.nan)
    _, error, scale, sizes, place, n_places = window
    # Rows with nothing to forecast, such as a run of zeros, would close the intervals.
    on = (scale > 0) & (error > 0)
    scores = error[on] / scale[on]
    past = Traits(sizes[on] / scale[on], place[on], n_places[on])
    now = Traits(np.nan_to_num(ratio(rows.sizes, rows.scale)), *rows.places.T)
    width = rows.scale * _following_rows(scores, past, now, coverage)
    if (new := np.isnan(rows.scale)).any():
        on = (sizes > 0) & (error > 0)
        factor = _quantile(error[on] / sizes[on], coverage)
        # Its own bias is not yet learnt, so others' small errors promise too much.
        width[new] = max(factor, _normal_factor(coverage)) * rows.sizes[new]
    return width


def half_widths(errors: np.ndarray, rows: Asked, coverage: float) -> np.ndarray:
    """Return half of each row's interval, from the errors that were known for it."""
    errors = errors.T.copy()
    ends = np.searchsorted(errors[0], rows.before)
    edges = [*np.flatnonzero(np.diff(ends, prepend=-1)), len(ends)]
    result = np.empty(len(ends))
    for first, last in pairwise(edges):
        window = errors[:, window_start(errors[0], ends[first]) : ends[first]]
        alike = Asked(*(column[first:last] for column in rows))
        result[first:last] = _widths(window, alike, coverage)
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
