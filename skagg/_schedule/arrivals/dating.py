"""Work out each forecast's cutoff, round and horizon, and when its outcome is due."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._input.calendar import UNKNOWN, Calendar, Lag
from ..._input.long import Keys
from ..._input.matching import first_rows
from ..._input.types import Ints
from .forecasts import NEVER, Forecasts, Pending
from .state import BEFORE_ALL, ArrivalsState, numbered


def least_by(codes: Ints, values: Ints) -> Ints:
    """Return the least value for each code."""
    least = np.full(codes.max() + 1, np.iinfo(np.int64).max)
    np.minimum.at(least, codes, values)
    return least


def default_cutoff(state: ArrivalsState, keys: Keys) -> Ints:
    """Return, by row, the time one step before the first of its series."""
    first, known = least_by(keys.codes, keys.time), numbered(keys.labels, state.series)
    first_times = np.where(known < 0, first, np.append(state.first_times, 0)[known])
    ((calendar, _),) = state.calendar.by_round(
        keys.time, first_times[keys.codes], keys.time, np.zeros(1, np.int64)
    )
    if not calendar.ticks and keys.clock.kind != "numbers":
        raise ValueError(
            "With one time for each series, the step is not known, and so neither is "
            "the cutoff. Pass `cutoff`, or give the frame a column for it."
        )
    return calendar._replace(ticks=calendar.ticks or 1).later(first, -1)[keys.codes]


def dated(state: ArrivalsState, rows: Forecasts) -> tuple[Calendar, Ints, Pending]:
    """Date new rows, which are sorted by cutoff.

    Also return the calendar after them, and the cutoffs of all the open rounds.
    """
    cutoffs = state.progress.cutoffs if state.progress else rows.cutoff[:0]
    first, latest = state.n_rounds - len(cutoffs), cutoffs.max(initial=BEFORE_ALL)
    cutoffs = np.append(cutoffs, pd.unique(rows.cutoff[rows.cutoff > latest]))
    rounds = first + np.searchsorted(cutoffs, np.maximum(rows.cutoff, latest))

    # Most rows share their times with many others, so each kind is dated only once.
    first_times = state.first_times[rows.series]
    same_as = first_rows(rows.cutoff, rows.time, first_times)
    distinct = np.flatnonzero(same_as == np.arange(len(same_as)))
    time, cutoff = rows.time[distinct], rows.cutoff[distinct]
    starts = np.flatnonzero(np.diff(rounds[distinct], prepend=-1))
    horizon, due = np.empty_like(time), np.empty_like(time)
    for calendar, at in state.calendar.by_round(
        time, first_times[distinct], cutoff, starts
    ):
        horizon[at] = calendar.horizon(time[at], cutoff[at])
        due[at] = calendar.later(time[at], state.lag)
        due[: at.start] = _filled(
            due[: at.start], time[: at.start], calendar, state.lag
        )
    kind = np.searchsorted(distinct, same_as)
    pending = Pending(
        **rows.shared_columns(),
        round=rounds,
        horizon=horizon[kind],
        due=due[kind],
        due_round=np.full(rows.n_rows, NEVER),
        known_round=np.zeros(rows.n_rows, np.int64),
    )
    return calendar, cutoffs, pending


def _filled(due: Ints, time: Ints, calendar: Calendar, lag: Lag) -> Ints:
    """Fill in the due times that were unknown as long as the step was."""
    if (unknown := due == UNKNOWN).any():
        due = due.copy()
        due[unknown] = calendar.later(time[unknown], lag)
    return due


def with_due_rounds(state: ArrivalsState, rows: Pending) -> Pending:
    """Note in which round each outcome falls due, now that more cutoffs are known."""
    cutoffs, first = state.started.cutoffs, state.started.checkpoint.n_rounds
    due = _filled(rows.due, rows.time, state.calendar, state.lag)
    place = np.searchsorted(cutoffs, due)
    number = np.where(place < len(cutoffs), first + place, NEVER)
    return replace(rows, due=due, due_round=np.minimum(rows.due_round, number))
