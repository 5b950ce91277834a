"""A forecast hub's tables, from frames or from files as teams write them."""

import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from .frames import AnyFrame
from .times import read_times
from .types import Frame

Source = Frame | str | os.PathLike | Sequence[str | os.PathLike]

_SUFFIXES = ".csv", ".csv.gz", ".parquet"
_FILE_NAME = re.compile(
    r"\d{4}-\d\d-\d\d-(?P<model>.+?)(\.csv|\.csv\.gz|(\.\w+)?\.parquet)"
)
_NUMBERS = "value", "observation", "oracle_value", "output_type_id", "horizon"


def read_source(source: Source, what: str) -> pd.DataFrame:
    """Read one table, in which every column that is no number or date is text."""
    if isinstance(source, str | os.PathLike) and Path(source).is_dir():
        files = sorted(p for p in Path(source).rglob("*") if p.name.endswith(_SUFFIXES))
        if not files:
            raise ValueError(f"{what} has no CSV or Parquet files in {source}.")
        source = files
    parts = source if isinstance(source, list | tuple) else [source]
    tables = [_tidy(_read_one(part, what)) for part in parts]
    return pd.concat(tables, ignore_index=True)


def _read_one(part: Source, what: str) -> pd.DataFrame:
    if not isinstance(part, str | os.PathLike):
        frame = AnyFrame(part, what)
        columns = {name: frame.column(name, what).array for name in frame.columns}
        return pd.DataFrame(columns)
    path = Path(part)
    table = pd.read_parquet(path) if path.suffix == ".parquet" else _read_csv(path)
    if "model_id" not in table and (found := _FILE_NAME.fullmatch(path.name)):
        table["model_id"] = found["model"]
    return table


def _read_csv(path: Path) -> pd.DataFrame:
    # As text, since a location such as "06" must keep its zero.
    options = {"dtype": str, "encoding": "utf-8-sig", "skipinitialspace": True}
    try:
        header = pd.read_csv(path, sep="\0", nrows=0, **options).columns[0]
        return pd.read_csv(path, sep=max(",;\t", key=header.count), **options)
    except ValueError as error:
        raise ValueError(
            f"Cannot read {path} as a CSV table in UTF-8: {error}"
        ) from None


def _tidy(table: pd.DataFrame) -> pd.DataFrame:
    table = table.rename(columns=lambda name: str(name).strip().lower())
    # R and pandas write their row numbers under no name.
    table = table.loc[:, ~table.columns.str.fullmatch(r"|unnamed: \d+|\.\.\.1")]
    table = table.dropna(how="all").copy()
    for name, column in table.items():
        if column.dtype.kind == "M" or (
            name in _NUMBERS and column.dtype.kind in "fiu"
        ):
            continue
        codes, values = pd.factorize(column)
        text = [_text(value, name == "location") for value in values]
        table[name] = pd.array([*text, None], object)[codes]
    return table


def _text(value: object, is_location: bool) -> str | None:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = unicodedata.normalize("NFKC", str(value)).strip()
    # Read as numbers, the codes of states and counties lose their leading zero.
    if is_location and text.isdigit() and len(text) in (1, 4):
        return f"0{text}"
    return None if text in ("", "NA") else text


def as_numbers(table: pd.DataFrame, name: str) -> pd.Series:
    values = pd.to_numeric(table[name], errors="coerce").astype(float)
    if (bad := values.isna() & table[name].notna()).any():
        whose = f" of {table.model_id[bad].iloc[0]!r}" if "model_id" in table else ""
        raise ValueError(
            f"Column {name!r}{whose} holds {table[name][bad].iloc[0]!r}, which is not "
            "a number with a decimal point."
        )
    return values


def as_dates(table: pd.DataFrame, name: str) -> pd.Series:
    codes, values = pd.factorize(table[name])
    if not len(values):
        return pd.Series(pd.NaT, table.index, "M8[ns]")
    keys, clock = read_times(
        pd.Series(values).astype(str), len(values), None, f"Column {name!r}"
    )
    dates = clock.labels(keys).tz_localize(None).normalize().as_unit("ns")
    return pd.Series(dates.take(codes, fill_value=pd.NaT), table.index)
