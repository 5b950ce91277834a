"""A forecast hub's long tables, to and from the frame of a `ForecastCombiner`."""

from __future__ import annotations

import json

import numpy as np
import pandas as pd

from ._input.caller import warn
from ._input.frames import AnyFrame
from ._input.hubs import forecasts
from ._input.hubs.config import Hub, Target, find_hub, targets_of
from ._input.hubs.files import TARGET_DATES, Source, as_numbers, read_source
from ._input.hubs.forecasts import KEYS
from ._input.hubs.outcomes import read_outcomes
from ._input.hubs.series import respelt, series_ids, tasks_of
from ._input.spellings import quantile_in
from ._input.types import Frame
from ._public import public

__all__ = ["from_frame", "to_frame"]


@public("skagg.hubverse")
def to_frame(
    model_output: Source | None, target_data: Source | None = None
) -> pd.DataFrame:
    """Turn a hub's quantile forecasts into a `ForecastCombiner`'s frame.

    Parameters
    ----------
    model_output : path, list of paths, DataFrame or None
        A hub's root, which brings its target data too. Or tables in the hubverse's
        layout: CSV or Parquet files, or a folder of them. A file with no `model_id`
        column is named as in ``2025-01-04-team-model.csv``. For paths in a hub, its
        `hub-config` gives the task ids, time units and levels. None gives the outcomes
        alone, for `ForecastCombiner.observe`.
    target_data : path or DataFrame, optional
        The hub's time series or oracle output, or its root. Of several `as_of`
        versions, each date's latest is used.

    Returns
    -------
    DataFrame
        `unique_id` holds the location, target and any other task columns. `ds` is the
        target's end date, `cutoff` the reference date, and `y` the outcome if there is
        target data. Each model has its median under its own name, and its other
        quantiles as ``model-lo-80``, ``model-hi-80`` and so on. ``attrs["level"]`` is
        the combiner's `level` for the hub's quantiles.

    See Also
    --------
    from_frame : The way back.

    Examples
    --------
    >>> import pandas as pd
    >>> task = {"reference_date": "2025-01-04", "target_end_date": "2025-01-11"}
    >>> rows = {"output_type_id": [0.1, 0.5, 0.9], "value": [3, 5, 9]}
    >>> output = pd.DataFrame({**task, **rows, "output_type": "quantile"})
    >>> frame = to_frame(output.assign(model_id="team", location="06"))
    >>> frame.drop(columns="cutoff")
         unique_id         ds  team  team-lo-80  team-hi-80
    0  location=06 2025-01-11   5.0         3.0         9.0
    """
    hub = find_hub(model_output, target_data)
    if hub.root and hub.is_root(target_data):
        target_data = hub.root / "target-data"
    if hub.root and hub.is_root(model_output):
        model_output, own = hub.root / hub.model_output, hub.root / "target-data"
        target_data = own if target_data is None and own.is_dir() else target_data
    if model_output is None:
        if target_data is None:
            raise ValueError("to_frame needs model_output, target_data or both.")
        return read_outcomes(_read(target_data, "target_data", hub), None)

    table = forecasts.quantile_rows(_read(model_output, "model_output", hub))
    tasks = forecasts.task_columns(table, hub)
    cutoff, ds = forecasts.dates_of(table, hub)
    if n_undated := int(ds.isna().sum()):
        warn(f"{n_undated} row(s) forecast no date, as a peak's do, and are left out.")
    long = pd.DataFrame({"unique_id": series_ids(table, tasks), "ds": ds})
    long = long.assign(cutoff=cutoff, model=table.model_id, level=table.output_type_id)
    long = long.assign(value=as_numbers(table, "value")).dropna(subset="ds")
    forecasts.warn_of_split_rounds(long)
    frame = forecasts.by_model(long)
    if target_data is not None:
        observed = _read(target_data, "target_data", hub)
        outcomes = read_outcomes(observed, table[tasks].drop_duplicates())
        frame.insert(len(KEYS), "y", frame[KEYS[:2]].merge(outcomes, how="left").y)
        _warn_of_lost_outcomes(frame, outcomes)
    used = np.unique(targets_of(table, hub.targets))
    allowed = [level for k in used[used >= 0] for level in hub.targets[k].allowed]
    frame.attrs["level"] = forecasts.central_levels(allowed or long.level.unique())
    frame.attrs["hub"] = _way_back(table.loc[long.index], long, hub)
    return frame


def _read(source: Source, what: str, hub: Hub) -> pd.DataFrame:
    table = read_source(source, what)
    if what == "target_data" and (name := str(hub.date_col).lower()) in table:
        dates = table.pop(name)
        table = table.drop(columns=list(TARGET_DATES), errors="ignore").assign(
            date=dates
        )
    for name in {"location", "target"}.intersection(table):
        table[name] = respelt(table[name], hub.tasks.get(name, ()))
    return table


def _warn_of_lost_outcomes(frame: pd.DataFrame, outcomes: pd.DataFrame) -> None:
    """Warn of a series that has no outcome, though the target data reach its dates."""
    last = outcomes.ds.max() if len(outcomes) else frame.ds.max()
    due = frame.loc[frame.ds <= last, ["unique_id", "ds", "y"]]
    if (is_lost := due.y.isna().groupby(due.unique_id).transform("all")).any():
        row = due[is_lost].iloc[0]
        dates = outcomes.ds[outcomes.unique_id == row.unique_id]
        nearest = dates[(dates - row.ds).abs().idxmin()] if len(dates) else None
        warn(
            f"target_data has no outcome that is forecast for {row.unique_id!r}, such "
            f"as that of {row.ds:%Y-%m-%d}."
            + (f" Its nearest date is {nearest:%Y-%m-%d}." if nearest else "")
        )


