"""Enter a frame's forecasts in a combiner's book, and play them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._input.calendar import UNKNOWN
from .._input.long import Batch, refuse_repeats
from .._input.matching import first_rows, positions
from .bank import Job
from .book import BEFORE_ALL, Book, identity, numbered, outcomes_of
from .forecasts import NEVER, Forecasts
from .learner import Learner
from .turns import Sealed, joiners, play_turns


class Answer(NamedTuple):
    """By row of the frame, in its order."""

    forecast: np.ndarray
    bands: Any  # by level; None with no intervals
    asleep: np.ndarray  # by model: the forecasts that the guard kept out
    wild: list[Forecasts]  # the rows whose outcomes it has just kept out
    order: Any = None  # the rows that were played
    results: Any = None  # which end with those rows


def _least(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    least = np.full(codes.max() + 1, np.iinfo(np.int64).max)
    np.minimum.at(least, codes, values)
    return least


def default_cutoff(book: Book, batch: Batch) -> np.ndarray:
    """One step before each series' first time."""
    keys, start = batch.keys, np.zeros(1, np.int64)
    first = _least(keys.time, keys.codes)
    known = numbered(keys.labels, book.series)
    anchors = np.where(known < 0, first, np.append(book.anchors, 0)[known])
    ((calendar, _),) = book.calendar.by_turn(
        keys.time, anchors[keys.codes], keys.time, start
    )
    if not calendar.ticks and keys.clock.kind != "numbers":
        raise ValueError(
            "With one time for each series, the step is not known, and so neither is "
            "the cutoff. Pass `cutoff`, or give the frame a column for it."
        )
    return calendar._replace(ticks=calendar.ticks or 1).later(first, -1)[keys.codes]


def _enrolled(book: Book, batch: Batch) -> tuple[Book, np.ndarray]:
    """The book with the frame's new series and models, and each row's series.

    Series are numbered by their first cutoff, as the live loop would number them.
    """
    keys = batch.keys
    first_cutoff = _least(batch.cutoff, keys.codes)
    at_first = batch.cutoff == first_cutoff[keys.codes]
    anchors = _least(keys.time[at_first], keys.codes[at_first])
    new = np.flatnonzero(numbered(keys.labels, book.series) < 0)
    new = new[np.argsort(first_cutoff[new], kind="stable")]
    book = book._replace(
        series=(*book.series, *(keys.labels[k] for k in new)),
        anchors=np.append(book.anchors, anchors[new]),
        reached=np.append(book.reached, np.full(len(new), BEFORE_ALL)),
        models=tuple(dict.fromkeys([*book.models, *batch.names])),
    )
    return book, numbered(keys.labels, book.series)[keys.codes]


def _answer_repeats(book: Book, batch: Batch, rows: Forecasts) -> np.ndarray:
    """Fill in rows of an earlier cutoff that are merely passed again; mark the others.

    A series may lag behind the rest, but never go back.
    """
    result = np.ones(rows.n_rows, bool)
    if book.sealed is None or not len(
        at := np.flatnonzero(rows.cutoff < book.cutoffs[-1])
    ):
        return result
    late, pending = rows.take(at), book.sealed.waiting.then(book.open)
    found = positions(identity(late), identity(pending))
    same = (found >= 0) & (late.cutoff == book.reached[late.series])
    same &= np.isclose(late.F, pending.F[found], 0, 0, equal_nan=True).all(axis=1)
    result[at[same]] = False
    _copy_issued(pending, found[same], rows, at[same])
    # Its own later outcomes may have been learnt since; those are in the record.
    learnt = np.full(len(book.series), BEFORE_ALL)
    for known in book.record, pending:
        due = book.calendar.later(known.time, book.lag)
        used = ~np.isnan(known.y) & (due <= book.cutoffs[-1])
        np.maximum.at(learnt, known.series[used], due[used])
    behind = (late.cutoff <= book.reached[late.series]) | (
        late.cutoff < learnt[late.series]
    )
    if (bad := behind & ~same).any():
        row, label = at[bad.argmax()], batch.keys.clock.label
        raise ValueError(
            f"Row {row} ({batch.keys.describe(row)}) has the cutoff "
            f"{label(rows.cutoff[row])}, but its series has moved on, and the latest "
            f"cutoff is {label(book.cutoffs[-1])}. Only that one may be issued again."
        )
    return result


