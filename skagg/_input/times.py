"""The `time` argument as sortable keys, and those keys as labels again."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .tables import as_pandas

_ZONE = r"[T ].*(?:Z|[+-]\d\d(?::?\d\d)?)$"
_ZONE_FILE = re.compile(r"tzfile\('(.*zoneinfo/)?(?P<name>[^']+)'\)")
_QUARTER = r"\d{4}[- ]?[Qq][1-4]$"
# With the month in words and the year in full, no other reading is possible.
_MONTH = r"(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"


@dataclass(frozen=True)
class Clock:
    """What a stream's keys mean."""

    kind: str  # "numbers", "periods", "durations", "dates" or "dates with a zone"
    detail: str | None = None  # the frequency or zone
    unit: str = "ns"  # of the keys
    shown: str = "ns"  # of the labels

    def labels(self, keys: np.ndarray) -> pd.Index:
        if self.kind == "numbers":
            return pd.Index(keys, name="time")
        if self.kind == "periods":
            return pd.PeriodIndex.from_ordinals(keys, freq=self.detail, name="time")
        code = "m8" if self.kind == "durations" else "M8"
        index = pd.Index(keys.view(f"{code}[{self.unit}]"), name="time")
        if ((coarse := index.as_unit(self.shown)) == index).all():
            index = coarse
        return (
            index.tz_localize("UTC").tz_convert(self.detail) if self.detail else index
        )

    @property
    def closure(self) -> int:
        """A gap that is never unusual, however short the step: a night or a holiday."""
        return self.ticks_in(pd.Timedelta(days=1)) if "dates" in self.kind else 0

    def ticks_in(self, duration: pd.Timedelta) -> int:
        return duration // pd.Timedelta(1, self.unit)

    def label(self, key: float | None) -> str:
        return str(self.labels(np.array([key]))[0])


def read_times(
    time: object, n_rows: int, clock: Clock | None, name: str = "time"
) -> tuple[np.ndarray, Clock]:
    """Return a key for each row, and their clock, which must match any earlier one."""
    index = _as_index(time, n_rows, name)
    if index.hasnans:
        raise ValueError(f"{name} is missing in row {index.isna().argmax()}.")
    if isinstance(index, pd.PeriodIndex):
        keys, found = index.asi8, Clock("periods", index.freqstr)
    elif index.dtype.kind in "mM":
        keys, found = instants(index, clock)
    else:
        keys = index.to_numpy(np.float64 if index.dtype.kind == "f" else np.int64)
        found = Clock("numbers")
        if index.dtype.kind == "u" and keys.min() < 0:
            raise ValueError(f"{name} is beyond 2**63 in row {keys.argmin()}.")
        if np.isinf(keys).any():
            raise ValueError(f"{name} is infinite in row {np.isinf(keys).argmax()}.")
    if clock is None:
        return keys, found
    if found.kind != clock.kind or (found.kind == "periods" and found != clock):
        now, before = (
            f"{c.kind} ({c.detail})" if c.detail else c.kind for c in (found, clock)
        )
        raise ValueError(f"{name} holds {now}, but earlier calls gave {before}.")
    return keys, clock


def _as_index(time: Any, n_rows: int, name: str) -> pd.Index:
    if not isinstance(time, np.ndarray | pd.Series | pd.Index):
        column = nw.from_native(time, series_only=True, pass_through=True)
        time = as_pandas(column) if isinstance(column, nw.Series) else time
    if not pd.api.types.is_list_like(time):
        return _as_index([time], 1, name).repeat(n_rows)
    shape = getattr(time, "shape", None) or (len(time),)
    if shape != (n_rows,):
        raise ValueError(
            f"{name} must have one value for each of X's {n_rows} rows, "
            "but its shape is "
            f"{shape}."
        )
    if isinstance(getattr(time, "dtype", None), pd.ArrowDtype):
        time = time.array.__arrow_array__().to_pandas(date_as_object=False)
    if getattr(time, "dtype", np.dtype(object)) == np.dtype(object):
        time = _distinct_instants(time)
    index = pd.Index(time)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    if (
        index.hasnans
        or index.dtype.kind in "fiumM"
        or isinstance(index, pd.PeriodIndex)
    ):
        return index
    codes, values = pd.factorize(np.asarray(index, dtype=object))
    return _parse(values, name).take(codes)


