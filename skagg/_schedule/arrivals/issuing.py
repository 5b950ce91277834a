"""Add a frame's forecasts to a combiner's state, and combine them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._input.long import Batch, refuse_repeats
from ..._input.matching import positions
from ..._input.types import Bools, Ints
from ..._models.base import Model
from ..work import Job
from .dating import dated, default_cutoff, least_by, with_due_rounds
from .forecasts import Forecasts, Kept, Pending
from .playback import Checkpoint, Played, first_forecasts, play_rounds
from .state import BEFORE_ALL, ArrivalsState, Progress, numbered, outcomes_of
from .threads import Learnt


class Combined(NamedTuple):
    """The result for a frame."""

    rows: Forecasts  # in the frame's order, with the combination filled in
    order: Ints  # those that were new, in the order in which they were played
    played: Played | None = None  # its last rows are those; None if none was new
    wild_outcomes: tuple[Pending, ...] = ()  # that were set aside in the new rounds


def issue(
    state: ArrivalsState,
    batch: Batch,
    start_model: Callable[[list[str]], Model],
    job: Job,
) -> tuple[ArrivalsState, Combined]:
    """Forecast the batch. `start_model` makes a model for the first names."""
    cutoff = default_cutoff(state, batch.keys) if batch.cutoff is None else batch.cutoff
    refuse_repeats(batch.keys, cutoff)
    state = _with_new_names(state, batch, cutoff)
    rows = _read_rows(state, batch, cutoff)
    order = np.flatnonzero(~_fill_in_repeats(state, batch, rows))
    if not len(order):
        return state, Combined(rows, order)

    # A series' rows stay together: they share the cache, and shrink in the file.
    order = order[np.lexsort((rows.series[order], cutoff[order]))]
    calendar, cutoffs, new = dated(state, rows.take(order))
    _refuse_known_outcomes(state, batch, rows, order[new.due <= new.cutoff])
    last_cutoffs = state.last_cutoffs.copy()
    np.maximum.at(last_cutoffs, new.series, new.cutoff)
    progress = _reopened(
        state.progress or _start(state, new, start_model), new, cutoffs
    )
    state = state._replace(
        calendar=calendar, last_cutoffs=last_cutoffs, progress=progress
    )

    progress, played = _played(state, new, job)
    _copy_issued(new, slice(None), rows, order)
    wild = [part for chunk in played.wild_outcomes for part in chunk]
    progress = _with_history(progress, new, played, wild, job.keep)
    wild = [part.take(part.arrival >= new.round[0]) for part in wild]
    combined = Combined(
        rows, order, played, tuple(part for part in wild if part.n_rows)
    )
    return state._replace(progress=progress).without_stale_outcomes(), combined


def _with_new_names(state: ArrivalsState, batch: Batch, cutoff: Ints) -> ArrivalsState:
    """Add the batch's new series, models and categories.

    Series are numbered by their first cutoff, as the live loop would number them.
    """
    keys = batch.keys
    first_cutoff = least_by(keys.codes, cutoff)
    at_first = cutoff == first_cutoff[keys.codes]
    first_times = least_by(keys.codes[at_first], keys.time[at_first])
    new = np.flatnonzero(numbered(keys.labels, state.series) < 0)
    new = new[np.argsort(first_cutoff[new], kind="stable")]
    models, progress = (
        tuple(dict.fromkeys([*state.models, *batch.names])),
        state.progress,
    )
    if progress and (n := len(models)) > len(state.models):
        waiting = progress.checkpoint.pending.widened(n)
        progress = progress.with_rows(
            waiting, progress.open.widened(n), progress.history.widened(n)
        )
    return state._replace(
        series=(*state.series, *(keys.labels[k] for k in new.tolist())),
        first_times=np.append(state.first_times, first_times[new]),
        last_cutoffs=np.append(state.last_cutoffs, np.full(len(new), BEFORE_ALL)),
        models=models,
        context=state.context.noting(list(batch.context.values())),
        progress=progress,
    )


def _read_rows(state: ArrivalsState, batch: Batch, cutoff: Ints) -> Forecasts:
    """Return the batch with a column for every model, and any outcomes passed early."""

    def for_all_models(table: np.ndarray) -> np.ndarray:
        if batch.names == state.models:
            return table
        result = np.full((*table.shape[:-1], len(state.models)), np.nan)
        result[..., numbered(batch.names, state.models)] = table
        return result

    blank, early = np.full(len(cutoff), np.nan), state.early
    rows = Forecasts(
        series=numbered(batch.keys.labels, state.series)[batch.keys.codes],
        time=batch.keys.time,
        cutoff=cutoff,
        F=for_all_models(batch.F),
        y=blank,
        forecast=blank,
        size=batch.size,
        Q=None if batch.Q is None else for_all_models(batch.Q),
        ends=None if batch.Q is None else np.full(batch.Q.shape[:2], np.nan),
        context=state.context.read(list(batch.context.values())),
    )
    series = numbered(early.labels, state.series)[early.codes]
    return replace(rows, y=outcomes_of(rows, series, early.time, early.y))


def _fill_in_repeats(state: ArrivalsState, batch: Batch, rows: Forecasts) -> Bools:
    """Mark rows of an earlier cutoff that are merely passed again, and answer them.

    A series may lag behind the others, but it may never go back.
    """
    is_repeat = np.zeros(rows.n_rows, bool)
    if (progress := state.progress) is None:
        return is_repeat
    latest = progress.cutoffs[-1]
    if not len(at := np.flatnonzero(rows.cutoff < latest)):
        return is_repeat
    late, pending = rows.take(at), progress.pending
    found = positions(late.identity, pending.identity)
    same = (found >= 0) & (late.cutoff == state.last_cutoffs[late.series])
    same &= np.isclose(late.F, pending.F[found], 0, 0, equal_nan=True).all(axis=1)
    is_repeat[at[same]] = True
    _copy_issued(pending, found[same], rows, at[same])

    # The series' own later outcomes may have been learnt since that cutoff.
    learnt = np.full(len(state.series), BEFORE_ALL)
    for known in progress.history, pending:
        due = state.calendar.later(known.time, state.lag)
        used = ~np.isnan(known.y) & (due <= latest)
        np.maximum.at(learnt, known.series[used], due[used])
    behind = late.cutoff <= state.last_cutoffs[late.series]
    behind |= late.cutoff < learnt[late.series]
    if (bad := behind & ~same).any():
        row, label = at[bad.argmax()], state.clock.label
        raise ValueError(
            f"Row {row} ({batch.keys.describe(row)}) has the cutoff "
            f"{label(rows.cutoff[row])}, but its series has moved on, and the latest "
            f"cutoff is {label(latest)}. Only that one may be issued again."
        )
    return is_repeat


def _refuse_known_outcomes(
    state: ArrivalsState, batch: Batch, rows: Forecasts, bad: Ints
) -> None:
    if len(bad):
        row = bad.min()
        raise ValueError(
            f"Row {row} forecasts {batch.keys.describe(row)} from the cutoff "
            f"{state.clock.label(rows.cutoff[row])}, but with lag={state.lag!r} its "
            "outcome is already known then. Raise `lag`, or drop such rows."
        )


def _start(
    state: ArrivalsState, rows: Pending, start_model: Callable[[list[str]], Model]
) -> Progress:
    """Begin with the models that forecast first."""
    if not (joining := first_forecasts(rows, state.models)):
        raise ValueError("Every forecast in the frame is missing.")
    none = rows.take(np.empty(0, np.int64))
    checkpoint = Checkpoint(Learnt.start(start_model(joining[min(joining)])), none)
    return Progress(checkpoint, none.cutoff, none, as_kept(none, none.F, none.F > 0))


def _is_replaced(old: Forecasts, new: Forecasts) -> Bools:
    """Mark the old rows of each series and cutoff that is issued again."""
    again = new.cutoff <= old.cutoff.max(initial=BEFORE_ALL)
    return (
        positions((old.series, old.cutoff), (new.series[again], new.cutoff[again])) >= 0
    )


def _reopened(progress: Progress, new: Pending, cutoffs: Ints) -> Progress:
    """Open the new rows' rounds, and drop the open rows that they replace."""
    waiting = progress.checkpoint.pending
    kept, last = (
        progress.open.take(~_is_replaced(progress.open, new)),
        progress.n_rounds - 1,
    )
    if new.round[0] <= last:  # a rerun also learns what has been observed since
        waiting, kept = (
            replace(rows, known_round=np.minimum(rows.known_round, last))
            for rows in (waiting, kept)
        )
    return progress.with_rows(waiting, kept, progress.history)._replace(cutoffs=cutoffs)


