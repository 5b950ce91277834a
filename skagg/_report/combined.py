"""A combiner's record, as frames and tables."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._engine.kernel import Cause
from .._input.caller import warn
from .._input.context import wanted_columns
from .._input.long import Batch, id_columns, interval_ends
from .._input.params import check
from .._state.book import Book, numbered
from .._state.forecasts import Forecasts
from .._state.issuing import Answer, by_model
from .history import last_rounds
from .log import Log
from .summary import Backtest, mean_changes, ratio, unique_labels


def recent_rows(book: Book, last: int | None) -> Forecasts:
    """The record, or the part of it from the `last` cutoffs."""
    if not (record := book.record).n_rows:
        raise ValueError("issued_ is empty. Use an aggregator with history > 0.")
    return record.take(last_rounds(record.cutoff, last))


def warn_if_short(book: Book, last: int | None, consequence: str) -> None:
    n_held = len(np.unique(book.record.cutoff))
    if book.n_dropped and (last is None or last >= n_held):
        warn(
            f"issued_ holds only the last {book.record.n_rows:,} of "
            f"{book.record.n_rows + book.n_dropped:,} rows, from {n_held} of "
            f"{book.n_turns} cutoffs, so {consequence}. Use an aggregator with "
            "history=None to keep them all."
        )


def as_log(book: Book) -> Log:
    rows = recent_rows(book, None)
    rows = rows.take(np.lexsort((rows.time, rows.cutoff)))
    issued = rows.forecast, rows.F, rows.weights, rows.series
    return Log(
        book.models, *issued, rows.y, rows.cutoff, book.clock.labels(rows.cutoff)
    )


def answer_log(book: Book, batch: Batch, answer: Answer) -> tuple[Log, dict[str, Any]]:
    """The rows just played with all their weights, and the causes of their offsets."""
    order, results = answer.order, answer.results
    if order is None or len(order) < len(batch.F):
        raise ValueError("explain takes rows of the latest cutoff, or of a later one.")
    F, fresh = by_model(batch.F, batch.names, book.models), slice(-len(order), None)
    series = numbered(batch.keys.labels, book.series)[batch.keys.codes]
    log = Log(
        book.models,
        answer.forecast[order],
        F[order],
        results.weights[fresh],
        series[order],
    )
    return log, {c.value: part for c, part in zip(Cause, results.causes[fresh].T)}


def input_frame(combiner: Any, book: Book, level: Any) -> pd.DataFrame:
    """The record as a frame for `combiner` to fit. `level` is that of the record."""
    rows = recent_rows(book, None)
    columns = {combiner.target_col: rows.y, **dict(zip(book.models, rows.F.T))}
    for k, end in enumerate(interval_ends(level)):
        columns |= {f"{m}-{end}": q for m, q in zip(book.models, rows.Q[:, k].T)}
    if rows.size is not None and combiner.scale not in ("auto", None):
        columns[combiner.scale] = rows.size
    keys = key_frame(combiner, book, rows).iloc[:, :-1]
    context = book.context.frame(rows.context, keys.index)
    wanted = context.columns.isin(wanted_columns(combiner._options.context))
    wanted &= ~context.columns.isin(keys.columns)
    return pd.concat([keys, pd.DataFrame(columns), context.loc[:, wanted]], axis=1)


def key_frame(combiner: Any, book: Book, rows: Forecasts) -> pd.DataFrame:
    """The columns that say which forecast each row is."""
    names = id_columns(combiner)
    parts = zip(*book.series) if len(names) > 1 else [book.series]
    keys = {name: pd.Index(part).take(rows.series) for name, part in zip(names, parts)}
    keys[combiner.time_col] = book.clock.labels(rows.time)
    keys[combiner.cutoff_col or "cutoff"] = book.clock.labels(rows.cutoff)
    keys["horizon"] = book.calendar.horizon(rows.time, rows.cutoff)
    return pd.DataFrame(keys)


def issued_columns(combiner: Any, issued: Any) -> dict[str, np.ndarray]:
    columns = {combiner.alias: issued.forecast}
    for k, end in enumerate(interval_ends(combiner.level)):
        columns[f"{combiner.alias}-{end}"] = issued.bands[:, k]
    return columns


def issued_frame(combiner: Any, book: Book) -> pd.DataFrame:
    rows = book.record
    frame = key_frame(combiner, book, rows).drop(columns="horizon")
    frame[combiner.target_col] = rows.y
    frame = pd.concat([frame, pd.DataFrame(rows.F, columns=book.models)], axis=1)
    return frame.assign(**issued_columns(combiner, rows))


def series_scales(rows: Forecasts) -> np.ndarray:
    """By row: the user's scale, or its series' mean change between outcomes."""
    if rows.size is not None:
        return rows.size
    outcomes = pd.DataFrame({"series": rows.series, "time": rows.time, "y": rows.y})
    outcomes = outcomes.dropna().drop_duplicates().sort_values("time")
    return mean_changes(outcomes.y, outcomes.series).reindex(rows.series).to_numpy()


def _beside(own: np.ndarray, models: np.ndarray) -> np.ndarray:
    """On the last axis: the combination, the mean, the median and each model."""
    with warnings.catch_warnings(
        action="ignore", category=RuntimeWarning
    ):  # no one awake
        simple = np.nanmean(models, axis=-1), np.nanmedian(models, axis=-1)
    return np.concatenate([np.stack([own, *simple], axis=-1), models], axis=-1)


def contenders(combiner: Any, book: Book, rows: Forecasts) -> pd.DataFrame:
    names = [
        combiner.alias,
        *unique_labels(["mean", "median"], book.models),
        *book.models,
    ]
    return pd.DataFrame(_beside(rows.forecast, rows.F), columns=names)


def _interval_scores(
    combiner: Any, rows: Forecasts, errors: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """By row and contender: whether each interval covered, and the weighted score."""
    ends = interval_ends(combiner.level)
    gaps = _beside(rows.bands, rows.Q) - rows.y[:, None, None]
    scores = {}
    for k, end in list(enumerate(ends))[len(ends) // 2 :]:
        low, high = gaps[:, -1 - k], gaps[:, k]
        inside = np.where(np.isnan(low + high), np.nan, (low <= 0) & (high >= 0))
        scores[end.replace("hi", "coverage")] = inside
    pinball = gaps * ((gaps > 0) - np.array([*ends.values()])[:, None])
    scores["wis"] = (2 * pinball.sum(axis=1) + errors.abs().to_numpy()) / (
        len(ends) + 1
    )
    return {k: pd.DataFrame(v, columns=errors.columns) for k, v in scores.items()}


def keys_for(combiner: Any, book: Book, rows: Forecasts, by: Any) -> pd.DataFrame:
    keys, names = key_frame(combiner, book, rows), by if isinstance(by, list) else [by]
    valid = len(names) > 0 and all(isinstance(n, Hashable) and n in keys for n in names)
    check("by", by, valid, f"among {list(keys)}", [None])
    return keys[names]


def summary_table(combiner: Any, book: Book, by: Any, last: int | None) -> pd.DataFrame:
    rows = recent_rows(book, last)
    scales = series_scales(book.record)[book.record.cutoff >= rows.cutoff.min()]
    errors = contenders(combiner, book, rows).sub(rows.y, axis=0)
    keys = (
        [np.zeros(rows.n_rows)]
        if by is None
        else [k for _, k in keys_for(combiner, book, rows, by).items()]
    )

    def mean(values: pd.DataFrame) -> pd.Series:
        return values.groupby(keys, observed=True).mean().stack(future_stack=True)

    columns = {}
    for prefix, values in {"": errors, "scaled_": errors.div(scales, axis=0)}.items():
        columns[f"{prefix}mae"] = mean(values.abs())
        columns[f"{prefix}rmse"] = np.sqrt(mean(values**2))
        columns[f"{prefix}bias"] = mean(values)
    if rows.bands is not None:
        scores = _interval_scores(combiner, rows, errors)
        scores["scaled_wis"] = scores["wis"].div(scales, axis=0)
        columns |= {name: mean(values) for name, values in scores.items()}
    columns["n_rows"] = (
        errors.groupby(keys, observed=True).count().stack(future_stack=True)
    )
    table = pd.DataFrame(columns)
    table = table.rename_axis([*table.index.names[:-1], "forecast"])
    return table.droplevel(0) if by is None else table


def as_history(combiner: Any, book: Book) -> Bunch:
    """The record in the form of an aggregator's `history_`, indexed by cutoff."""
    rows, names = recent_rows(book, None), list(book.models)
    rows = rows.take(np.argsort(rows.cutoff, kind="stable"))
    index = book.clock.labels(rows.cutoff).rename("cutoff")
    labels = pd.Index(book.series, tupleize_cols=False)
    history = Bunch(
        forecast=pd.Series(rows.forecast, index),
        outcome=pd.Series(rows.y, index),
        experts=pd.DataFrame(rows.F, index, names),
        weights=pd.DataFrame(rows.weights, index, names),
        params=pd.DataFrame(index=index),
        time=book.clock.labels(rows.time),
        horizon=book.calendar.horizon(rows.time, rows.cutoff),
    )
    ends = [end for end in interval_ends(combiner.level) if end.startswith("lo")]
    history.bands = {
        float(end[3:]) / 100: rows.bands[:, [k, -1 - k]] for k, end in enumerate(ends)
    }
    if book.context.names:
        history.context = book.context.frame(rows.context, index)
    if id_columns(combiner):
        history.series = pd.Series(labels.take(rows.series), index)
    return history


def is_scaled(combiner: Any, book: Book) -> bool:
    free_of_units = book.sealed.learner.setup.loss._has_no_origin
    return combiner.scale is not None and free_of_units and len(book.series) > 1


def as_backtest(combiner: Any, book: Book) -> Backtest:
    """The combination, the mean and each model, in scaled units unless scale=None."""
    rows, loss = recent_rows(book, None), book.sealed.learner.setup.loss
    table = contenders(combiner, book, rows)
    table, y = table.drop(columns=table.columns[2]), rows.y
    if is_scaled(combiner, book):
        inverse = ratio(np.ones(rows.n_rows), series_scales(rows))
        table, y = table.mul(inverse, axis=0), y * inverse
    table.index = book.clock.labels(rows.cutoff).rename("cutoff")
    return Backtest(
        table, 1.0 * table.notna().to_numpy(), y, np.ones(len(y)), rows.cutoff, loss
    )
