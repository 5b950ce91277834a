"""Adaptive conformal intervals from the errors of the issued forecasts.

An error's score is its size over the typical size that was known when its row was
issued. An interval is today's typical size times a quantile of recent scores. It
depends on a bounded window only, so the backtest equals the live intervals.
"""

import math

import numpy as np

from .._input.caller import warn
from .._state.bank import Issued
from .._state.fitted import Fitted
from .._state.history import window_start
from .history import check_history


def n_needed(coverage: float) -> int:
    """The fewest errors with which a conformal quantile is finite."""
    return math.ceil(coverage / (1 - coverage) - 1e-9)


def _quantile(values: np.ndarray, coverage: float) -> float:
    rank = math.ceil((len(values) + 1) * coverage - 1e-9) - 1
    return np.partition(values, rank)[rank] if rank < len(values) else np.nan


def half_widths(
    errors: np.ndarray, before: np.ndarray, scale: np.ndarray, coverage: float
) -> np.ndarray:
    """For each row, from the errors of rounds earlier than `before`; NaN if too few.

    `errors` has columns (round, absolute error, scale), and `before` is sorted.
    """
    rounds, size, then = errors.T.copy()
    scores = np.divide(size, then, out=np.where(size > 0, np.nan, 0.0), where=then > 0)
    ends = np.searchsorted(rounds, before)
    edges = [*np.flatnonzero(np.diff(ends, prepend=-1)), len(ends)]
    result = np.empty(len(before))
    for first, last in zip(edges, edges[1:]):
        window = slice(window_start(rounds, ends[first]), ends[first])
        recent = scores[window]
        width = scale[first:last] * _quantile(recent[recent >= 0], coverage)
        if np.isnan(width).any():  # a series with no scale yet gets the plain quantile
            width[np.isnan(width)] = _quantile(size[window], coverage)
        result[first:last] = width
    return result


def next_intervals(fitted: Fitted, issued: Issued, coverage: float) -> np.ndarray:
    now = np.full(len(issued.forecast), fitted.n_rounds)
    width = half_widths(fitted.history.errors(), now, issued.scale, coverage)
    if np.isnan(width).any():
        _warn_too_few(coverage)
    return np.column_stack([issued.forecast - width, issued.forecast + width])


def past_intervals(fitted: Fitted, coverage: float) -> np.ndarray:
    check_history(fitted)
    history = fitted.history.compact()
    rounds, forecast, scale = (
        np.concatenate([getattr(block, name) for block in history.blocks])
        for name in ("rounds", "forecast", "scale")
    )
    width = half_widths(history.errors(), rounds - history.delay, scale, coverage)
    if np.isnan(width).all():
        _warn_too_few(coverage)
    return np.column_stack([forecast - width, forecast + width])


def _warn_too_few(coverage: float) -> None:
    warn(
        f"Too few errors have been seen for an interval with coverage={coverage}, so "
        f"it is NaN. It needs {n_needed(coverage)} among the recent rows."
    )