def _dated(book: Book, rows: Forecasts) -> tuple[Book, Forecasts]:
    """Give rows that are sorted by turn their horizons and due times."""
    # Most rows share their times with many others, so each kind is dated once.
    anchors = book.anchors[rows.series]
    first = first_rows(rows.cutoff, rows.time, anchors)
    is_first = first == np.arange(len(first))
    time, anchors, cutoff, turn = (
        column[is_first] for column in (rows.time, anchors, rows.cutoff, rows.turn)
    )
    starts = np.flatnonzero(np.diff(turn, prepend=-1))
    horizon, due = np.empty_like(time), np.empty_like(time)
    for calendar, at in book.calendar.by_turn(time, anchors, cutoff, starts):
        horizon[at] = calendar.horizon(time[at], cutoff[at])
        due[at] = calendar.later(time[at], book.lag)
        due[: at.start] = _known_due(
            time[: at.start], due[: at.start], calendar, book.lag
        )
    kind = np.searchsorted(np.flatnonzero(is_first), first)
    rows = rows._replace(horizon=horizon[kind], due=due[kind])
    return book._replace(calendar=calendar), rows


def _known_due(
    time: np.ndarray, due: np.ndarray, calendar: Any, lag: Any
) -> np.ndarray:
    if (unknown := due == UNKNOWN).any():
        due = due.copy()
        due[unknown] = calendar.later(time[unknown], lag)
    return due


def _scheduled(book: Book, rows: Forecasts, first: int) -> Forecasts:
    """With the turn at which each outcome falls due, now that more turns are known."""
    due = _known_due(rows.time, rows.due, book.calendar, book.lag)
    place = np.searchsorted(book.cutoffs, due)
    turn = np.where(place < len(book.cutoffs), first + place, NEVER)
    return rows._replace(due=due, due_turn=np.minimum(rows.due_turn, turn))


def _refuse_the_known(
    batch: Batch, rows: Forecasts, order: np.ndarray, lag: Any
) -> None:
    if (bad := rows.due <= rows.cutoff).any():
        row = order[bad].min()
        raise ValueError(
            f"Row {row} forecasts {batch.keys.describe(row)} from the cutoff "
            f"{batch.keys.clock.label(batch.cutoff[row])}, but with lag={lag!r} its "
            "outcome is already known then. Raise `lag`, or drop such rows."
        )


def issue(
    book: Book, batch: Batch, new_learner: Callable[[list[str]], Learner], job: Job
) -> tuple[Book, Answer]:
    """`new_learner` starts the learning for the first experts."""
    book = book.with_clock(batch.keys.clock)
    if batch.cutoff is None:
        batch = batch._replace(cutoff=default_cutoff(book, batch))
    refuse_repeats(batch.keys, batch.cutoff)
    book, series = _enrolled(book, batch)
    book, n = _widened(book), len(series)
    F, Q = (by_model(a, batch.names, book.models) for a in (batch.F, batch.Q))
    bands = None if Q is None else np.full(Q.shape[:2], np.nan)
    blank = np.full(n, np.nan)
    rows = Forecasts(
        series,
        batch.keys.time,
        batch.cutoff,
        F,
        None,
        blank,
        batch.size,
        Q=Q,
        bands=bands,
    )
    columns = list(batch.context.values())
    book = book._replace(context=book.context.noting(columns))
    rows = rows._replace(context=book.context.read(columns))
    answer = Answer(blank, bands, np.zeros(F.shape, bool), [])
    order = np.flatnonzero(_answer_repeats(book, batch, rows))
    if not len(order):
        return book, answer

    # A series' rows stay together: they share the cache, and shrink in the file.
    order = order[np.lexsort((series[order], rows.cutoff[order]))]
    first, n_before = book.n_turns - len(book.cutoffs), book.n_turns
    book, new = _entered(book, rows.take(order), first)
    _refuse_the_known(batch, new, order, book.lag)
    if book.sealed is None:
        book = _begun(book, new, new_learner)
    waiting, kept = book.sealed.waiting, book.open.take(~_replaced(book.open, new))
    if new.turn[0] < n_before:  # a rerun also learns what has been observed since
        waiting, kept = (
            old._replace(known_turn=np.minimum(old.known_turn, n_before - 1))
            for old in (waiting, kept)
        )
    waiting, played = (
        _scheduled(book, old, first) for old in (waiting, kept.then(new))
    )

    seal_at = max(first + len(book.cutoffs) - max(book.revisable, 1), first)
    sealed = book.sealed._replace(waiting=waiting)
    sealed, results = play_turns(sealed, played, seal_at, book.models, book.shares, job)
    fresh = slice(kept.n_rows, None)
    _copy_issued(results, fresh, answer, order)
    _copy_issued(results, fresh, new, slice(None))
    answer.asleep[order] = results.asleep[fresh]
    answer.wild.extend(rows.take(rows.arrival >= new.turn[0]) for rows in results.wild)
    played = played._replace(**_issued_columns(kept.then(new)))
    at = np.flatnonzero(results.origins >= kept.n_rows)  # those that this call issued
    _copy_issued(results, results.origins[at], sealed.waiting, at)
    book = book._replace(
        sealed=sealed,
        open=played.take(np.flatnonzero(played.turn >= seal_at)),
        cutoffs=book.cutoffs[seal_at - first :],
    )
    book = _recorded(book, new, results.weights, job.keep)
    return book.without_stale_early(), answer._replace(order=order, results=results)


