"""A combiner's warnings about what it has just issued."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._input.caller import warn
from .._input.long import Batch
from .._state import issuing
from .._state.book import Book, numbered
from ..rules._shared.bounds import bounds_in
from .aside import warn_of_aside, warn_of_loose_caps


def describe(book: Book, rows: Any) -> str:
    label = book.series[rows.series[0]]
    series = "" if label == () else f"series {label!r}, "
    return f"{series}time {book.clock.label(rows.time[0])}"


def warn_of_answer(book: Book, batch: Batch, answer: issuing.Answer) -> None:
    if count := int(np.isnan(answer.forecast).sum()):
        warn(f"No expert is awake on {count} row(s); their forecast is NaN.")
    at = np.flatnonzero(answer.asleep.any(axis=1))
    wild = [rows for rows in answer.wild if rows.n_rows]
    if not len(at) and not wild:
        return
    outcomes = {
        pair for rows in wild for pair in zip(rows.series.tolist(), rows.time.tolist())
    }
    series = [batch.keys.labels[k] for k in np.unique(batch.keys.codes[at])]
    series = list(
        dict.fromkeys([*series, *(book.series[k] for k, _ in sorted(outcomes))])
    )
    first = f"row {at[0]}" if len(at) else describe(book, wild[0])
    counts = [*answer.asleep.sum(axis=0).tolist(), len(outcomes)]
    warn_of_aside(
        counts, book.models, [label for label in series if label != ()], first
    )


def warn_of_caps(rule: Any, book: Book, batch: Batch, answer: issuing.Answer) -> None:
    if answer.results is None or (caps := answer.results.learner.caps) is None:
        return
    for bounds in bounds_in(rule):
        if isinstance(bounds, Mapping) and (unknown := bounds.keys() - book.models):
            warn(f"bounds names {sorted(unknown)}, but the models are {book.models}.")
    awake = ~np.isnan(issuing.by_model(batch.F, batch.names, book.models))
    columns = numbered(answer.results.learner.setup.names, book.models)
    warn_of_loose_caps(caps, (awake & ~answer.asleep)[:, columns])
