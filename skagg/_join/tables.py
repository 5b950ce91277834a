"""Tables that are indexed by time, or keyed by columns, as long frames.

A long frame has `ds`, perhaps `unique_id` and `cutoff`, and columns of values.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._input.frames import AnyFrame

#: What the libraries call the series, the time and the outcome.
KEY_NAMES = {
    "unique_id": ("unique_id", "item_id", "level", "id"),
    "ds": ("ds", "timestamp"),
    "y": ("y", "target"),
}


class Names(NamedTuple):
    """The user's names for the key columns."""

    series: tuple[Hashable, ...]
    others: dict[str, Hashable]  # by the usual name

    def to_usual(self, table: pd.DataFrame) -> pd.DataFrame:
        usual = {own: key for key, own in self.others.items() if own in table}
        if self.series and set(self.series) <= set(table):
            first, *more = self.series
            if more:
                labels = list(zip(*(table[name] for name in self.series)))
                table = table.drop(columns=more).copy()
                table[first] = labels
            usual[first] = "unique_id"
        if not (table := table.rename(columns=usual)).columns.is_unique:
            twice = table.columns[table.columns.duplicated()][0]
            raise ValueError(f"two of its columns stand for {twice!r}. Drop one")
        return table

    def to_own(self, frame: pd.DataFrame) -> pd.DataFrame:
        labels = frame.pop("unique_id")
        parts = zip(*labels) if len(self.series) > 1 else [labels]
        ids = pd.DataFrame(dict(zip(self.series, parts)), frame.index)
        return pd.concat([ids, frame.rename(columns=self.others)], axis=1)


def is_darts(value: object) -> bool:
    return hasattr(value, "time_index") and hasattr(value, "all_values")


def as_pandas_frame(value: Any) -> pd.DataFrame:
    """Return any library's frame, or a pandas Series, as a plain pandas frame."""
    if isinstance(value, pd.Series):
        return value.to_frame("" if value.name is None else value.name)
    if isinstance(value, pd.DataFrame):
        return pd.DataFrame(value)
    return AnyFrame(value, "it").to_pandas()


def with_keys(table: pd.DataFrame) -> pd.DataFrame:
    """Give the keys their usual names, and move any in the index into columns."""
    if "target_name" in table:  # Chronos puts the user's own key columns first
        if table.target_name.nunique() > 1:
            raise ValueError("it forecasts several targets. Pass the rows of one")
        keys = dict(zip(table.columns, ["unique_id", "ds"]))
        table = table.rename(columns=keys).drop(columns="target_name")
    if not set(KEY_NAMES["ds"]) & set(table.columns):
        *series, time = (
            table.index.get_level_values(k) for k in range(table.index.nlevels)
        )
        table = table.reset_index(drop=True).assign(ds=time)
        if series:
            labels = series[0] if len(series) == 1 else list(zip(*series))
            table = table.assign(unique_id=labels)
    elif table.index.name in KEY_NAMES["unique_id"]:
        table = table.reset_index(drop=table.index.name in table)
    for key, spellings in KEY_NAMES.items():
        if found := [name for name in spellings if name in table]:
            table = table.rename(columns={found[0]: key})
    return table.reset_index(drop=True)


def stacked(tables: dict[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """Join a long frame for each variable. Several variables are several series."""
    if len(tables) == 1:
        ((name, table),) = tables.items()
        return (
            table
            if "unique_id" in table
            else table.assign(variable=[name] * len(table))
        )
    if any("unique_id" in table for table in tables.values()):
        raise ValueError(f"it has several series, each with several of {list(tables)}")
    parts = (
        table.assign(unique_id=[name] * len(table)) for name, table in tables.items()
    )
    return pd.concat(parts, ignore_index=True)


def from_indexed(table: pd.DataFrame, value: str) -> pd.DataFrame:
    """Read a table with a column for each variable, or several, as sktime writes it."""
    tables, first = {}, table.columns.get_level_values(0)
    is_by_cutoff = first.dtype == table.index.dtype and table.isna().any(axis=None)
    if is_by_cutoff or isinstance(first[0], pd.Timestamp | pd.Period):
        raise ValueError(
            "its columns look like cutoffs, as in sktime's update_predict. Pass table."
            "melt(var_name='cutoff', ignore_index=False).dropna()"
            ".reset_index(names='ds')"
        )
    for name in first.unique():
        own = table[name]
        if isinstance(own, pd.Series):
            own = own.to_frame(value)
        elif own.columns.nlevels == 2:  # by coverage, and then by side
            sign = {"lower": -1, "upper": 1}
            own = own.set_axis([0.5 + sign[s] * c / 2 for c, s in own.columns], axis=1)
        tables[name] = with_keys(own.rename(columns=_level_as_text))
    return stacked(tables)


def _level_as_text(column: Hashable) -> Hashable:
    return f"{column:.9g}" if isinstance(column, float) else column


def from_darts(series: Any, value: str, names: Names) -> pd.DataFrame:
    """Read one TimeSeries. Samples become their median and the usual quantiles."""
    values, tables = series.all_values(), dict[Hashable, dict[str, np.ndarray]]()
    for k, component in enumerate(series.components):
        name, _, level = str(component).rpartition("_q0.")
        if name and level.isdigit():
            tables.setdefault(name, {})[f"0.{level}"] = values[:, k, 0]
        elif values.shape[2] > 1:
            levels = 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975
            quantiles = np.quantile(values[:, k], levels, axis=1)
            tables[component] = dict(zip(map(str, levels), quantiles))
        else:
            tables[component] = {value: values[:, k, 0]}
    keys = {"ds": series.time_index}
    if len(tables) == 1 and (label := _darts_label(series, names)) is not None:
        keys["unique_id"] = [label] * len(values)
    return stacked({name: pd.DataFrame(keys | own) for name, own in tables.items()})


def _darts_label(series: Any, names: Names) -> Hashable:
    """Return the series' name, which `from_group_dataframe` keeps as covariates."""
    static = getattr(series, "static_covariates", None)
    known = {} if static is None else {name: static[name].iloc[0] for name in static}
    only = [tuple(known)] * (len(known) == 1)
    known |= getattr(series, "metadata", None) or {}
    for keys in names.series, *zip(KEY_NAMES["unique_id"]), *only:
        if keys and set(keys) <= set(known):  # darts has turned whole numbers to floats
            parts = [known[key] for key in keys]
            parts = [
                int(x) if isinstance(x, float | np.number) and x == int(x) else x
                for x in parts
            ]
            return tuple(parts) if len(parts) > 1 else parts[0]
    return None
