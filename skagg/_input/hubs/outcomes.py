"""A hub's target data, as outcomes by series and date."""

import pandas as pd

from .files import OBSERVED, STANDARD, TARGET_DATES, as_dates, as_numbers, first_of
from .series import respelt, series_ids

#: These columns of target data never name a series.
_NO_TASKS = (*STANDARD, *OBSERVED, "as_of", "ds", "y", "location_name", "weekly_rate")


def read_outcomes(table: pd.DataFrame, series: pd.DataFrame | None) -> pd.DataFrame:
    """Return `unique_id`, `ds` and `y`. `series` has their task columns, if known."""
    files = table.attrs.pop("files", None)
    dates = [c for c in table if _holds_dates(table[c]) and c != "as_of"]
    date = first_of(table, [*TARGET_DATES, *dates[: len(dates) == 1]], "target_data")
    value = first_of(table, OBSERVED, "target_data")
    if "output_type" in table:  # oracle output repeats each outcome for every type
        table = table[table.output_type.isin(["quantile", "median", "mean"])]
    table = table.assign(ds=as_dates(table, date), y=as_numbers(table, value))
    if "as_of" in table:  # a row that states no version counts as the oldest
        table["as_of"] = as_dates(table, "as_of").fillna(pd.Timestamp.min)
    tasks = [c for c in table if c not in (*_NO_TASKS, *dates, date)]
    if series is None:
        tasks = _without_remarks(table, tasks)
    else:
        table, tasks = _for_series(table, tasks, series), list(series)
    table["unique_id"] = series_ids(table, tasks)
    if "as_of" in table:
        latest = table.groupby(["unique_id", "ds"]).as_of.transform("max")
        table = table[table.as_of == latest]
    table = table[["unique_id", "ds", "y"]].dropna().drop_duplicates(ignore_index=True)
    if (twice := table.duplicated(["unique_id", "ds"])).any():
        row = table[twice].iloc[0]
        raise ValueError(
            f"target_data has two outcomes for {row.unique_id!r} on {row.ds:%Y-%m-%d}."
            + (f" It was read from {files}." if files else "")
        )
    return table


def _holds_dates(column: pd.Series) -> bool:
    first = column.dropna().head(1).astype(str)
    return bool(first.str.match(r"\d{4}-\d\d-\d\d").any())


def _without_remarks(table: pd.DataFrame, tasks: list[str]) -> list[str]:
    """Drop the columns that change over time, and tell no two outcomes apart."""
    when = [name for name in ("ds", "as_of") if name in table]

    def n_distinct(columns: list[str]) -> int:
        return len(table[columns].drop_duplicates()) if columns else 1

    for name in [c for c in tasks if c not in ("location", "target")]:
        rest = [c for c in tasks if c != name]
        is_needless = n_distinct(rest + when) == n_distinct(tasks + when)
        if is_needless and n_distinct(rest) < n_distinct(tasks):
            tasks = rest
    return tasks


def _for_series(
    table: pd.DataFrame, tasks: list[str], series: pd.DataFrame
) -> pd.DataFrame:
    """Give each series the outcomes that agree with it on the columns of both."""
    shared = [c for c in series if c in tasks]
    # What happened is the same under every scenario.
    needed = [c for c in series if c in shared or not c.startswith("scenario")]
    n_told_apart = len(series[shared].drop_duplicates()) if shared else 1
    if needed and len(series[needed].drop_duplicates()) > n_told_apart:
        raise ValueError(
            f"target_data must have the columns {needed}, by which the forecasts "
            f"differ; it has {shared} of them."
        )
    keys = {name: respelt(table[name], series[name].dropna()) for name in shared}
    table = table.filter(["ds", "y", "as_of"]).assign(**keys)
    return table.merge(series, "inner" if shared else "cross")
