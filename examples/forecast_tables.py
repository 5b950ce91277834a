"""Tables of forecasts for the examples: from skagg.datasets, or read from a file.

A file is a CSV with the columns `round`, `time`, optionally `series`, `y`, then one
column per expert. An empty cell means that the expert is asleep.
"""

import argparse
import csv
from typing import NamedTuple

import numpy as np
import pandas as pd

from skagg import datasets

RESERVED = ["round", "time", "series", "quantile", "y"]


class Table(NamedTuple):
    X: pd.DataFrame
    y: pd.Series
    time: pd.Index | pd.Series
    series: pd.Series | None = None


def read_table(path):
    try:
        data = pd.read_csv(path, sep=None, engine="python", encoding="utf-8-sig")
    except (OSError, ValueError, csv.Error) as error:
        raise SystemExit(f"Cannot read {path} as a table: {error}") from None
    names = data.columns.str.strip()
    data.columns = names.where(~names.str.lower().isin(RESERVED), names.str.lower())
    if missing := sorted({"round", "y"} - set(data)):
        raise SystemExit(f"The first line of {path} must name the columns {missing}.")
    data = data.apply(trimmed).dropna(how="all")
    nameless = data.filter(regex="^Unnamed: ")
    if nameless.notna().any(axis=None):
        raise SystemExit(f"{path} has a column without a name. Name it or remove it.")
    experts = data.drop(columns=[*RESERVED, *nameless], errors="ignore")
    return Table(experts, data.y, data["round"], data.get("series"))


def trimmed(column):
    """Without spaces around its cells. Cells that are not numbers stay as text."""
    if pd.api.types.is_numeric_dtype(column):
        return column
    text = column.str.strip().replace("", None)
    numbers = pd.to_numeric(text, errors="coerce")
    if column.name in ("time", "series"):
        return text
    return (
        numbers
        if numbers.count() == text.count()
        else numbers.astype(object).fillna(text)
    )


def from_command_line(description, default):
    """The table that the command line names, or else `default()`, and the delay."""
    parser = argparse.ArgumentParser(description=description, epilog=__doc__)
    parser.add_argument("table", nargs="?", help="a CSV file; packaged data by default")
    parser.add_argument("--delay", type=int, default=0)
    arguments = parser.parse_args()
    table = read_table(arguments.table) if arguments.table else default()
    return table, arguments.delay


def rmse(forecast, y):
    return float(np.sqrt(np.nanmean((np.asarray(forecast) - np.asarray(y)) ** 2)))


def electricity_forecasts():
    return Table(*datasets.load_electricity_forecasts())


def ozone_forecasts():
    return Table(*datasets.load_ozone_forecasts())


def prison_frame():
    return datasets.load_prison_forecasts()
