"""Work out each forecast's horizon, and the round in which its outcome falls due.

The open rounds are dated anew whenever they change, from what was known at the
checkpoint. So rows that are replaced or forgotten leave no trace.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._input.calendar import after_duration
from ..._input.matching import first_rows, running
from ..._input.types import Ints
from .forecasts import NEVER, Forecasts, Kept, Pending
from .state import ArrivalsState
from .steps import UNKNOWN, Steps, Windows, after_windows, read_steps


def with_rounds(state: ArrivalsState, rows: Forecasts) -> tuple[Ints, Pending]:
    """Put new rows, sorted by cutoff, in their rounds. Return the open cutoffs too."""
    cutoffs = state.progress.cutoffs if state.progress else rows.cutoff[:0]
    first, latest = state.n_rounds - len(cutoffs), state.latest_cutoff
    cutoffs = np.append(cutoffs, pd.unique(rows.cutoff[rows.cutoff > latest]))
    rounds = first + np.searchsorted(cutoffs, np.maximum(rows.cutoff, latest))
    later = np.zeros(rows.n_rows, np.int64)  # `dated` fills in all but `known_round`
    return cutoffs, Pending(
        **rows.shared_columns(),
        round=rounds,
        horizon=later,
        due=later,
        due_round=later,
        known_round=later,
    )


def dated(state: ArrivalsState, first_open: int) -> tuple[ArrivalsState, Steps]:
    """Give each open row its horizon, and the round in which its outcome falls due.

    Also return what was known of each series' step before the round `first_open`, which
    the next checkpoint keeps.
    """
    progress = state.started
    waiting, rows = progress.checkpoint.pending, progress.open
    old = progress.checkpoint.steps.resized(len(state.series))
    # A series' last closed window goes first, for the next one to be compared with.
    is_last = waiting.cutoff == old.last_cutoff[waiting.series]
    at = np.flatnonzero(is_last & (waiting.due_round >= progress.checkpoint.n_rounds))
    series, cutoff, time, rounds = (
        np.concatenate([getattr(waiting, name)[at], getattr(rows, name)])
        for name in ("series", "cutoff", "time", "round")
    )
    windows = Windows(series, cutoff, time)
    found = read_steps(old, windows, state.clock, state.freq)
    of_row, horizon = (
        windows.in_given_order(column)[len(at) :]
        for column in (windows.of_row, windows.rank)
    )
    horizon = _horizons(state, found, of_row, rows, horizon)
    due = due_by_step(state, found, of_row, rows.time, sure_only=True)
    rows = replace(rows, horizon=horizon, due=due, due_round=np.full(len(due), NEVER))

    rounds = rounds[windows.order[windows.starts]]
    closed = after_windows(old, found, windows.series, rounds < first_open)
    state = state._replace(
        steps=after_windows(old, found, windows.series, rounds >= 0),
        progress=progress._replace(open=rows),
    )
    return _with_due_rounds(state), closed


def _horizons(
    state: ArrivalsState, steps: Steps, of_row: Ints, rows: Forecasts, ranks: Ints
) -> Ints:
    """Replace the rows' places in their windows, wherever a calendar knows better."""
    horizon = ranks.copy()
    for step, at in steps.distinct(of_row, state.clock, state.freq):
        if step.gives_horizons:
            horizon[at] = step.horizon(rows.time[at], rows.cutoff[at])
    return horizon


def horizons_in_hindsight(state: ArrivalsState, rows: Kept) -> Ints:
    """Return the horizons by all that is now known of each series' step."""
    return _horizons(state, state.steps, rows.series, rows, rows.horizon)


def due_by_step(
    state: ArrivalsState, steps: Steps, of_row: Ints, time: Ints, sure_only: bool
) -> Ints:
    """Return the times `lag` later, or UNKNOWN for want of a step."""
    if not isinstance(state.lag, int):
        return after_duration(time, state.clock, state.lag)
    if not state.lag:
        return time
    due = np.full(len(time), UNKNOWN)
    for step, at in steps.distinct(of_row, state.clock, state.freq):
        if step.calendars and (step.is_sure or not sure_only):
            due[at] = step.later(time[at], state.lag)
    return due


def due_along_times(series: Ints, time: Ints, cutoff: Ints, lag: int) -> Ints:
    """Count `lag` steps along each series' own forecast times.

    A time that no row names is not counted, so this may be late but is never early.
    """
    first = first_rows(series, time)
    seen = np.full(len(time), UNKNOWN)
    np.minimum.at(seen, first, cutoff)
    at = np.flatnonzero(seen < UNKNOWN)
    at = at[np.lexsort((time[at], series[at]))]
    # A time counts once it has come, and has been named by a row.
    comes, owner = np.maximum(time[at], seen[at]), series[at]
    in_order = comes == running(np.minimum, comes[::-1], owner[::-1])[::-1]
    target = np.cumsum(in_order) - 1 + lag
    comes, owners = np.append(comes[in_order], UNKNOWN), np.append(owner[in_order], -1)
    target = np.minimum(target, len(comes) - 1)
    seen[at] = np.where(owners[target] == owner, comes[target], UNKNOWN)
    return seen[first]


def _with_due_rounds(state: ArrivalsState) -> ArrivalsState:
    """Note in which open round, if any, each outcome falls due."""
    progress = state.started
    parts = progress.checkpoint.pending, progress.open
    dues, first = [rows.due for rows in parts], progress.checkpoint.n_rounds
    if isinstance(state.lag, int) and state.lag:
        columns = map(np.concatenate, zip(*(rows.identity for rows in parts)))
        series, time, cutoff = columns
        counted = due_along_times(series, time, cutoff, state.lag)
        dues = list(map(np.minimum, dues, np.split(counted, [parts[0].n_rows])))

    def scheduled(rows: Pending, due: Ints) -> Pending:
        place = np.searchsorted(progress.cutoffs, due)
        number = np.where(place < len(progress.cutoffs), first + place, NEVER)
        is_settled = rows.due_round < first
        return replace(rows, due_round=np.where(is_settled, rows.due_round, number))

    waiting, still_open = map(scheduled, parts, dues)
    progress = progress.with_rows(waiting, still_open, progress.history)
    return state._replace(progress=progress)
