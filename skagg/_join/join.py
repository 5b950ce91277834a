"""`join_forecasts`."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from .._input.numbers import numbers
from .._input.times import Clock, read_times
from .._public import public
from .._schedule.arrivals.steps import BEFORE_ALL
from .keys import derived_cutoffs, series_ids, time_keys
from .sources import BOOKKEEPING, Source, model_columns, read_source
from .tables import Names

_KEYS = ["unique_id", "ds", "cutoff"]
_ACTUALS = "actuals"
#: Names a row's series, time and cutoff, for a message.
Describe = Callable[[pd.Series], str]
#: Outcomes may differ by this share, as some libraries keep single precision.
_ROUNDING = 1e-6


@public("skagg")
def join_forecasts(
    backtests: Sequence[object] | Mapping[str, object],
    actuals: object = None,
    *,
    id_col: str | Sequence[str] | None = "unique_id",
    time_col: str = "ds",
    cutoff_col: str = "cutoff",
    target_col: str = "y",
) -> pd.DataFrame:
    """Join several libraries' forecasts into one frame for a `ForecastCombiner`.

    Parameters
    ----------
    backtests : list, or dict by model name
        Each item is what one library wrote: statsforecast's, mlforecast's or
        neuralforecast's `cross_validation`; sktime's `evaluate`; darts'
        `historical_forecasts`; skforecast's backtests; Prophet's `cross_validation`;
        AutoGluon's `backtest_predictions`; or a list of Chronos' `predict_df`, one for
        each cutoff. Or each is a plain forecast, for `issue`. An item may also be a
        dict of those by series. A frame of several models keeps their own names.
    actuals : DataFrame, Series or darts' TimeSeries, optional
        The series: long with `unique_id`, `ds` and `y`, or indexed by time. They give
        the outcomes, the exact cutoffs, and the id of a series that has none.
    id_col, time_col, cutoff_col, target_col : optional
        As for `ForecastCombiner`. They name the keys of long inputs, and of the result.
        `id_col` also names the static covariates that tell darts' series apart.

    Returns
    -------
    DataFrame
        `unique_id`, `ds`, `cutoff`, `y` if any source has it, and each model with its
        quantiles as ``model-lo-80`` and so on. A model is NaN on rows that it lacks.
        Where no cutoff is stated, it is the step before a window's first time.

    Examples
    --------
    >>> import pandas as pd
    >>> folds = pd.DataFrame({"fold": [0, 0, 1], "pred": [4, 4, 6]}, index=[2, 3, 3])
    >>> other = pd.DataFrame({"unique_id": "a", "ds": [3], "cutoff": 2, "ETS": 7})
    >>> join_forecasts({"mine": folds, "ets": other}, pd.Series([3, 4, 6, 8]))
      unique_id  ds  cutoff    y  mine  ets
    0         a   2       1  6.0   4.0  NaN
    1         a   3       1  8.0   4.0  NaN
    2         a   3       2  8.0   6.0  7.0
    """
    ids = [id_col] if isinstance(id_col, str) else id_col or []
    names = Names(tuple(ids), {"ds": time_col, "cutoff": cutoff_col, "y": target_col})
    sources, models = {}, {}
    for what, name, item in _items(backtests):
        with _blaming(what):
            sources[what] = read_source(item, names)
            models[what] = model_columns(sources[what], name)
    tables = {what: source.rows for what, source in sources.items()}
    if actuals is not None:
        with _blaming(_ACTUALS):
            tables = {_ACTUALS: _read_actuals(actuals, names), **tables}
    tables, labels, clock = _in_common_terms(tables)

    def describe(row: pd.Series) -> str:
        label = labels.tolist()[int(row.unique_id)]
        text = f"series {label!r}, time {clock.label(row.ds)}"
        is_dated = row.get("cutoff", BEFORE_ALL) > BEFORE_ALL
        return text + f", cutoff {clock.label(row.cutoff)}" if is_dated else text

    outcomes = _outcomes(tables, describe)
    for what in sources if actuals is not None else ():
        _refuse_unmatched(tables[what], tables[_ACTUALS].dropna(), what, describe)
    tables = _with_cutoffs(_without_fitted(tables, sources), sources, clock)
    frame = _merged(tables, models, describe)
    if outcomes is not None:
        frame.insert(len(_KEYS), "y", frame[_KEYS[:2]].merge(outcomes, how="left").y)
    if (frame.cutoff == BEFORE_ALL).any():
        frame = frame.drop(columns="cutoff")  # the combiner may know the step
    times = {k: clock.labels(frame[k].to_numpy()) for k in _KEYS[1:] if k in frame}
    return names.to_own(frame.assign(unique_id=labels.take(frame.unique_id), **times))


@contextmanager
def _blaming(what: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"Cannot read {what}: {str(error).rstrip('.')}.") from error


def _items(backtests: object) -> Iterator[tuple[str, str | None, object]]:
    """Yield each source: what a message calls it, its model's name, and itself."""
    if not isinstance(backtests, Mapping | list | tuple) or not len(backtests):
        raise TypeError(
            "backtests must be a list, or a dict by model name, with an item for each "
            f"library; got {reprlib.repr(backtests)}."
        )
    is_named = isinstance(backtests, Mapping)
    for key, item in (
        backtests.items() if isinstance(backtests, Mapping) else enumerate(backtests)
    ):
        first = next(iter(item.values()), None) if isinstance(item, Mapping) else None
        first = first[0] if isinstance(first, list) and first else first
        if "item_id" in getattr(getattr(first, "index", None), "names", ()):
            for name, own in item.items():  # AutoGluon's dict is by model
                yield f"backtests[{key!r}][{name!r}]", str(name), own
        else:
            yield f"backtests[{key!r}]", str(key) if is_named else None, item


