"""A forecast hub's long tables, to and from the frame of a `ForecastCombiner`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd

from ._input.caller import warn
from ._input.frames import AnyFrame
from ._input.hub_files import Source, as_dates, as_numbers, read_source
from ._input.suspects import INTERVAL
from ._input.types import Frame
from ._public import public

__all__ = ["from_frame", "to_frame"]

_ISSUED = "reference_date", "origin_date", "forecast_date"
_FORECAST = "target_end_date", "target_date", "date"
_OBSERVED = "observation", "oracle_value", "value"
_STANDARD = "model_id", "output_type", "output_type_id", "value", "horizon"
_KEYS = ["unique_id", "ds", "cutoff"]


@public("skagg.hubverse")
def to_frame(
    model_output: Source | None, target_data: Source | None = None
) -> pd.DataFrame:
    """Turn a hub's quantile forecasts into a `ForecastCombiner`'s frame.

    Parameters
    ----------
    model_output : DataFrame, path, list of paths or None
        Tables in the hubverse's layout: CSV or Parquet files, or a folder of them. A
        file with no `model_id` column is named as in ``2025-01-04-team-model.csv``.
        Output types other than quantiles and medians are left out, with a warning.
        None gives the outcomes alone, for `ForecastCombiner.observe`.
    target_data : DataFrame or path, optional
        The hub's time series or oracle output. Of several `as_of` versions, each
        date's latest is used.

    Returns
    -------
    DataFrame
        `unique_id` holds the location, target and any other task columns. `ds` is the
        target's end date, `cutoff` the reference date, and `y` the outcome if
        `target_data` is given. Each model has its median under its own name, and its
        other quantiles as ``model-lo-80``, ``model-hi-80`` and so on.

    See Also
    --------
    from_frame : The way back.

    Examples
    --------
    >>> import pandas as pd
    >>> task = {"reference_date": "2025-01-04", "horizon": 1, "location": "06"}
    >>> rows = {"output_type_id": [0.1, 0.5, 0.9], "value": [3, 5, 9]}
    >>> output = pd.DataFrame({**task, **rows, "output_type": "quantile"})
    >>> frame = to_frame(output.assign(model_id="team"))
    >>> frame.drop(columns="cutoff")
         unique_id         ds  team  team-lo-80  team-hi-80
    0  location=06 2025-01-11   5.0         3.0         9.0
    """
    if model_output is None:
        if target_data is None:
            raise ValueError("to_frame needs model_output, target_data or both.")
        return _outcomes(read_source(target_data, "target_data"), None)
    table = _quantile_rows(read_source(model_output, "model_output"))
    issued, forecast = (
        _first_of(table, _ISSUED, "model_output"),
        [c for c in _FORECAST if c in table],
    )
    tasks = [c for c in table if c not in (*_STANDARD, *_ISSUED, *_FORECAST)]
    _warn_of_stray_columns(table, tasks)
    long = pd.DataFrame(
        {"unique_id": _series_ids(table, tasks), "cutoff": as_dates(table, issued)}
    )
    if forecast:
        long["ds"] = as_dates(table, forecast[0])
    else:
        weeks = as_numbers(table, _first_of(table, ("horizon",), "model_output"))
        long["ds"] = long.cutoff + pd.to_timedelta(7 * weeks, "D")
    if n_undated := int(long.ds.isna().sum()):
        warn(f"{n_undated} row(s) forecast no date, as a peak's do, and are left out.")
    long["model"], long["level"] = (
        table.model_id,
        as_numbers(table, "output_type_id").round(6),
    )
    long = long.assign(value=as_numbers(table, "value")).dropna(subset="ds")
    frame = _wide(long)
    if target_data is None:
        return frame
    outcomes = _outcomes(
        read_source(target_data, "target_data"), table[tasks].drop_duplicates()
    )
    y = frame[_KEYS[:2]].merge(outcomes, how="left").y
    if y.isna().all() and not outcomes.unique_id.isin(frame.unique_id).any():
        warn(
            f"target_data has none of the series forecast, "
            f"such as {frame.unique_id[0]!r}."
        )
    frame.insert(len(_KEYS), "y", y)
    return frame


@public("skagg.hubverse")
def from_frame(frame: Frame, model_id: str, *, alias: str = "skagg") -> pd.DataFrame:
    """Turn a combiner's columns into a hub's table of quantiles.

    Parameters
    ----------
    frame : DataFrame
        What `ForecastCombiner` returned for a frame from `to_frame`.
    model_id : str
        The ensemble's name. A hub takes it from the file's name, so drop that column
        when writing the file.
    alias : str, default="skagg"
        The combiner's `alias`.

    Returns
    -------
    DataFrame
        `model_id`, `reference_date`, the task columns, `horizon` (in weeks, or in days
        if some are no whole weeks), `target_end_date`, `output_type`, `output_type_id`
        and `value`. The point forecast is the 0.5 quantile.

    See Also
    --------
    to_frame : The way there.
    """
    table = AnyFrame(frame, "frame")
    levels = {0.5: alias}
    for column in table.columns:
        if (found := INTERVAL.fullmatch(str(column))) and found["model"] == alias:
            half = float(found["level"]) / 200 * (1 if found["side"] == "hi" else -1)
            levels[round(0.5 + half, 6)] = str(column)
    levels = dict(sorted(levels.items()))
    ids, ds, cutoff = (table.column(name, "to_frame").to_numpy() for name in _KEYS)
    values = np.column_stack([table.column(c, "alias") for c in levels.values()])
    rows = pd.DataFrame([_tasks_of(name) for name in ids])
    ds, cutoff = pd.to_datetime(ds), pd.to_datetime(cutoff)
    days = (ds - cutoff).days
    rows.insert(0, "reference_date", cutoff.date)
    rows.insert(0, "model_id", model_id)
    rows["horizon"] = days if (days % 7).to_numpy().any() else days // 7
    rows = rows.assign(target_end_date=ds.date, output_type="quantile")
    if not (whole := ~np.isnan(values).any(axis=1)).all():
        warn(
            f"{(~whole).sum()} row(s) lack a forecast at some level, and are left out."
        )
    rows = rows.iloc[np.flatnonzero(whole).repeat(len(levels))].reset_index(drop=True)
    return rows.assign(
        output_type_id=np.tile([*levels], whole.sum()), value=values[whole].ravel()
    )


def _first_of(table: pd.DataFrame, names: Sequence[str], what: str) -> str:
    for name in names:
        if name in table:
            return name
    raise ValueError(
        f"{what} needs a column among {list(names)}; it has {list(table)}."
    )


def _quantile_rows(table: pd.DataFrame) -> pd.DataFrame:
    for name in _STANDARD[:-1]:
        _first_of(table, [name], "model_output")
    kinds = table.output_type.str.lower()
    if others := sorted(set(kinds.dropna()) - {"quantile", "median"}):
        warn(f"Only quantiles are combined; the output types {others} are left out.")
    medians = table[kinds == "median"].assign(output_type_id="0.5")
    quantiles = table[kinds == "quantile"]
    medians = medians[~medians.model_id.isin(quantiles.model_id)]
    if quantiles.empty and medians.empty:
        raise ValueError("model_output has no rows of the output type 'quantile'.")
    return pd.concat([quantiles, medians]).dropna(axis=1, how="all")


def _warn_of_stray_columns(table: pd.DataFrame, tasks: Sequence[str]) -> None:
    filled = table[tasks].notna().groupby(table.model_id).any()
    for name in filled.columns[~filled.all()]:
        warn(
            f"Column {name!r} is taken to name the series, but "
            f"{filled[name].idxmin()!r} lacks it, so that model's series stand apart. "
            "Drop the column if it is only a remark."
        )


def _series_ids(table: pd.DataFrame, tasks: Sequence[str]) -> pd.Series | str:
    """Such as "location=06; target=wk inc flu hosp", which `_tasks_of` reads back."""
    if not tasks:
        return ""
    groups = table.groupby(sorted(tasks), dropna=False, sort=False)
    names = [
        "; ".join(
            f"{k}={quote(v, safe=' /+<>')}" for k, v in row.items() if pd.notna(v)
        )
        for row in groups.head(1)[sorted(tasks)].to_dict("records")
    ]
    return pd.Series(np.array(names, object)[groups.ngroup()], table.index)


def _tasks_of(name: str) -> dict[str, str]:
    if name and not re.fullmatch(r"[^=;]+=[^=;]*(; [^=;]+=[^=;]*)*", str(name)):
        raise ValueError(f"The unique_id {name!r} was not made by to_frame.")
    pairs = (part.split("=") for part in name.split("; ") if part)
    return {key: unquote(value) for key, value in pairs}


def _wide(long: pd.DataFrame) -> pd.DataFrame:
    keys = [*_KEYS, "model", "level"]
    problems = {
        "a level that is not between 0 and 1": ~long.level.between(0, 1, "neither"),
        "two values at one level": long.drop_duplicates().duplicated(keys),
    }
    for problem, bad in problems.items():
        if bad.any():
            row = long.loc[bad.idxmax()]
            raise ValueError(
                f"{row.model!r} has {problem} ({row.level}) for {row.unique_id!r} on "
                f"{row.ds:%Y-%m-%d}, with the reference date {row.cutoff:%Y-%m-%d}."
            )
    wide = long.drop_duplicates().set_index(keys).value.unstack(["model", "level"])
    columns = {}
    for model in sorted(wide.columns.unique("model")):
        own = wide[model].sort_index(axis=1)
        # A team without the median gets it from the levels on either side.
        around = own.reindex(columns=own.columns.union([0.5]))
        if around[0.5].isna().any():
            around = around.interpolate("index", axis=1, limit_area="inside")
        columns[model] = around[0.5]
        for level in own.columns.drop(0.5, errors="ignore"):
            side, percent = (
                "lo" if level < 0.5 else "hi",
                round(abs(200 * level - 100), 4),
            )
            columns[f"{model}-{side}-{percent:g}"] = own[level]
    frame = pd.DataFrame(columns).sort_index(level=["cutoff", "unique_id", "ds"])
    return frame.copy().reset_index()


def _outcomes(table: pd.DataFrame, tasks: pd.DataFrame | None) -> pd.DataFrame:
    """`tasks` has the series that were forecast, if they are known."""
    date, value = (
        _first_of(table, names, "target_data") for names in (_FORECAST, _OBSERVED)
    )
    if "output_type" in table:  # oracle output repeats each outcome for every type
        table = table[table.output_type.isin(["quantile", "median", "mean"])]
    table = table.assign(ds=as_dates(table, date), y=as_numbers(table, value))
    if tasks is not None:
        shared = [c for c in tasks if c in table]
        if len(tasks) > len(tasks[shared].drop_duplicates() if shared else [0]):
            raise ValueError(
                f"target_data must have the columns {list(tasks)}, by which the "
                f"forecasts differ; it has {shared} of them."
            )
        others = table.drop(
            columns=["ds", "y", "as_of"], errors="ignore"
        ).columns.difference(shared)
        table = table.drop(columns=others).merge(tasks, "inner" if shared else "cross")
    known = (
        *_STANDARD,
        *_ISSUED,
        *_FORECAST,
        *_OBSERVED,
        "as_of",
        "ds",
        "y",
        "location_name",
        "weekly_rate",
    )
    table["unique_id"] = _series_ids(table, [c for c in table if c not in known])
    if "as_of" in table:
        version = as_dates(table, "as_of")
        table = table[
            version == version.groupby([table.unique_id, table.ds]).transform("max")
        ]
    table = table[["unique_id", "ds", "y"]].dropna().drop_duplicates(ignore_index=True)
    if (twice := table.duplicated(["unique_id", "ds"])).any():
        row = table[twice].iloc[0]
        raise ValueError(
            f"target_data has two outcomes for {row.unique_id!r} on {row.ds:%Y-%m-%d}."
        )
    return table