def _distinct_instants(values: Any) -> Any:
    """Go through UTC, as Python takes the two 02:30s of a clock change for equal."""
    first = next(iter(values), None)
    if type(first) is not datetime or first.tzinfo is None:
        return values
    if not all(isinstance(value, datetime) and value.tzinfo for value in values):
        return values
    index = pd.DatetimeIndex([value.astimezone(UTC) for value in values])
    return index.tz_convert(first.tzinfo)


def _parse(values: np.ndarray, name: str) -> pd.Index:
    index = pd.Index(values.tolist(), tupleize_cols=False)
    if index.dtype.kind in "fiumM" or isinstance(index, pd.PeriodIndex):
        return index
    text = pd.Index(
        [v.isoformat() if hasattr(v, "isoformat") else str(v) for v in values]
    )
    text = text.str.strip()
    zoned = text.str.contains(_ZONE)
    if zoned.any() and not zoned.all():
        raise ValueError(
            f"{name} mixes values with a zone ({text[zoned][0]}) and without "
            f"({text[~zoned][0]})."
        )
    parsed = pd.to_datetime(text, format="ISO8601", utc=zoned.any(), errors="coerce")
    bad = parsed.isna() | ~text.str.match(r"\d{4}")
    if bad.any() and text.str.match(_QUARTER).all():
        return pd.PeriodIndex(text.str.replace(r"[- ]", "", regex=True), freq="Q")
    if bad.any() and (text.str.contains(_MONTH) & text.str.contains(r"\d{4}")).all():
        parsed = pd.to_datetime(text, format="mixed", utc=zoned.any(), errors="coerce")
        bad = parsed.isna()
    if bad.any():
        raise ValueError(
            f"{name} holds {values[bad.argmax()]!r}, which is ambiguous or not a date. "
            "Use ISO strings such as '2024-01-31', or pandas.to_datetime with a format."
        )
    return parsed


def instants(index: pd.Index, clock: Clock | None) -> tuple[np.ndarray, Clock]:
    kind, zone = "durations" if index.dtype.kind == "m" else "dates", None
    if getattr(index, "tz", None) is not None:
        kind, zone = "dates with a zone", str(index.tz)
        if found := _ZONE_FILE.fullmatch(zone):  # dateutil's zones go by their file
            zone = found["name"]
        try:
            pd.Timestamp(0, tz=zone)
        except (KeyError, ValueError):  # a zone with no name to store it by
            zone = "UTC"
    for unit in (clock.unit,) if clock else ("ns", "us"):
        try:
            return index.as_unit(unit).asi8, Clock(kind, zone, unit, index.unit)
        except (ValueError, OverflowError):
            continue
    raise ValueError(f"time reaches too far, from {index.min()} to {index.max()}.")


#: A row's own timestamp, from a frame's index, only labels the history. This is none.
NO_STAMP = np.iinfo(np.int64).min


def read_stamps(
    X: object, clock: Clock | None
) -> tuple[np.ndarray | None, Clock | None]:
    """Return the index's times as keys, if `clock` can label them, and their clock."""
    if not isinstance(X, (pd.DataFrame, pd.Series)):
        return None, clock
    index: pd.Index = X.index
    if isinstance(index, pd.MultiIndex):
        dated = [k for k, level in enumerate(index.levels) if level.dtype.kind == "M"]
        index = index.get_level_values(dated[-1]) if dated else None
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex):
        return None, clock
    keys, found = instants(index, clock or Clock("dates", unit="us"))
    if clock is not None and clock.kind != found.kind:
        return None, clock
    return keys, clock or found