def _read_actuals(actuals: object, names: Names) -> pd.DataFrame:
    rows = read_source(actuals, names, "y").rows
    if "y" not in rows:
        raise ValueError(f"it has no column 'y' among {list(rows)}")
    if "window" in rows:  # a list of series that start at different times
        rows = rows.rename(columns={"window": "position"})
    return rows.filter(BOOKKEEPING).drop(columns="cutoff", errors="ignore")


def _in_common_terms(
    tables: dict[str, pd.DataFrame],
) -> tuple[dict[str, pd.DataFrame], pd.Index, Clock]:
    """Turn the keys into integers. Also return the series' labels and the clock."""
    named = [rows.unique_id for rows in tables.values() if "unique_id" in rows]
    known, ids, read = list(named[0].unique()) if named else [], {}, {}
    for what, rows in tables.items():
        with _blaming(what):
            ids[what] = series_ids(rows, known)
            known = known or list(ids[what].unique())
            read[what] = read_times(rows.ds, len(rows), None, "The time")
    labels = pd.Index(pd.concat(ids.values()).unique().tolist(), tupleize_cols=False)
    # Where some sources have periods and others dates, the dates count.
    dates, clock = min(read.values(), key=lambda pair: pair[1].kind == "periods")
    result = {}
    for what, rows in tables.items():
        with _blaming(what):
            keys = {
                k: time_keys(rows[k], clock, dates, k) for k in _KEYS[1:] if k in rows
            }
            result[what] = rows.filter(["y", "window"]).assign(
                unique_id=labels.get_indexer(ids[what]), **keys
            )
            if "y" in rows:
                result[what]["y"] = numbers(rows.y, "The outcome")
    return result, labels, clock


def _outcomes(
    tables: dict[str, pd.DataFrame], describe: Describe
) -> pd.DataFrame | None:
    """Return each outcome once, and refuse sources that disagree on one."""
    parts = [rows.assign(source=what) for what, rows in tables.items() if "y" in rows]
    if not parts:
        return None
    table = pd.concat([part[[*_KEYS[:2], "y", "source"]] for part in parts]).dropna()
    first = table.groupby(_KEYS[:2])[["y", "source"]].transform("first")
    if (differs := ~np.isclose(table.y, first.y, _ROUNDING, 0)).any():
        row, other = table[differs].iloc[0], first[differs].iloc[0]
        raise ValueError(
            f"{other.source} and {row.source} disagree on {differs.sum()} outcome(s), "
            f"as on {describe(row)}: {other.y} and {row.y}. Were they scaled or "
            "cleaned in different ways?"
        )
    return table.drop_duplicates(_KEYS[:2]).drop(columns="source")


def _is_past(rows: pd.DataFrame, actuals: pd.DataFrame) -> np.ndarray:
    """Mark the rows whose time the actuals of their series have reached."""
    ends = actuals.groupby("unique_id").ds.max()
    return (
        rows.ds.to_numpy()
        <= ends.reindex(rows.unique_id, fill_value=BEFORE_ALL).to_numpy()
    )


