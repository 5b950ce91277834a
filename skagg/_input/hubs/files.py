"""A forecast hub's tables, from frames or from files as teams write them."""

import codecs
import gzip
import io
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

import pandas as pd

from ..caller import warn
from ..frames import AnyFrame
from ..times import read_times
from ..types import Frame

Source = Frame | str | os.PathLike | Sequence[str | os.PathLike]

ISSUE_DATES = "reference_date", "origin_date", "forecast_date"
TARGET_DATES = "target_end_date", "target_date", "date"
OBSERVED = "observation", "oracle_value", "value"
STANDARD = "model_id", "output_type", "output_type_id", "value", "horizon"

_TABLE = re.compile(
    r"(?P<stem>.*?)(\.csv|\.csv\.gz|\.arrow|(\.[a-z]+)?\.parquet)", re.I
)
_NOTES = re.compile(r"[._].*|.*\.(md|txt|ya?ml|json|r|py)|readme|license", re.I)
_DATED = re.compile(r"\d{4}-\d\d-\d\d-(?P<model>.+)")
_THOUSANDS = r"[1-9]\d{0,2}(\.\d{3})+(,\d+)?"
_NUMBERS = *OBSERVED, "output_type_id", "horizon"


def read_source(source: Source, what: str) -> pd.DataFrame:
    """Read one table, in which every column that is no number or date is text."""
    if isinstance(source, str | os.PathLike) and Path(source).is_dir():
        source = _tables_in(Path(source), what)
    parts = source if isinstance(source, list | tuple) else [source]
    table = pd.concat([_read_one(part, what) for part in parts], ignore_index=True)
    table.attrs["files"] = [str(p) for p in parts if isinstance(p, str | os.PathLike)][
        :4
    ]
    return table


def _tables_in(folder: Path, what: str) -> list[Path]:
    files = sorted(p for p in folder.rglob("*") if p.is_file())
    files = [path for path in files if not _NOTES.fullmatch(path.name)]
    if others := [path.name for path in files if not _TABLE.fullmatch(path.name)]:
        warn(f"{others[:3]} in {folder} are left out, as they are no CSV or Parquet.")
    if not (files := [path for path in files if _TABLE.fullmatch(path.name)]):
        raise ValueError(f"{what} has no CSV or Parquet files in {folder}.")
    # The hubverse's two standard forms of target data hold the same outcomes.
    for name in ("time-series", "oracle-output") if what == "target_data" else ():
        if own := [
            p for p in files if p.relative_to(folder).parts[0].split(".")[0] == name
        ]:
            return own
    # Beside target data, a folder holds old snapshots.
    return [p for p in files if p.parent == folder and what == "target_data"] or files


def _read_one(part: Source, what: str) -> pd.DataFrame:
    if not isinstance(part, str | os.PathLike):
        return _tidy(AnyFrame(part, what).to_pandas())
    path = Path(part)
    readers = {".parquet": pd.read_parquet, ".arrow": pd.read_feather}
    table = readers.get(path.suffix.lower(), _read_csv)(path)
    # A partitioned table has a column's value in the name of each folder.
    pairs = (name.split("=", 1) for name in path.parent.parts[-3:] if "=" in name)
    table = _tidy(table.assign(**{k: unquote(v) for k, v in pairs if k not in table}))
    if what == "model_output" and "model_id" not in table:
        found = _TABLE.fullmatch(path.name)
        stem, team = found["stem"] if found else path.stem, path.parent.name
        dated = _DATED.fullmatch(stem)
        if not dated and not stem.endswith(f"-{team}"):
            raise ValueError(
                f"Cannot tell whose {path} is. Name it like 2025-01-04-team-model.csv, "
                "or give it a column model_id."
            )
        table["model_id"] = dated["model"] if dated else team
    return table


def _read_csv(path: Path) -> pd.DataFrame:
    """Read every cell as text, since a location such as "06" must keep its zero."""
    data = path.read_bytes()
    try:
        data = gzip.decompress(data) if path.suffix.lower() == ".gz" else data
        is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            text = data.decode("utf-16" if is_wide else "utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252")  # as spreadsheets save it on Windows
        text = re.sub(r"\A\s*(sep=.\s+)?", "", text)
        separator = max(",;\t", key=text.partition("\n")[0].count)
        options = {"dtype": str, "skipinitialspace": True, "keep_default_na": False}
        table = pd.read_csv(io.StringIO(text), sep=separator, **options)
    except (ValueError, OSError, EOFError) as error:
        raise ValueError(f"Cannot read {path} as a CSV table: {error}") from None
    if separator == ";":  # such spreadsheets write decimal commas
        for name in [c for c in table if c.strip().lower() in _NUMBERS]:
            dotted = table[name][table[name].str.contains(".", regex=False, na=False)]
            if len(dotted) and dotted.str.fullmatch(_THOUSANDS).all():
                raise ValueError(
                    f"{path} has {dotted.iloc[0]!r}, whose point may mark thousands. "
                    "Save it without such marks, or with commas between the columns."
                )
            table[name] = table[name].str.replace(",", ".")
    return table


def _tidy(table: pd.DataFrame) -> pd.DataFrame:
    table = table.rename(columns=lambda name: str(name).strip().lower())
    # R and pandas write their row numbers under no name.
    table = table.loc[:, ~table.columns.str.fullmatch(r"|unnamed: \d+|\.\.\.1")].copy()
    for name, column in table.items():
        if column.dtype.kind != "M" and not (
            name in _NUMBERS and column.dtype.kind in "fiu"
        ):
            codes, values = pd.factorize(column)
            text = [_text(value, name == "location") for value in values]
            table[name] = pd.array([*text, None], object)[codes]
    return table.dropna(how="all")


def _text(value: object, is_location: bool) -> str | None:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = unicodedata.normalize("NFKC", str(value)).strip()
    if is_location:  # "NA" is Namibia. As numbers, US codes have lost their zero.
        is_short = not isinstance(value, str) and len(text) in (1, 4)
        return "0" * is_short + text or None
    return None if text.lower() in ("", "na", "nan", "null", "n/a", "#n/a") else text


def first_of(table: pd.DataFrame, names: Sequence[str], what: str) -> str:
    for name in names:
        if name in table:
            return name
    raise ValueError(
        f"{what} needs a column among {list(names)}; it has {list(table)}."
    )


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
