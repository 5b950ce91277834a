"""A combiner's long frames, checked: forecasts by series, time and cutoff; outcomes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .caller import warn
from .context import wanted_columns
from .frames import AnyFrame
from .matching import first_rows
from .numbers import numbers
from .params import check
from .series import factorize
from .suspects import INTERVAL
from .times import Clock, read_times

_BLOCK = 8192  # rows copied at a time, which then stay in the cache


class Keys(NamedTuple):
    """Each row's series, as a position in `labels`, and its time."""

    codes: np.ndarray
    labels: list[Any]
    time: np.ndarray
    clock: Clock

    def describe(self, row: int) -> str:
        label = self.labels[self.codes[row]]
        series = "" if label == () else f"series {label!r}, "
        return f"{series}time {self.clock.label(self.time[row])}"


class Batch(NamedTuple):
    """A frame of forecasts, in its own order."""

    keys: Keys
    cutoff: Any  # None if the frame does not say
    names: tuple[str, ...]
    F: np.ndarray
    size: Any  # the `scale` column, if there is one
    Q: Any  # the models' quantiles by row, level and model, if intervals are wanted
    context: dict[str, pd.Series]


def id_columns(combiner: Any) -> list[Any]:
    given = combiner.id_col
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def _times(values: Any, n: int, clock: Clock | None, name: str) -> tuple[Any, Clock]:
    keys, clock = read_times(values, n, clock, name)
    if keys.dtype.kind == "f" and (bad := keys != keys.round()).any():
        raise ValueError(
            f"{name} must hold dates, periods or integers; row {bad.argmax()} has "
            f"{keys[bad.argmax()]}."
        )
    return keys.astype(np.int64, copy=False), clock


def read_keys(combiner: Any, frame: AnyFrame, clock: Clock | None) -> Keys:
    columns = [frame.column(name, "id_col") for name in id_columns(combiner)]
    codes, labels = np.zeros(len(frame), np.int64), [()]
    if columns:
        codes, labels = factorize(columns, f"Column {combiner.id_col!r}")
    times = frame.column(combiner.time_col, "time_col")
    time, clock = _times(times, len(frame), clock, f"Column {combiner.time_col!r}")
    return Keys(codes, labels, time, clock)


def _model_columns(combiner: Any, frame: AnyFrame, others: list[Any]) -> list[Any]:
    if combiner.models is not None:
        columns = [name for name in combiner.models if name in frame]
    else:
        columns = [
            name
            for name in frame.columns
            if name not in others and not INTERVAL.fullmatch(str(name))
        ]
    if not columns:
        raise ValueError(
            f"frame has no model's column: it has {frame.columns}, with "
            f"models={combiner.models!r}."
        )
    return columns


def read_column(combiner: Any, frame: AnyFrame, name: Any) -> np.ndarray:
    """A column of forecasts."""
    try:
        values = numbers(frame.column(name, "models"), f"Column {name!r}")
    except (ValueError, TypeError) as error:
        raise type(error)(
            f"{error} Drop it, or name the experts in `models`."
        ) from None
    if (bad := np.isinf(values)).any():
        if combiner._options.on_error != "sleep":
            raise ValueError(
                f"The forecast of {name!r} is infinite in row {bad.argmax()}. Use NaN "
                "for a missing forecast, or an aggregator with on_error='sleep'."
            )
        warn(f"Expert {name!r} sleeps where its forecast is infinite.")
        values = np.where(bad, np.nan, values)
    return values


def interval_ends(level: Any) -> dict[str, float]:
    """The endings of the interval columns, such as "lo-80", with their quantiles."""
    if level is None:
        return {}
    given = np.atleast_1d(numbers(level, "level"))
    valid = given.ndim == 1 and ((given > 0) & (given < 100)).all()
    check("level", level, valid, "a list of percentages, strictly between 0 and 100")
    percents = np.unique(given).tolist()
    lower = {f"lo-{p:g}": round(0.5 - p / 200, 12) for p in reversed(percents)}
    return lower | {f"hi-{p:g}": round(0.5 + p / 200, 12) for p in percents}