def _played(state: ArrivalsState, new: Pending, job: Job) -> tuple[Progress, Played]:
    """Play the open rounds and the new rows, write the results to `new`."""
    progress = state.started
    checkpoint, n_old = progress.checkpoint, progress.open.n_rows
    first = checkpoint.n_rounds
    first_open = max(progress.n_rounds - max(state.revisable, 1), first)
    checkpoint = checkpoint._replace(pending=with_due_rounds(state, checkpoint.pending))
    rows = with_due_rounds(state, progress.open.then(new))
    checkpoint, played = play_rounds(
        checkpoint, rows, first_open, state.models, state.prior, job
    )

    # The old rows keep what was really issued, whatever the replay now makes of them.
    fresh, waiting = slice(n_old, None), np.flatnonzero(played.origins >= n_old)
    _copy_issued(played, fresh, new, slice(None))
    _copy_issued(played, fresh, rows, fresh)
    _copy_issued(played, played.origins[waiting], checkpoint.pending, waiting)
    still_open, cutoffs = (
        rows.take(rows.round >= first_open),
        progress.cutoffs[first_open - first :],
    )
    return progress._replace(
        checkpoint=checkpoint, cutoffs=cutoffs, open=still_open
    ), played


def _copy_issued(
    source: Forecasts | Played, at: slice | Ints, target: Forecasts, to: slice | Ints
) -> None:
    target.forecast[to] = source.forecast[at]
    if target.ends is not None and source.ends is not None:
        target.ends[to] = source.ends[at]