def _keys(targets: object, cutoff: pd.Series, ds: pd.Series) -> pd.Series:
    """Return a text for each row, under which its timing columns are remembered."""
    return cutoff.dt.strftime("%F ") + ds.dt.strftime("%F ") + targets


def _way_back(table: pd.DataFrame, long: pd.DataFrame, hub: Hub) -> str:
    """Note the hub's own keys and rules. As a text, it is quick to copy."""
    targets = table.get("target", pd.Series("", table.index)).fillna("")
    first = ~long[["cutoff", "ds"]].assign(target=targets).duplicated()
    timing = table.loc[first, forecasts.timing_columns(table, hub)]
    for name, column in timing.items():
        if name == "horizon":
            timing[name] = as_numbers(timing, name).convert_dtypes()
        elif name in TARGET_DATES:  # some teams may have left it out
            timing[name] = long.ds[first].dt.strftime("%F")
        elif column.dtype.kind == "M":
            timing[name] = column.dt.strftime("%F")
    timing.index = _keys(targets[first], long.cutoff[first], long.ds[first])
    known = json.loads(timing.to_json(orient="split"))
    return json.dumps({"timing": known, "targets": hub.targets})


@public("skagg.hubverse")
def from_frame(frame: Frame, model_id: str, *, alias: str = "skagg") -> pd.DataFrame:
    """Turn a combiner's columns into a hub's table of quantiles.

    Parameters
    ----------
    frame : DataFrame
        What `ForecastCombiner` returned for a frame from `to_frame`, or some of its
        rows. Its `attrs` hold the hub's own keys, levels and type of value. Without
        those, the keys are `reference_date`, `horizon` and `target_end_date`.
    model_id : str
        The ensemble's name. A hub takes it from the file's name, so drop that column
        when writing the file.
    alias : str, default="skagg"
        The combiner's `alias`.

    Returns
    -------
    DataFrame
        `model_id`, the keys as they went in, `output_type`, `output_type_id` and
        `value`. The point forecast is the 0.5 quantile.

    See Also
    --------
    to_frame : The way there.
    """
    table = AnyFrame(frame, "frame")
    hub = json.loads(getattr(frame, "attrs", {}).get("hub", "{}"))
    found = {column: quantile_in(column) for column in table.columns}
    columns = {round(q[1], 6): c for c, q in found.items() if q and q[0] == alias}
    columns[0.5] = alias
    levels = np.array(sorted(columns))
    values = np.column_stack([table.column(columns[q], "alias") for q in levels])
    ids, ds, cutoff = (table.column(name, "to_frame").to_numpy() for name in KEYS)
    tasks = pd.DataFrame([tasks_of(name) for name in ids])
    timing = _timing(hub, tasks, *(pd.Series(pd.to_datetime(a)) for a in (cutoff, ds)))
    rows = pd.concat([timing.iloc[:, :1], tasks, timing.iloc[:, 1:]], axis=1)
    rows.insert(0, "model_id", model_id)
    targets = [Target(*each) for each in hub.get("targets", ())]
    which, is_wanted = targets_of(tasks, targets), np.ones(values.shape, bool)
    for k in np.unique(which[which >= 0]):
        if lacking := sorted(set(targets[k].required) - set(levels)):
            warn(f"The hub requires {lacking} too. Use level=frame.attrs['level'].")
        is_wanted[which == k] = np.isin(levels, targets[k].allowed)
    if n_short := (is_short := (np.isnan(values) & is_wanted).any(axis=1)).sum():
        warn(f"{n_short} row(s) lack a forecast at some level, and are left out.")
    row, level = np.nonzero(is_wanted & ~is_short[:, None])
    is_integer = np.array([*(each.is_integer for each in targets), False])[which[row]]
    value = np.where(is_integer, values[row, level].round(), values[row, level])
    return (
        rows.iloc[row]
        .reset_index(drop=True)
        .assign(
            output_type="quantile",
            output_type_id=levels[level],
            value=value.astype(int) if is_integer.all() else value,
        )
    )


def _timing(
    hub: dict, tasks: pd.DataFrame, cutoff: pd.Series, ds: pd.Series
) -> pd.DataFrame:
    """Return each row's timing columns: the hub's own, or else the usual ones."""
    keys = _keys(tasks.target.fillna("") if "target" in tasks else "", cutoff, ds)
    if keys.isin((known := pd.DataFrame(**hub.get("timing", {}))).index).all():
        for name in known.columns.drop("horizon", errors="ignore"):
            if known[name].astype(str).str.fullmatch(r"\d{4}-\d\d-\d\d").all():
                known[name] = pd.to_datetime(known[name]).dt.date
        return known.loc[keys].reset_index(drop=True)
    days = (ds - cutoff).dt.days
    if in_days := (days % 7).any():
        warn(
            "The frame has lost the `attrs` that to_frame gave it, so horizons are "
            "written in days, which may not be the hub's own."
        )
    horizon = days if in_days else days // 7
    return pd.DataFrame(
        {
            "reference_date": cutoff.dt.date,
            "horizon": horizon,
            "target_end_date": ds.dt.date,
        }
    )