def _read_quantiles(combiner: Any, frame: AnyFrame, names: tuple[str, ...]) -> Any:
    if not (ends := list(interval_ends(combiner.level))):
        return None
    Q = np.full((len(frame), len(ends), len(names)), np.nan)
    for column in frame.columns:
        found = INTERVAL.fullmatch(str(column))
        end = found and f"{found['side']}-{float(found['level']):g}"
        if found and found["model"] in names and end in ends:
            values = read_column(combiner, frame, column)
            Q[:, ends.index(end), names.index(found["model"])] = values
    return Q


def read_batch(
    combiner: Any, frame: AnyFrame, cutoff: Any, clock: Clock | None
) -> Batch:
    if not (n := len(frame)):
        raise ValueError("frame has no rows.")
    keys, name, size = read_keys(combiner, frame, clock), combiner.cutoff_col, None
    if cutoff is not None:
        cutoff = _times(cutoff, n, keys.clock, "cutoff")[0]
    if name in frame:
        column = _times(frame.column(name, ""), n, keys.clock, f"Column {name!r}")[0]
        if cutoff is not None and (differs := column != cutoff).any():
            raise ValueError(
                f"cutoff differs from column {name!r} in row {differs.argmax()}. Give "
                "only one of them."
            )
        cutoff = column
    others = [*id_columns(combiner), combiner.time_col, name, combiner.target_col]
    others.append(combiner.alias)
    if combiner.scale not in ("auto", None):
        size = numbers(
            frame.column(combiner.scale, "scale"), f"Column {combiner.scale!r}"
        )
        if (bad := ~((size > 0) & (size < np.inf))).any():
            raise ValueError(
                f"The scale in column {combiner.scale!r} must be positive; row "
                f"{bad.argmax()} has {size[bad.argmax()]}."
            )
        others.append(combiner.scale)
    wanted = wanted_columns(combiner._options.context)
    context = {str(key): frame.column(key, "context") for key in wanted}
    if combiner.target_col in wanted:
        raise ValueError(
            "The outcome cannot be context: it is not known at the cutoff."
        )
    columns = _model_columns(combiner, frame, others + wanted)
    F = np.empty((n, len(columns)))
    values = [read_column(combiner, frame, column) for column in columns]
    for start in range(0, n, _BLOCK):
        np.stack(
            [v[start : start + _BLOCK] for v in values], 1, F[start : start + _BLOCK]
        )
    names = tuple(map(str, columns))
    Q = _read_quantiles(combiner, frame, names)
    return Batch(keys, cutoff, names, F, size, Q, context)


def refuse_repeats(keys: Keys, cutoff: np.ndarray) -> None:
    first = first_rows(keys.codes, keys.time, cutoff)
    if (again := first != np.arange(len(first))).any():
        row = int(again.argmax())
        raise ValueError(
            f"Rows {first[row]} and {row} both forecast "
            f"{keys.describe(row)}, from the cutoff {keys.clock.label(cutoff[row])}."
        )


def read_outcomes(
    combiner: Any, frame: AnyFrame, keys: Keys
) -> tuple[Keys, np.ndarray]:
    """Each known outcome once."""
    name = combiner.target_col
    y = numbers(frame.column(name, "target_col"), f"Column {name!r}")
    if (bad := np.isinf(y)).any():
        raise ValueError(
            f"Column {name!r} is infinite in row {bad.argmax()}. "
            "Use NaN if it is missing."
        )
    known = np.flatnonzero(~np.isnan(y))
    first = known[first_rows(keys.codes[known], keys.time[known])]
    if (differs := y[known] != y[first]).any():
        row, other = known[differs.argmax()], first[differs.argmax()]
        raise ValueError(
            f"Rows {other} and {row} give two outcomes for {keys.describe(row)}: "
            f"{y[other]} and {y[row]}."
        )
    first = known[first == known]
    return keys._replace(codes=keys.codes[first], time=keys.time[first]), y[first]
