"""A combiner's record, as frames and tables."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._input.long import id_columns
from .._input.params import check, check_count
from .._state.book import Book
from .._state.forecasts import Forecasts
from .summary import Backtest, ratio, unique_labels


def recent_rows(book: Book, last: int | None) -> Forecasts:
    """The record, or the part of it from the `last` cutoffs."""
    check_count("last", last, 1, None)
    if not (record := book.record).n_rows:
        raise ValueError("issued_ is empty. Use an aggregator with history > 0.")
    return (
        record
        if last is None
        else record.take(record.cutoff >= np.unique(record.cutoff)[-last:][0])
    )


def key_frame(combiner: Any, book: Book, rows: Forecasts) -> pd.DataFrame:
    """The columns that say which forecast each row is."""
    names = id_columns(combiner)
    parts = zip(*book.series) if len(names) > 1 else [book.series]
    keys = {name: pd.Index(part).take(rows.series) for name, part in zip(names, parts)}
    keys[combiner.time_col] = book.clock.labels(rows.time)
    keys[combiner.cutoff_col or "cutoff"] = book.clock.labels(rows.cutoff)
    keys["horizon"] = book.calendar.horizon(rows.time, rows.cutoff)
    return pd.DataFrame(keys)


def issued_frame(combiner: Any, book: Book) -> pd.DataFrame:
    rows = book.record
    frame = key_frame(combiner, book, rows).drop(columns="horizon")
    frame[combiner.target_col] = rows.y
    frame = pd.concat([frame, pd.DataFrame(rows.F, columns=book.models)], axis=1)
    frame[combiner.alias] = rows.forecast
    return frame


def series_scales(rows: Forecasts) -> np.ndarray:
    """By row: the user's scale, or its series' mean change between outcomes."""
    if rows.size is not None:
        return rows.size
    outcomes = pd.DataFrame({"series": rows.series, "time": rows.time, "y": rows.y})
    outcomes = outcomes.dropna().drop_duplicates().sort_values("time")
    changes = outcomes.groupby("series").y.diff().abs().groupby(outcomes.series).mean()
    return changes.where(changes > 0).reindex(rows.series).to_numpy()


def contenders(combiner: Any, book: Book, rows: Forecasts) -> pd.DataFrame:
    """The combination, the mean, the median and each model."""
    with warnings.catch_warnings(
        action="ignore", category=RuntimeWarning
    ):  # no one awake
        simple = np.nanmean(rows.F, axis=1), np.nanmedian(rows.F, axis=1)
    names = [
        combiner.alias,
        *unique_labels(["mean", "median"], book.models),
        *book.models,
    ]
    return pd.DataFrame(
        np.column_stack([rows.forecast, *simple, rows.F]), columns=names
    )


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
