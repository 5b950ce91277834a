"""Add a frame's forecasts to a combiner's state, and combine them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..._input.hubs.series import same_series
from ..._input.long import Batch, refuse_repeats
from ..._input.matching import greatest_by, least_by, numbered, positions
from ..._input.types import Bools, Ints
from ..._models.base import Model
from ..work import Job
from .dating import dated, due_by_step, with_rounds
from .forecasts import Forecasts, Pending
from .history import HistorySize, as_kept, rows_to_keep, with_history
from .outcomes import early_outcomes_of, without_stale_outcomes
from .playback import Checkpoint, Played, first_forecasts, play_rounds
from .stability import steady_plans
from .state import ArrivalsState, Progress
from .steps import BEFORE_ALL, UNKNOWN
from .threads import Learnt

Rows = TypeVar("Rows", bound=Forecasts)


class Combined(NamedTuple):
    """The result for a frame."""

    rows: Forecasts  # in the frame's order, with the combination filled in
    order: Ints  # those that were new, in the order in which they were played
    played: Played | None = None  # its last rows are those; None if none was new
    invalid_outcomes: tuple[Pending, ...] = ()  # that were set aside in the new rounds


def issue(
    state: ArrivalsState,
    batch: Batch,
    start_model: Callable[[list[str]], Model],
    history: HistorySize,
    stability: float,
    job: Job,
) -> tuple[ArrivalsState, Combined]:
    """Forecast the batch. `start_model` makes a model for the first names."""
    assert batch.cutoff is not None
    refuse_repeats(batch.keys, batch.cutoff)
    n_known, state = len(state.series), _with_new_names(state, batch, batch.cutoff)
    rows = _read_rows(state, batch, batch.cutoff)
    order = np.flatnonzero(~_fill_in_repeats(state, batch, rows))
    if not len(order):
        return state, Combined(rows, order)

    # A series' rows stay together: they share the cache, and shrink in the file.
    order = order[np.lexsort((rows.series[order], rows.cutoff[order]))]
    state = _with_open_rows(state, rows.take(order), start_model)
    if batch.came_after is not None:  # a replay starts blank, so every row is open
        opened = state.started
        known = np.searchsorted(opened.cutoffs, batch.came_after[order], "right")
        opened = opened._replace(open=replace(opened.open, known_round=known))
        state = state._replace(progress=opened)
    if len(state.series) > n_known:
        state.started.checkpoint.learnt.model.check_room(len(state.series), 1)
    # One more round than may be revised stays open, so that `forget` can undo it.
    first_open = max(
        state.n_rounds - state.revisable - 1, state.started.checkpoint.n_rounds
    )
    state, closed_steps = dated(state, first_open)
    new = state.started.open.take(slice(-len(order), None))
    _refuse_known_outcomes(state, batch, rows, order[_is_known(state, new)])

    keep = rows_to_keep(state, new, history)
    progress, played = _played(
        state, new, first_open, stability, job._replace(keep=keep)
    )
    _copy_issued(new, slice(None), rows, order)
    progress = with_history(progress, new, played, keep)._replace(
        checkpoint=progress.checkpoint._replace(steps=closed_steps)
    )
    if batch.came_after is not None:
        kept = progress.history
        came_after = batch.came_after[order][len(order) - kept.n_rows :]
        progress = progress._replace(history=replace(kept, came_after=came_after))
    invalid = [part for chunk in played.invalid_outcomes for part in chunk]
    invalid = [part.take(part.arrival >= new.round[0]) for part in invalid]
    combined = Combined(
        rows, order, played, tuple(part for part in invalid if part.n_rows)
    )
    return without_stale_outcomes(state._replace(progress=progress)), combined


def _with_new_names(state: ArrivalsState, batch: Batch, cutoff: Ints) -> ArrivalsState:
    """Add the batch's new series, models and categories.

    Series are numbered by their first cutoff, as the live loop would number them.
    """
    keys = batch.keys
    first_cutoff = least_by(keys.codes, cutoff, len(keys.labels))
    new = np.flatnonzero(numbered(keys.labels, state.series) < 0)
    new = new[np.argsort(first_cutoff[new], kind="stable")]
    series = (*state.series, *(keys.labels[k] for k in new.tolist()))
    return state.with_models(tuple(dict.fromkeys(state.models + batch.names)))._replace(
        series=series,
        early=state.early._replace(
            labels=tuple(same_series(state.early.labels, series))
        ),
        steps=state.steps.resized(len(series)),
        context=state.context.noting(list(batch.context.values())),
    )


def _read_rows(state: ArrivalsState, batch: Batch, cutoff: Ints) -> Forecasts:
    """Return the batch with a column for every model, and any outcomes passed early."""

    def for_all_models(table: np.ndarray) -> np.ndarray:
        if batch.names == state.models or not table.shape[-1]:
            return table
        result = np.full((*table.shape[:-1], len(state.models)), np.nan)
        result[..., numbered(batch.names, state.models)] = table
        return result

    rows = Forecasts(
        series=numbered(batch.keys.labels, state.series)[batch.keys.codes],
        time=batch.keys.time,
        cutoff=cutoff,
        F=for_all_models(batch.F),
        y=np.full(len(cutoff), np.nan),
        forecast=np.empty(len(cutoff)),  # it takes no memory until it is filled in
        size=batch.size,
        Q=None if batch.Q is None else for_all_models(batch.Q),
        ends=None if batch.Q is None else np.full(batch.Q.shape[:2], np.nan),
        context=state.context.read(list(batch.context.values())),
    )
    return replace(rows, y=early_outcomes_of(state, rows))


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
    same = (found >= 0) & (late.cutoff == state.steps.last_cutoff[late.series])
    same &= np.isclose(late.F, pending.F[found], 0, 0, equal_nan=True).all(axis=1)
    is_repeat[at[same]] = True
    _copy_issued(pending, found[same], rows, at[same])

    # The series' own later outcomes may have been learnt since that cutoff.
    learnt = np.full(len(state.series), BEFORE_ALL)
    for known in progress.history, pending:
        due = due_by_step(state, state.steps, known.series, known.time, sure_only=False)
        used = ~np.isnan(known.y) & (due <= latest)
        learnt = np.maximum(
            learnt, greatest_by(known.series[used], due[used], len(learnt))
        )
    behind = late.cutoff <= state.steps.last_cutoff[late.series]
    behind |= late.cutoff < learnt[late.series]
    if (bad := behind & ~same).any():
        row, label = at[bad.argmax()], state.clock.label
        raise ValueError(
            f"Row {row} ({batch.keys.describe(row)}) has the cutoff "
            f"{label(rows.cutoff[row])}, but its series has moved on, and the latest "
            f"cutoff is {label(latest)}. Only that one may be issued again."
        )
    return is_repeat


def _is_known(state: ArrivalsState, rows: Pending) -> Bools:
    """Mark the rows whose outcome is due by their own cutoff."""
    if not isinstance(state.lag, int):
        return rows.due <= rows.cutoff
    is_counted = (rows.due == UNKNOWN) & (rows.horizon + state.lag <= 0)
    return is_counted | (rows.due <= rows.cutoff)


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
    return Progress(
        checkpoint, none.cutoff, none, as_kept(none, none.time, none.F, none.F > 0)
    )


def _without_replaced(old: Rows, new: Forecasts) -> Rows:
    """Drop the old rows of each series and cutoff that is issued again."""
    if not (again := new.cutoff <= old.cutoff.max(initial=BEFORE_ALL)).any():
        return old
    pairs = new.series[again], new.cutoff[again]
    return old.take(positions((old.series, old.cutoff), pairs) < 0)


def _with_open_rows(
    state: ArrivalsState, rows: Forecasts, start_model: Callable[[list[str]], Model]
) -> ArrivalsState:
    """Open the new rows' rounds, and put the rows in place of any that they replace."""
    cutoffs, new = with_rounds(state, rows)
    progress = state.progress or _start(state, new, start_model)
    waiting, kept = progress.checkpoint.pending, _without_replaced(progress.open, new)
    history = _without_replaced(progress.history, new)
    # A rerun also learns what has been observed since.
    if new.round[0] <= (last := progress.n_rounds - 1):
        waiting, kept = (
            replace(rows, known_round=np.minimum(rows.known_round, last))
            for rows in (waiting, kept)
        )
        history = history.known_after(state.latest_cutoff - 1)
    progress = progress.with_rows(waiting, kept.then(new), history)
    return state._replace(progress=progress._replace(cutoffs=cutoffs))