def as_kept(rows: Forecasts, weights: np.ndarray, set_aside: Bools) -> Kept:
    """Return the rows with their results, which may cover earlier rows too."""
    n = rows.n_rows
    return Kept(
        **rows.shared_columns(),
        weights=weights[len(weights) - n :],
        set_aside=set_aside[len(set_aside) - n :],
        outcome_aside=np.zeros(n, bool),
    )


def _with_history(
    progress: Progress,
    new: Pending,
    played: Played,
    wild: list[Pending],
    size: int | None,
) -> Progress:
    """Add the new rows to the history, mark wild outcomes, and keep the last `size`."""
    old = progress.history.take(~_is_replaced(progress.history, new))
    last = new.take(np.arange(max(new.n_rows - len(played.weights), 0), new.n_rows))
    history = old.then(as_kept(last, played.weights, played.set_aside))
    if size is not None:
        history = history.take(np.arange(max(history.n_rows - size, 0), history.n_rows))
    if wild:
        columns = tuple(map(np.concatenate, zip(*(part.identity for part in wild))))
        marked = history.outcome_aside | (positions(history.identity, columns) >= 0)
        history = replace(history, outcome_aside=marked)
    n_dropped = progress.n_dropped + old.n_rows + new.n_rows - history.n_rows
    return progress._replace(history=history, n_dropped=n_dropped)