def _widened(book: Book) -> Book:
    if book.sealed is None:
        return book
    waiting, still_open, record = (
        rows.widened(len(book.models))
        for rows in (book.sealed.waiting, book.open, book.record)
    )
    return book._replace(
        sealed=book.sealed._replace(waiting=waiting), open=still_open, record=record
    )


def _entered(book: Book, rows: Forecasts, first: int) -> tuple[Book, Forecasts]:
    """Give rows that are sorted by cutoff their turns, and any early outcomes."""
    latest = book.cutoffs[-1] if len(book.cutoffs) else BEFORE_ALL
    cutoffs = np.append(book.cutoffs, pd.unique(rows.cutoff[rows.cutoff > latest]))
    early, reached = book.early, book.reached.copy()
    np.maximum.at(reached, rows.series, rows.cutoff)
    series = numbered(early.labels, book.series)[early.codes]
    rows = rows._replace(
        y=outcomes_of(rows, series, early.time, early.y),
        turn=first + np.searchsorted(cutoffs, np.maximum(rows.cutoff, latest)),
        due_turn=np.full(rows.n_rows, NEVER),
        known_turn=np.zeros(rows.n_rows, np.int64),
    )
    return _dated(book._replace(cutoffs=cutoffs, reached=reached), rows)


def _begun(book: Book, rows: Forecasts, new_learner: Callable) -> Book:
    if not (joining := joiners(rows, book.models)):
        raise ValueError("Every forecast in the frame is missing.")
    nothing = rows.take(np.empty(0, np.int64))
    record = _for_record(nothing, nothing.F)
    sealed = Sealed(new_learner(joining[min(joining)]), nothing)
    return book._replace(sealed=sealed, open=nothing, record=record)


def _replaced(old: Forecasts, new: Forecasts) -> np.ndarray:
    """The old rows of a series and cutoff that are issued again."""
    again = new.cutoff <= old.cutoff.max(initial=BEFORE_ALL)
    among = new.series[again], new.cutoff[again]
    return positions((old.series, old.cutoff), among) >= 0


def by_model(table: Any, names: tuple[str, ...], models: tuple[str, ...]) -> Any:
    """With a column, on the last axis, for each model that has been seen."""
    if table is None or names == models:
        return table
    result = np.full((*table.shape[:-1], len(models)), np.nan)
    result[..., numbered(names, models)] = table
    return result


def _issued_columns(rows: Forecasts) -> dict[str, Any]:
    return {"forecast": rows.forecast, "bands": rows.bands}


def _copy_issued(source: Any, at: Any, target: Any, to: Any) -> None:
    target.forecast[to] = source.forecast[at]
    if target.bands is not None:
        target.bands[to] = source.bands[at]


def _for_record(rows: Forecasts, weights: np.ndarray) -> Forecasts:
    live: Any = dict.fromkeys(["turn", "horizon", "due", "due_turn", "known_turn"])
    return rows._replace(weights=weights, **live)


def _recorded(
    book: Book, new: Forecasts, weights: np.ndarray, size: int | None
) -> Book:
    """`weights` covers at least as many last rows as the record can hold."""
    replaced = _replaced(book.record, new)
    n_kept = min(new.n_rows, len(weights))
    last = new.take(np.arange(new.n_rows - n_kept, new.n_rows))
    record = book.record.take(~replaced).then(
        _for_record(last, weights[len(weights) - n_kept :])
    )
    if size is not None:
        record = record.take(np.arange(max(record.n_rows - size, 0), record.n_rows))
    n_rows = book.record.n_rows - int(replaced.sum()) + new.n_rows
    return book._replace(
        record=record, n_dropped=book.n_dropped + n_rows - record.n_rows
    )
