"""Recognise what each library writes, and read it as a long frame.

Besides the keys, the frame may have `window`, which tells a series' forecasts from
different cutoffs apart where no cutoff is stated; and `variable` and `position`, which
may name a series that has no id.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from .._input.caller import warn
from .._input.hubs.forecasts import quantile_columns
from .._input.numbers import numbers
from .._input.spellings import POINTS, quantile_in, roles_of
from .tables import (
    KEY_NAMES,
    Names,
    as_pandas_frame,
    from_darts,
    from_indexed,
    is_darts,
    with_keys,
)

BOOKKEEPING = ["unique_id", "ds", "cutoff", "y", "window", "variable", "position"]
_LIBRARY_OF = dict(zip(POINTS, ["Chronos", "AutoGluon", "skforecast", "Prophet"]))


class Source(NamedTuple):
    rows: pd.DataFrame
    library: str | None  # whose name an unnamed model takes; None if they have names

    @property
    def is_backtest(self) -> bool:
        return "cutoff" in self.rows or "window" in self.rows


def read_source(value: Any, names: Names, column: str = "pred") -> Source:
    """Read one library's output. Values that it does not name go under `column`."""
    if isinstance(value, Mapping | list | tuple):
        if not len(value):
            raise ValueError("it is empty")
        read = partial(read_source, names=names, column=column)
        if isinstance(value, Mapping):
            return _from_dict({key: read(item) for key, item in value.items()})
        return _from_list(list(map(read, value)))
    if is_darts(value):
        return Source(from_darts(value, column, names), "darts")
    table = names.to_usual(as_pandas_frame(value))
    if "len_train_window" in table:
        return Source(_from_evaluate(table), "sktime")
    is_keyed = {"ds", "timestamp", "target_name", "fold", "level"} & set(table.columns)
    if column == "y" and table.index.nlevels > 1:  # it may have covariates too
        is_keyed |= set(KEY_NAMES["y"]) & set(table.columns)
    elif "ds" not in table and ("pred" in table or {"loc", "scale"} <= set(table)):
        # skforecast may add a distribution's parameters, or the predictors.
        is_keyed, others = {"pred"}, roles_of(table.columns).points
        table = table.drop(columns=set(others) - {"pred", "fold", "level"})
    if not is_keyed and not any(c in POINTS or quantile_in(c) for c in table.columns):
        if texts := list(table.select_dtypes(exclude="number")):
            raise ValueError(
                f"it has no column 'ds', and {texts[0]!r} holds no numbers. Name its "
                "keys with id_col, time_col, cutoff_col and target_col"
            )
        return Source(from_indexed(table, column), "sktime")
    table = with_keys(table).rename(columns={"fold": "window"})
    if "yhat" in table:  # its interval is of 80%, unless the model was told otherwise
        ends = {"yhat_lower": "0.1", "yhat_upper": "0.9"}
        table = table.filter([*BOOKKEEPING, "yhat", *ends]).rename(columns=ends)
    points = roles_of(table.columns.drop(BOOKKEEPING, errors="ignore")).points
    if len(points) == 1 and points[0] in (*POINTS, "0.5", "q_0.5"):
        return Source(table, _LIBRARY_OF.get(points[0], "skforecast"))
    return Source(table, None)


def _from_evaluate(table: pd.DataFrame) -> pd.DataFrame:
    if not (kinds := list(table.filter(like="y_pred"))):
        raise ValueError("it holds no forecasts. Call evaluate with return_data=True")
    folds = []
    for k, fold in enumerate(table.to_dict("records")):
        if not isinstance(fold[kinds[0]], pd.Series | pd.DataFrame):
            continue  # the forecaster failed on it
        parts = [from_indexed(as_pandas_frame(fold[kind]), "pred") for kind in kinds]
        parts.append(from_indexed(as_pandas_frame(fold["y_test"]), "y"))
        keys = [name for name in ("unique_id", "ds") if name in parts[0]]
        rows = pd.concat([part.set_index(keys) for part in parts], axis=1)
        rows = rows.loc[:, ~rows.columns.duplicated()].reset_index()
        # In a panel, sktime reports the first series' cutoff alone.
        train = from_indexed(as_pandas_frame(fold["y_train"]), "y")
        if "unique_id" in rows:
            ends = train.groupby("unique_id", observed=True).ds.max()
            folds.append(rows.assign(cutoff=ends.reindex(rows.unique_id).array))
        else:
            folds.append(rows.assign(cutoff=train.ds.max(), window=k))
    if not folds:
        raise ValueError("the forecaster failed on every fold")
    return pd.concat(folds, ignore_index=True)


def _from_list(items: list[Source]) -> Source:
    """Read a list of windows, or of series that are told apart by their order alone."""
    starts = [item.rows.ds.iloc[0] for item in items]
    is_by_series = items[0].is_backtest or len(set(starts)) < len(starts)
    if items[0].library == "darts":  # its windows are in order, and of one length
        is_by_series |= (
            starts != sorted(starts) or len({len(s.rows) for s in items}) > 1
        )
    labels = [
        set(item.rows.get("unique_id", item.rows.get("variable", ()))) for item in items
    ]
    is_by_series |= len(set().union(*labels)) == sum(map(len, labels)) > len(labels[0])
    key = "position" if is_by_series else "window"
    parts = [item.rows.assign(**{key: k}) for k, item in enumerate(items)]
    return items[0]._replace(rows=pd.concat(parts, ignore_index=True))


def _from_dict(items: dict[Any, Source]) -> Source:
    """Read a dict by series."""
    parts = [s.rows.assign(unique_id=[k] * len(s.rows)) for k, s in items.items()]
    return next(iter(items.values()))._replace(rows=pd.concat(parts, ignore_index=True))


def model_columns(source: Source, name: str | None) -> pd.DataFrame:
    """Return the forecasts as `model`, `model-lo-80` and so on."""
    rows = source.rows
    roles = roles_of(rows.columns.drop(BOOKKEEPING, errors="ignore"))
    if not roles.points:
        raise ValueError(f"it has no point forecast or median among {list(rows)}")
    if roles.unread:
        warn(
            f"The columns {roles.unread[:4]} of {name or source.library or 'a frame'} "
            "are left out, since they are no quantiles of a stated level."
        )
    columns: dict[str, pd.Series] = {}
    for point in roles.points:
        model = median[0] if (median := quantile_in(point)) else str(point)
        if len(roles.points) == 1:
            model = name or source.library or model
        own = {q: c for c, (of, q) in roles.quantiles.items() if of == point}
        table = {
            q: numbers(rows[c], f"Column {c!r}")
            for q, c in (own | {0.5: point}).items()
        }
        columns |= quantile_columns(model, pd.DataFrame(table, rows.index))
    return pd.DataFrame(columns)