def _refuse_unmatched(
    rows: pd.DataFrame, actuals: pd.DataFrame, what: str, describe: Describe
) -> None:
    """Refuse actuals that have none of the series, or none of the times they reach."""
    keys, past = _KEYS[:2], rows[_is_past(rows, actuals)]
    is_lost = len(past) and past[keys].merge(actuals[keys]).empty
    if len(actuals) and (is_lost or not rows.unique_id.isin(actuals.unique_id).any()):
        row = (past if is_lost else rows)[keys].iloc[0]
        nearest = actuals[keys].iloc[(actuals.ds - row.ds).abs().argmin()]
        raise ValueError(
            f"No outcome matches {what}. It has {describe(row)}, and the actuals have "
            f"{describe(nearest)}. Give both the same ids and dates."
        )


def _without_fitted(
    tables: dict[str, pd.DataFrame], sources: dict[str, Source]
) -> dict[str, pd.DataFrame]:
    """Drop Prophet's fitted past, and refuse a lone window beside a backtest."""
    tables = dict(tables)
    backtests = [what for what, source in sources.items() if source.is_backtest]
    for what, source in sources.items():
        rows = tables[what]
        if source.is_backtest:
            continue
        is_past = np.zeros(len(rows), bool)
        if _ACTUALS in tables:
            is_past = _is_past(rows, tables[_ACTUALS].dropna())
        advice = (
            f"{what} does not say from which cutoff each row was forecast. Use "
            "last_points_only=False in darts, or pass a list with one for each cutoff"
        )
        if any(_has_several_windows(tables[other]) for other in backtests):
            raise ValueError(f"{advice}, as {backtests[0]} is a backtest.")
        if source.library == "Prophet" and not is_past.all():
            tables[what] = rows[~is_past]
        elif source.library == "darts" and rows.unique_id[is_past].duplicated().any():
            raise ValueError(f"{advice}. For a single window, that is [forecast].")
    return tables


def _has_several_windows(rows: pd.DataFrame) -> bool:
    windows = rows["cutoff" if "cutoff" in rows else "window"]
    return windows.groupby(rows.unique_id).nunique().max() > 1


def _with_cutoffs(
    tables: dict[str, pd.DataFrame], sources: dict[str, Source], clock: Clock
) -> dict[str, pd.DataFrame]:
    """Return the forecasts' keys, with a cutoff for every row."""
    # Prophet counts its cutoffs back in days, so they may fall between two steps.
    stated = [
        w for w, s in sources.items() if "cutoff" in s.rows and s.library != "Prophet"
    ]
    columns = [(what, "ds", what == _ACTUALS) for what in tables]
    columns += [(what, "cutoff", True) for what in stated]
    known = pd.concat(
        pd.DataFrame(
            {"series": tables[w].unique_id, "time": tables[w][k], "is_past": past}
        )
        for w, k, past in columns
    )
    result = {}
    for what, source in sources.items():
        rows = tables[what]
        if what not in stated:
            window = rows.get("cutoff", rows.get("window", 0 * rows.ds))
            series, time = rows.unique_id.to_numpy(), rows.ds.to_numpy()
            cutoff = derived_cutoffs(
                series, pd.factorize(window)[0], time, known, clock
            )
            if source.is_backtest and (cutoff == BEFORE_ALL).any():
                raise ValueError(f"The step of {what} cannot be told. Pass actuals.")
            rows = rows.assign(cutoff=cutoff)
        result[what] = rows[_KEYS]
    return result


def _merged(
    tables: dict[str, pd.DataFrame], models: dict[str, pd.DataFrame], describe: Describe
) -> pd.DataFrame:
    """Put the models side by side, if each source shares some row with another."""
    parts, owners = {}, dict[str, str]()
    for what, keys in tables.items():
        if (again := keys.duplicated()).any():
            raise ValueError(
                f"{what} has two forecasts of {describe(keys[again].iloc[0])}. If it "
                "holds several cutoffs, pass a list with a frame for each."
            )
        for name in models[what]:
            if name in BOOKKEEPING[:4] or owners.setdefault(name, what) != what:
                raise ValueError(
                    f"{what} has a model {name!r}, which {owners.get(name, 'a key')} "
                    "has already. Rename it, or pass a dict by model name."
                )
        parts[what] = (
            models[what].loc[keys.index].set_axis(pd.MultiIndex.from_frame(keys))
        )
    for what, part in parts.items():
        others = [other for other in parts if other != what]
        if others and not any(part.index.isin(parts[k].index).any() for k in others):
            raise ValueError(
                f"{what} shares no row with the others. It has "
                f"{describe(tables[what].iloc[0])}, and {others[0]} has "
                f"{describe(tables[others[0]].iloc[0])}."
            )
    frame = pd.concat(parts.values(), axis=1)
    return frame.sort_index(level=["unique_id", "cutoff", "ds"]).reset_index()