def _played(
    state: ArrivalsState, new: Pending, first_open: int, stability: float, job: Job
) -> tuple[Progress, Played]:
    """Play the open rounds, and write the results to `new`, their last rows."""
    progress = state.started
    rows, first = progress.open, progress.checkpoint.n_rounds
    checkpoint, played = play_rounds(
        progress.checkpoint, rows, first_open, state.models, state.prior, job
    )
    if stability:
        waiting_rows = progress.checkpoint.pending
        played.moved = steady_plans(waiting_rows, rows, new.n_rows, played, stability)
    # The old rows keep what was really issued, whatever the replay now makes of them.
    n_old = rows.n_rows - new.n_rows
    waiting = np.flatnonzero(played.origins >= n_old)
    _copy_issued(played, slice(n_old, None), new, slice(None))
    _copy_issued(played, played.origins[waiting], checkpoint.pending, waiting)
    progress = progress._replace(
        checkpoint=checkpoint,
        cutoffs=progress.cutoffs[first_open - first :],
        open=rows.take(rows.round >= first_open),
    )
    return progress, played


def _copy_issued(
    source: Forecasts | Played, at: slice | Ints, target: Forecasts, to: slice | Ints
) -> None:
    target.forecast[to] = source.forecast[at]
    if target.ends is not None and source.ends is not None:
        target.ends[to] = source.ends[at]
