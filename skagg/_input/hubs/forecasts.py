"""A hub's model output, as a row for each series, date and cutoff."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..caller import warn
from ..spellings import end_name
from .config import Hub, targets_of
from .files import ISSUE_DATES, STANDARD, TARGET_DATES, as_dates, as_numbers, first_of

KEYS = ["unique_id", "ds", "cutoff"]


def quantile_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the quantiles, and the medians of teams who give no 0.5 quantile."""
    for name in STANDARD[:-1]:
        first_of(table, [name], "model_output")
    kinds = table.output_type.str.lower()
    if others := sorted(set(kinds.dropna()) - {"quantile", "median"}):
        warn(f"Only quantiles are combined; the output types {others} are left out.")
    medians = table[kinds == "median"].assign(output_type_id="0.5")
    table = pd.concat([table[kinds == "quantile"], medians], ignore_index=True)
    if table.empty:
        raise ValueError("model_output has no rows of the output type 'quantile'.")
    table["output_type_id"] = as_numbers(table, "output_type_id").round(6)
    keys = table.columns.difference(["output_type", "value"])
    is_spare = (table.index >= len(table) - len(medians)) & table.duplicated(keys)
    return table[~is_spare].dropna(axis=1, how="all")


def timing_columns(table: pd.DataFrame, hub: Hub) -> list[str]:
    """Return the columns that say when a forecast was made, and for when."""
    names = *ISSUE_DATES, *hub.round_ids, "round_id", "horizon", *TARGET_DATES
    return [name for name in dict.fromkeys(names) if name in table]


def task_columns(table: pd.DataFrame, hub: Hub) -> list[str]:
    """Return the columns that name the series."""
    tasks = [c for c in table if c not in (*STANDARD, *timing_columns(table, hub))]
    if hub.tasks:
        return [name for name in tasks if name in hub.tasks]
    filled = table[tasks].notna().groupby(table.model_id).any()
    keys = ["model_id", "output_type_id", *timing_columns(table, hub)]
    for name in tasks:
        rest = [c for c in tasks if c != name]
        if not filled[name].all():
            problem = f"{filled[name].idxmin()!r} lacks it"
        elif name in ("location", "target") or table.duplicated(keys + rest).any():
            continue
        elif table.groupby(rest or [0] * len(table))[name].nunique(False).max() > 1:
            problem = "it tells no two forecasts apart"
        else:
            continue
        warn(
            f"Column {name!r} is taken to name the series, but {problem}, so some "
            "series are split. Drop the column if it is only a remark."
        )
    return tasks


def dates_of(table: pd.DataFrame, hub: Hub) -> tuple[pd.Series, pd.Series]:
    """Return each row's cutoff and target date. The horizon gives one if absent."""
    dated_rounds = [
        name
        for name in (*hub.round_ids, "round_id")
        if name in table and table[name].astype(str).str.match(r"\d{4}-\d\d-").all()
    ]
    issued = [name for name in (*ISSUE_DATES, *dated_rounds) if name in table]
    wanted = [name for name in TARGET_DATES if name in table]
    ds = (
        as_dates(table, wanted[0])
        if wanted
        else pd.Series(pd.NaT, table.index, "M8[ns]")
    )
    has_steps = "horizon" in table
    if not issued and wanted and has_steps and (hub.targets or "round_id" in table):
        return _moved(ds, table, hub, -1), ds
    cutoff = as_dates(table, first_of(table, issued or ISSUE_DATES, "model_output"))
    if cutoff.isna().any():
        raise ValueError(
            f"{table.model_id[cutoff.isna()].iloc[0]!r} lacks {issued[0]}."
        )
    if wanted and not has_steps:
        return cutoff, ds
    # Where only some teams give the target date, the others' rows or the unit tell it.
    steps = as_numbers(table, first_of(table, ["horizon"], "model_output"))
    alike = [cutoff, steps, table.get("target", steps), targets_of(table, hub.targets)]
    ds = ds.fillna(ds.groupby(alike).transform("first"))
    if (is_open := ds.isna() & steps.notna()).any():
        ds = ds.fillna(_moved(cutoff[is_open], table[is_open], hub, 1))
    return cutoff, ds


def _moved(dates: pd.Series, table: pd.DataFrame, hub: Hub, sign: int) -> pd.Series:
    steps, known = as_numbers(table, "horizon"), [each.unit for each in hub.targets]
    units = pd.Series(
        np.array([*known, None])[targets_of(table, hub.targets)], table.index
    )
    if units[steps.notna()].isna().any():
        warn(
            "Horizons are taken as weeks, since neither the rows nor a hub-config say. "
            "If they are not, pass the hub's root, or add a column target_end_date."
        )
    result = pd.Series(pd.NaT, table.index, dates.dtype)
    for (unit, count), rows in dates.groupby([units.fillna("week"), steps]):
        moved = rows + pd.DateOffset(**{f"{unit}s": sign * int(count)})
        if unit == "month":
            moved = moved.mask(rows.dt.is_month_end, moved + pd.offsets.MonthEnd(0))
        result[rows.index] = moved
    return result


def warn_of_split_rounds(long: pd.DataFrame) -> None:
    """Warn if different teams forecast the same dates from cutoffs days apart."""
    rounds = long.groupby("cutoff").agg({"model": "unique", "ds": "max"})
    for first, second in zip(rounds.itertuples(), rounds[1:].itertuples()):
        is_near = (second.Index - first.Index).days < 7 and first.ds == second.ds
        if is_near and not set(first.model) & set(second.model):
            return warn(
                f"{first.model[0]!r} dates its forecasts {first.Index:%Y-%m-%d} and "
                f"{second.model[0]!r} {second.Index:%Y-%m-%d}, so they are not mixed. "
                "If they belong to one round, give them the later date."
            )


def by_model(long: pd.DataFrame) -> pd.DataFrame:
    """Give each model a column for its median, and one for each other level."""
    keys, long = [*KEYS, "model", "level"], long.drop_duplicates()
    problems = {
        "a level that is not between 0 and 1": ~long.level.between(0, 1, "neither"),
        "two values at one level": long.duplicated(keys),
    }
    for problem, bad in problems.items():
        if bad.any():
            row = long.loc[bad.idxmax()]
            raise ValueError(
                f"{row.model!r} has {problem} ({row.level}) for {row.unique_id!r} on "
                f"{row.ds:%Y-%m-%d}, with the reference date {row.cutoff:%Y-%m-%d}."
            )
    wide = long.set_index(keys).value.unstack(["model", "level"])
    columns: dict[str, pd.Series] = {}
    for model in sorted(wide.columns.unique("model")):
        columns |= quantile_columns(model, wide[model])
    frame = pd.DataFrame(columns).sort_index(level=["cutoff", "unique_id", "ds"])
    return frame.copy().reset_index()


def quantile_columns(model: str, by_level: pd.DataFrame) -> dict[str, pd.Series]:
    """Name a model's columns. A missing median comes from the levels on either side."""
    table = by_level.reindex(columns=by_level.columns.union([0.5]).sort_values())
    median = table[0.5]
    if median.isna().any():
        median = table.interpolate("index", axis=1, limit_area="inside")[0.5]
    ends = {f"{model}-{end_name(q)}": table[q] for q in table.columns.drop(0.5)}
    return {model: median} | ends


def central_levels(quantiles: Sequence[float]) -> list[float]:
    """Return the percentages of the central intervals that end at these quantiles."""
    percents = np.unique(np.round(abs(200 * np.array(quantiles) - 100), 4))
    return percents[percents > 0].tolist()
