"""Note the outcomes that a combiner is given, or that are taken back."""

from dataclasses import replace

import numpy as np

from ..._input.calendar import after_duration
from ..._input.long import Keys
from ..._input.matching import greatest_by, numbered, positions
from ..._input.types import Floats, Ints
from .forecasts import Forecasts, Pending
from .state import ArrivalsState


def _changes(
    rows: Forecasts, series: Ints, time: Ints, y: Floats
) -> tuple[Ints, Floats]:
    """Return the rows whose outcome these change, and their new outcomes."""
    known = series >= 0
    if not known.any():
        return np.empty(0, np.int64), np.empty(0)
    near = np.flatnonzero((rows.time >= time.min()) & (rows.time <= time.max()))
    found = positions(
        (rows.series[near], rows.time[near]), (series[known], time[known])
    )
    at, new = near[found >= 0], y[known][found[found >= 0]]
    differs = ~np.isclose(new, rows.y[at], 0, 0, equal_nan=True)
    return at[differs], new[differs]


def _put(column: np.ndarray, at: Ints, values: np.ndarray | int) -> np.ndarray:
    if len(at):
        column = column.copy()
        column[at] = values
    return column


def early_outcomes_of(state: ArrivalsState, rows: Forecasts) -> Floats:
    """Return the outcomes of new rows that were passed before them, or NaN."""
    early = state.early
    series = numbered(early.labels, state.series)[early.codes]
    return _put(rows.y, *_changes(rows, series, early.time, early.y))


def names_any_row(state: ArrivalsState, keys: Keys) -> bool:
    """Tell whether any of these keys is that of a forecast or an outcome held."""
    progress, early = state.started, state.early
    wanted = numbered(keys.labels, state.series)[keys.codes], keys.time
    held = [(rows.series, rows.time) for rows in (progress.history, progress.pending)]
    held.append((numbered(early.labels, state.series)[early.codes], early.time))
    return any((positions(wanted, columns) >= 0).any() for columns in held)


def observed(
    state: ArrivalsState, keys: Keys, y: Floats
) -> tuple[ArrivalsState, Forecasts | None]:
    """Note outcomes, or with NaN take them back. Return any that come too late."""
    state = state._replace(early=state.early.updated(keys, y))
    if (progress := state.progress) is None:
        return state, None
    given = numbered(keys.labels, state.series)[keys.codes], keys.time, y
    first_open, pending_keys, refused = state.first_revisable, [], list[Forecasts]()

    def noted(rows: Pending) -> Pending:
        pending_keys.append(rows.identity)
        at, new = _changes(rows, *given)
        changed = rows.take(at)
        in_time = changed.arrival >= first_open
        refused.append(changed.take(~in_time))
        at, new = at[in_time], new[in_time]
        known_round = _put(rows.known_round, at[np.isnan(rows.y[at])], first_open)
        return replace(rows, y=_put(rows.y, at, new), known_round=known_round)

    waiting, still_open = noted(progress.checkpoint.pending), noted(progress.open)
    history = progress.history
    at, new = _changes(history, *given)
    if len(at):
        changed = history.take(at)
        pending = tuple(map(np.concatenate, zip(*pending_keys)))
        refused.append(changed.take(positions(changed.identity, pending) < 0))
        history = replace(
            history,
            y=_put(history.y, at, new),
            outcome_aside=_put(history.outcome_aside, at, False),
            came_after=_put(
                history.came_after, at[np.isnan(changed.y)], state.latest_cutoff
            ),
        )
    state = state._replace(progress=progress.with_rows(waiting, still_open, history))
    too_late = next((rows for rows in refused if rows.n_rows), None)
    return without_stale_outcomes(state), too_late


def without_stale_outcomes(state: ArrivalsState) -> ArrivalsState:
    """Drop the outcomes that were due before the open rounds. Forecasts hold them.

    Each series keeps one more, which shows how far its outcomes have come.
    """
    if (progress := state.progress) is None:
        return state
    early, lag = state.early, state.lag
    n_steps, due = lag, early.time
    if not isinstance(lag, int):
        n_steps, due = 0, after_duration(early.time, state.clock, lag)
    is_stale = due <= progress.cutoffs[0]
    is_series = numbered(early.labels, state.series)[early.codes] >= 0
    for step in range(n_steps + 1):
        at = np.flatnonzero(is_stale & (is_series | (step < n_steps)))
        codes, time = early.codes[at], early.time[at]
        is_stale[at] = time < greatest_by(codes, time, len(early.labels))[codes]
    return state._replace(early=early.take(~is_stale))
