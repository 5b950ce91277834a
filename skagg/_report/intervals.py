"""Adaptive conformal intervals from the errors of the issued forecasts.

An error's score is its size over the typical size that was known when its row was
issued. An interval is today's typical size times a quantile of recent scores. It
depends on a bounded window only, so the backtest equals the live intervals.
"""

import math

import numpy as np
from scipy.special import ndtri

from .._input.caller import warn
from .._state.bank import Issued
from .._state.errors import window_start, yardstick
from .._state.fitted import Fitted
from .history import check_history, kept_rows


def n_needed(coverage: float) -> int:
    """The fewest errors with which a conformal quantile is finite."""
    return math.ceil(coverage / (1 - coverage) - 1e-9)


def _normal_factor(coverage: float) -> float:
    """What the factor would be for normal errors of a known mean size."""
    return ndtri(0.5 + coverage / 2) * math.sqrt(math.pi / 2)


def _factor(errors: np.ndarray, sizes: np.ndarray, coverage: float) -> float:
    """The conformal quantile of errors over sizes; NaN if there are too few errors."""
    if len(errors) < n_needed(coverage):
        return np.nan
    # Rows with nothing to forecast, such as a run of zeros, would close the intervals.
    telling = (sizes > 0) & (errors > 0)
    scores = errors[telling] / sizes[telling]
    rank = math.ceil((len(scores) + 1) * coverage - 1e-9) - 1
    if rank < len(scores):
        return np.partition(scores, rank)[rank]
    return _normal_factor(coverage)


def half_widths(
    errors: np.ndarray,
    before: np.ndarray,
    scale: np.ndarray,
    sizes: np.ndarray,
    coverage: float,
) -> np.ndarray:
    """For each row, from the errors of rounds earlier than `before`, which is sorted.

    A series with no `scale` yet is measured by its row's yardstick, in `sizes`.
    """
    rounds, error, scale_then, sizes_then = errors.T.copy()
    ends = np.searchsorted(rounds, before)
    edges = [*np.flatnonzero(np.diff(ends, prepend=-1)), len(ends)]
    result = np.empty(len(before))
    for first, last in zip(edges, edges[1:]):
        window, at = (
            slice(window_start(rounds, ends[first]), ends[first]),
            slice(first, last),
        )
        width = scale[at] * _factor(error[window], scale_then[window], coverage)
        if (new := np.isnan(scale[at])).any():
            factor = _factor(error[window], sizes_then[window], coverage)
            # Its own bias is not yet learnt, so others' small errors promise too much.
            width[new] = np.maximum(factor, _normal_factor(coverage)) * sizes[at][new]
        result[at] = width
    return result


def _around(fitted: Fitted, forecast: np.ndarray, width: np.ndarray) -> np.ndarray:
    ends = np.column_stack([forecast - width, forecast + width])
    return ends.clip(*fitted.setup.y_range)


def next_intervals(fitted: Fitted, issued: Issued, coverage: float) -> np.ndarray:
    now = np.full(len(issued.forecast), fitted.n_rounds)
    sizes = yardstick(issued.rows, issued.forecast)
    width = half_widths(fitted.history.errors(), now, issued.scale, sizes, coverage)
    if np.isnan(width).any():
        _warn_too_few(coverage)
    return _around(fitted, issued.forecast, width)


def past_intervals(fitted: Fitted, coverage: float) -> np.ndarray:
    check_history(fitted)
    rows, history = kept_rows(fitted)[0], fitted.history.compact()
    before, sizes = rows.rounds - history.delay, yardstick(rows, rows.forecast)
    width = half_widths(history.errors(), before, rows.scale, sizes, coverage)
    if np.isnan(width).all():
        _warn_too_few(coverage)
    return _around(fitted, rows.forecast, width)


def _warn_too_few(coverage: float) -> None:
    warn(
        f"Too few errors have been seen for an interval with coverage={coverage}, so "
        f"it is NaN. It needs {n_needed(coverage)} among the recent rows."
    )
