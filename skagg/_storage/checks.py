"""Refuse a loaded state whose parts do not fit each other."""

from numbers import Integral
from typing import Any

import numpy as np

from .._state.bank import Bank
from .._state.book import Book
from .._state.fitted import Fitted
from .._state.stream import Stream


def require(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"the stored {what} do not fit the rest of the model")


def are_counts(*values: Any) -> bool:
    return all(isinstance(x, Integral) and 0 <= int(x) < 2**53 for x in values)


def have_shape(shape: tuple, *arrays: Any, kinds: str = "biuf") -> bool:
    return all(
        a is None
        or (isinstance(a, np.ndarray) and a.shape == shape and a.dtype.kind in kinds)
        for a in arrays
    )


def _are_series(codes: Any, n_rows: int, n_series: int) -> bool:
    if codes is None:
        return not n_series
    fits = have_shape((n_rows,), codes, kinds="iu")
    return fits and bool(((codes >= 0) & (codes < n_series)).all())


def check_fitted(fitted: Fitted) -> None:
    ledger, n_series, n_experts = (
        fitted.ledger,
        len(fitted.series),
        len(fitted.setup.ids),
    )
    require(are_counts(fitted.n_features, fitted.n_joined, ledger.revisable), "counts")
    context = fitted.context
    inside = all(0 <= j < fitted.n_features for j in context.positions)
    require(inside and len({*map(len, context)}) == 1, "context columns")
    require(all(abs(key) <= fitted.n_features for key in fitted.keys), "key columns")
    labelled = fitted.columns is None or len(fitted.columns) == fitted.n_features
    if fitted.regressors is not None:
        wide_enough = len(fitted.regressors.experts) == n_experts
    else:  # a panel also has its key columns
        has_keys = n_series > 0 and not fitted.classes
        n_read = n_experts + len(context.names)
        wide_enough = fitted.n_features >= n_read + has_keys
        wide_enough &= has_keys or fitted.n_features == n_read
    require(labelled and wide_enough, "columns")
    _check_stream(ledger.live, n_series, least=1)
    if ledger.base is not None:
        _check_stream(ledger.base, n_series, least=0)
    for epoch in ledger.epochs:
        if (rows := epoch.rows) is not None:
            n = len(rows.y)
            table = (n, len(epoch.setup.ids))
            fits = rows.F is not None and have_shape(
                table, rows.F, rows.awake, rows.risk
            )
            fits = fits and have_shape((n,), rows.y, rows.weight, rows.times)
            require(n and fits and _are_series(rows.series, n, n_series), "rounds")


def _check_stream(stream: Stream, n_series: int, least: int) -> None:
    model = stream.model
    require(are_counts(stream.n_rounds, stream.history.delay), "counts")
    if isinstance(model, Bank):
        require(len(model.values) == 1 and not n_series, "series")
    else:
        require(model.is_sound(least, n_series), "series")
    n_details = model.n_details
    for block in (*stream.history.blocks, *stream.history.tail):
        n, n_experts = len(block.y), len(block.names)
        columns = block.rounds, block.y, block.forecast, block.scale
        require(
            n
            and all(a is not None for a in (*columns, block.F, block.details))
            and have_shape((n,), *columns, block.times, block.weight, block.idle)
            and have_shape((n,), block.stamps, kinds="i")
            and have_shape((n, n_experts), block.F, block.weights, block.awake)
            and have_shape((n, n_experts + 1), block.aside)
            and have_shape((n, n_details), block.details)
            and have_shape((n, 2), block.places)
            and _are_series(block.series, n, n_series),
            "rows of history",
        )


def check_book(book: Book) -> None:
    require(are_counts(book.revisable, book.n_dropped), "counts")
    if book.sealed is None:
        return
    n_series, waiting = len(book.series), book.sealed.waiting
    require(have_shape((n_series,), book.anchors, book.reached, kinds="i"), "series")
    require(are_counts(book.sealed.n_turns) and len(book.cutoffs), "cutoffs")
    for rows in waiting, book.open, book.record:
        n, table = rows.n_rows, (rows.n_rows, len(book.models))
        fits = all(a is None or len(a) == n for a in rows) and have_shape(table, rows.F)
        require(fits and _are_series(rows.series, n, n_series), "forecasts")
    for stage in book.sealed.learner.stages.values():
        fits = have_shape((waiting.n_rows, stage.bank.n_details), stage.issued)
        require(fits and stage.key in ("all", "series", "slot"), "stages")
    require(set(book.sealed.learner.setup.names) <= set(book.models), "models")
