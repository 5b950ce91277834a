"""A panel's screen: first each series' own, then the record that all series share."""

from typing import NamedTuple

import numpy as np

from .._engine.loss import Loss
from .._input.matching import are_distinct, first_rows
from .._input.rows import Rows
from .._input.types import Bools, Floats, Ints
from ..rules._default.constants import LINEAR_LOSS_FACTOR
from ..rules._default.outcomes import pull_of
from ..rules._default.panel import marks_in
from ..rules._default.screen import N_MEASURED, Measured
from .base import Issued, Run
from .rule_state import RuleState

#: The weight of the experts' spread in a row's scale, beside the series' errors.
_SPREAD = 0.3
#: In scales. In what all series share, a larger error counts as one of this size.
_LARGE_ERROR = 2.5
#: Among many series some scales are tiny by luck, and a hit there would seem very far
#: out. So in the shared record, a scale is at least this share of the forecast.
_LEAST_SCALE = 0.01
#: In an aggregator's panel, this share of the series count as the largest, and alike.
_LARGEST = 0.05
#: In scales. Candidates that differ by less are equal.
_ROUNDING = 1e-9


class Screened(NamedTuple):
    """The rows as the screen has left them. Each array is by row."""

    known: Measured
    F: Floats  # less any known bias; NaN for those who do not take part
    awake: Floats | None
    y: Floats  # less any lasting shift, and with a limited pull
    pull: Floats  # the factor by which that was limited, and the row's weight with it
    shift: Floats
    scale: Floats  # the size that the row's error is expected to have
    inverse: Floats  # 1 / scale, or 0 where there is no scale
    weight: Floats  # of the scaled row, in what all series share
    set_aside: Bools  # by expert, and then for the outcome
    loss: Loss
    steady: Bools | None = None  # recent errors say nothing of the row

    def scaled(self, values: Floats, origin: Floats) -> Floats:
        """Return a column or a table as distances from `origin`, in scales."""
        return ((values.T - origin) * self.inverse).T

    def around(self, origin: Floats, F: Floats | None = None) -> Rows:
        """Return rows for a shared part, on which no large error can steer it."""
        error = self.scaled(self.y, origin)
        limit, degree = (
            (LINEAR_LOSS_FACTOR * _LARGE_ERROR, 1)
            if self.loss._is_linear
            else (_LARGE_ERROR, 2)
        )
        weight = np.nan_to_num(limit / np.maximum(abs(error), limit)) ** degree
        if F is None:
            F, awake = self.scaled(self.F, origin), self.awake
        else:  # a selector finds its own scale, so it would learn from mere rounding
            F, awake = self.scaled(F, origin), None
            F = np.where(abs(F - F[:, :1]) < _ROUNDING, F[:, :1], F)
        return Rows(F, error, awake, self.weight * weight)


def screened(
    run: Run, main: RuleState, record: RuleState | None, rows: Rows, in_own_units: bool
) -> tuple[Screened, Issued]:
    """Run the screen. Also return what `main`, each series' own screen, issued."""
    issued, setup = run(main, Rows(rows.F, rows.y, rows.awake)), main.compiled.setup
    known = Measured(*issued.report[:, :N_MEASURED].T.copy())
    marks, shift = issued.report[:, N_MEASURED:], issued.forecast - known.centre
    every = rows.awake_forecasts()
    takes_part = np.isfinite(marks + every)
    set_aside = np.c_[np.isinf(marks), np.zeros(len(marks), bool)]
    if (later := issued.set_aside) is not None:
        # The outcome may show that it, or a forecast that took part, was wild.
        later = later & np.c_[takes_part, np.ones(len(marks), bool)]
        set_aside |= later
        rows = rows._replace(y=np.where(later.any(axis=1), np.nan, rows.y))
    F, y = np.where(takes_part, every - marks, np.nan), rows.y - shift
    scale, inverse = _scales(known)

    if record is not None:
        least = setup.follows_level * _LEAST_SCALE * abs(known.centre)
        per_unit = inverse / np.maximum(least * inverse, 1)
        excluded, accepted = _marks_of_panel(run, record, every, y, known, per_unit)
        excluded &= (marks == 0) & ~main.compiled.node.values["is_trusted"]
        excluded &= (takes_part & ~excluded).any(axis=1, keepdims=True)
        accepted &= ~takes_part & ~np.isnan(every)
        at = np.flatnonzero((excluded | accepted).any(axis=1))
        F[at] = np.where(accepted[at], every[at], np.where(excluded[at], np.nan, F[at]))
        set_aside[:, :-1] &= ~accepted
        known.centre[at] = np.nanmedian(F[at], axis=1)
        known.floor[at] = np.fmin(known.floor[at], np.fmin.reduce(F[at], axis=1))
        known.ceiling[at] = np.fmax(known.ceiling[at], np.fmax.reduce(F[at], axis=1))
        gaps = abs(F[at] - known.centre[at, None])
        known.limit[at] += np.fmax.reduce(gaps, axis=1)
        known.spread[at] = np.nanmean(gaps, axis=1)
        scale, inverse = _scales(known)

    limit = known.limit
    at = np.flatnonzero(abs(y - known.centre) > limit)
    pull = np.ones(len(y))
    pull[at] = pull_of(abs(y - known.centre)[at], limit[at])
    y[at] += (pull[at] - 1) * (y - known.centre)[at]
    weight = _row_weights(rows, scale, in_own_units) ** (
        1 if setup.loss._is_linear else 2
    )
    arrays = y, pull, shift, scale, inverse, weight * pull, set_aside
    return Screened(known, F, rows.awake, *arrays, setup.loss), issued


def _marks_of_panel(
    run: Run, record: RuleState, F: Floats, y: Floats, known: Measured, inverse: Floats
) -> tuple[Bools, Bools]:
    """Run the shared record. Return who it excludes, and whose outliers it accepts."""
    gaps, error = (F - known.centre[:, None]) * inverse[:, None], y - known.centre
    report = run(record, Rows(gaps, error * inverse, None, 1.0 * (inverse > 0))).report
    return marks_in(report, F.shape[1])


def _scales(known: Measured) -> tuple[Floats, Floats]:
    """Return each row's scale, and the inverse of that."""
    spread = known.spread
    error = np.where(known.error > 0, known.error, spread)
    scale = (error + _SPREAD * spread) / (1 + _SPREAD)
    return scale, np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)


def _row_weights(rows: Rows, scale: Floats, in_own_units: bool) -> Floats:
    """Return the factor that turns a scaled error into the one that the user counts."""
    if rows.size is not None or in_own_units:
        return np.nan_to_num(scale / (1 if rows.size is None else rows.size))
    if rows.horizon is not None or rows.times is None or rows.series is None:
        return 1.0 * (scale > 0)
    # An aggregator's loss is in the series' own units, but none may steer the rest.
    cap = _largest_scales(scale, rows.series, rows.rounds())
    return np.minimum(scale, cap) / np.where(cap > 0, cap, 1)


def _largest_scales(scale: Floats, series: Ints, rounds: Ints) -> Floats:
    """Return, by row, the scale that only the largest series of its round exceed."""
    if not are_distinct(rounds, series):  # a series then counts once, by its largest
        scale, by_row = np.zeros(len(scale)), scale
        np.maximum.at(scale, first_rows(rounds, series), by_row)
    counts = np.bincount(rounds[scale > 0], minlength=rounds[-1] + 1)
    starts, scale, caps = np.cumsum(counts) - counts, scale[scale > 0], 0.0 * counts
    for n in np.unique(counts[counts > 0]).tolist():  # rounds of one size form a table
        table = scale[starts[counts == n, None] + np.arange(n)]
        place = max(n - 1 - max(2, int(_LARGEST * n)), 0)
        caps[counts == n] = np.partition(table, place, axis=1)[:, place]
    return caps[rounds]
