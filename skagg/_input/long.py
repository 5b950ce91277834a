"""A combiner's long frames, checked: forecasts by series, time and cutoff; outcomes."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._engine.limits import check_memory
from .caller import warn
from .frames import AnyFrame
from .matching import first_rows
from .mistakes import warn_of_non_models
from .numbers import numbers
from .params import check
from .series import factorize, known_names
from .spellings import end_name, roles_of
from .times import Clock, read_times
from .types import Floats, Ints, Times

#: Forecasts are copied so many rows at a time, which then stay in the cache.
_BLOCK = 8192
_END = re.compile(r"-(lo|hi)-\d")


class Layout(NamedTuple):
    """Which column of a frame holds what."""

    series: tuple[Hashable, ...]
    time: Hashable
    cutoff: Hashable
    outcome: Hashable
    alias: str  # the combination's own column
    models: Sequence[Hashable] | None  # None for all the columns that are nothing else
    scale: Hashable  # None if there is no such column
    context: list[Hashable]
    levels: tuple[float, ...]  # the quantiles that are read from the models' intervals
    sleeps_on_error: bool
    retired: tuple[str, ...] = ()  # models whose columns are ignored
    known: tuple[str, ...] = ()  # models already, however their names may look

    def check(self) -> None:
        """Refuse one name for two columns that must differ."""
        keys = [*self.series, self.time, self.cutoff, self.outcome, self.alias]
        for k, name in enumerate(keys):
            if name is not None and name in keys[:k]:
                raise ValueError(
                    f"{name!r} names two things among id_col, time_col, cutoff_col, "
                    "target_col and alias. Give each its own name."
                )
        if taken := [name for name in self.models or () if name in keys]:
            raise ValueError(f"models holds {taken[0]!r}, which names another column.")
        if self.outcome in self.context:
            raise ValueError(
                "The outcome cannot be context: it is not known at the cutoff."
            )

    def warn_of_mistakes(self, first: "Batch") -> None:
        """Warn of settings that the first frame makes look mistaken."""
        if absent := [
            m for m in self.models or () if str(m) not in first.names + self.retired
        ]:
            warn(
                f"models names {absent}, which the frame lacks. Unless they are still "
                "to come, check their spelling."
            )
        if any(abs(level - 0.5) < 0.005 for level in self.levels):
            warn("level is in percent: write 80 for an interval of 80%, not 0.8.")
        if str(self.cutoff).lower() in ("fold", "split", "window"):
            warn(f"cutoff_col={self.cutoff!r} must hold times, not a fold's number.")


class Keys(NamedTuple):
    """Each row's series, as a position in `labels`, and its time."""

    codes: Ints
    labels: Sequence[Hashable]
    time: Ints
    clock: Clock

    def describe(self, row: int) -> str:
        """Name a row's series and time, for a message."""
        label = self.labels[self.codes[row]]
        series = "" if label == () else f"series {label!r}, "
        return f"{series}time {self.clock.label(self.time[row])}"

    def take(self, rows: np.ndarray) -> "Keys":
        """Return some of the rows, with only the labels that those use."""
        codes, used = pd.factorize(self.codes[rows], sort=True)
        return Keys(codes, [self.labels[k] for k in used], self.time[rows], self.clock)


class Batch(NamedTuple):
    """A frame of forecasts, in its own order."""

    keys: Keys
    cutoff: Ints | None  # None if the frame does not say
    names: tuple[str, ...]
    F: Floats
    size: Floats | None  # the `scale` column, if there is one
    Q: Floats | None  # the models' quantiles by row, level and model, if any are wanted
    context: dict[str, pd.Series]
    came_after: Ints | None = None  # in a replay, the cutoff before each outcome came

    def take(self, rows: np.ndarray) -> "Batch":
        arrays = {
            k: a[rows] for k, a in self._asdict().items() if isinstance(a, np.ndarray)
        }
        context = {name: column.iloc[rows] for name, column in self.context.items()}
        changed = arrays | {"keys": self.keys.take(rows), "context": context}
        return Batch._make((self._asdict() | changed).values())

    def warn_of_new_columns(self, known: tuple[str, ...]) -> None:
        lead = None if self.cutoff is None else self.keys.time - self.cutoff
        warn_of_non_models(self.names, self.F, lead, known)


def interval_levels(level: Sequence[float] | None) -> tuple[float, ...]:
    """Return the sorted quantiles at which central intervals of these percents end."""
    if level is None:
        return ()
    given = np.atleast_1d(numbers(level, "level"))
    valid = given.ndim == 1 and ((given > 0) & (given < 100)).all()
    check("level", level, valid, "a list of percentages, strictly between 0 and 100")
    ends = {round(0.5 + side * p / 200, 12) for p in given.tolist() for side in (-1, 1)}
    return tuple(sorted(ends))


def _times(values: Times, n: int, clock: Clock | None, name: str) -> tuple[Ints, Clock]:
    keys, clock = read_times(values, n, clock, name)
    if keys.dtype.kind == "f" and (bad := keys != keys.round()).any():
        raise ValueError(
            f"{name} must hold dates, periods or integers; row {bad.argmax()} has "
            f"{keys[bad.argmax()]}."
        )
    return keys.astype(np.int64, copy=False), clock


def read_keys(layout: Layout, frame: AnyFrame, clock: Clock | None) -> Keys:
    codes, labels = np.zeros(len(frame), np.int64), list[Hashable]([()])
    if columns := [frame.column(name, "id_col") for name in layout.series]:
        name = layout.series[0] if len(columns) == 1 else list(layout.series)
        codes, labels = factorize(columns, f"Column {name!r}")
    times = frame.column(layout.time, "time_col")
    return Keys(
        codes, labels, *_times(times, len(frame), clock, f"Column {layout.time!r}")
    )


def _model_columns(layout: Layout, frame: AnyFrame) -> list[Hashable]:
    if layout.models is not None:
        listed = list(map(str, layout.models))
        spelt = {v: k for k, v in known_names(frame.columns, listed).items()}
        columns = [spelt.get(str(name), name) for name in layout.models]
        columns = [name for name in columns if name in frame]
    else:
        others = [*layout.series, layout.time, layout.cutoff, layout.outcome]
        others += [layout.alias, layout.scale, *layout.context]
        rest = [column for column in frame.columns if column not in others]
        roles = roles_of(rest)
        own = [c for c in rest if str(c) in layout.known or c in roles.points]
        # An absent model's intervals are no news. Names such as "0.1" may be models'.
        unread = [c for c in roles.unread if c not in own and not _END.search(str(c))]
        columns = own or unread
        doubtful = [c for c, (of, _) in roles.quantiles.items() if str(of) == "0.5"]
        if own and (left_out := [c for c in unread + doubtful if c not in own]):
            warn(
                f"The columns {left_out[:4]} look like parts of a model's output, and "
                "are not taken as models. Drop them, or name the models in `models`."
            )
    known = known_names(columns, layout.known)
    if not (
        columns := [c for c in columns if known.get(c, str(c)) not in layout.retired]
    ):
        raise ValueError(
            f"frame has no model's column: it has {frame.columns}, with "
            f"models={layout.models!r}."
        )
    return columns


def _read_forecasts(layout: Layout, frame: AnyFrame, name: Hashable) -> Floats:
    try:
        values = numbers(frame.column(name, "models"), f"Column {name!r}")
    except (ValueError, TypeError) as error:
        raise type(error)(
            f"{error} Drop it, or name the experts in `models`."
        ) from None
    if (bad := np.isinf(values)).any():
        if not layout.sleeps_on_error:
            raise ValueError(
                f"The forecast of {name!r} is infinite in row {bad.argmax()}. Use NaN "
                "for a missing forecast, or an aggregator with on_error='sleep'."
            )
        warn(f"Expert {name!r} sleeps where its forecast is infinite.")
        values = np.where(bad, np.nan, values)
    return values


#: A call holds about so many copies of the quantiles at once.
_COPIES = 6


def _read_quantiles(
    layout: Layout, frame: AnyFrame, names: tuple[str, ...]
) -> Floats | None:
    if not (ends := [end_name(level) for level in layout.levels]):
        return None
    found = {
        column: (ends.index(end), names.index(str(point)))
        for column, (point, level) in roles_of(frame.columns).quantiles.items()
        if str(point) in names and level != 0.5 and (end := end_name(level)) in ends
    }
    shape = len(frame), len(ends), len(names) if found else 0
    check_memory(
        8 * shape[0] * shape[1] * _COPIES * (shape[2] + 1),
        f"Intervals at {len(ends) // 2} levels for {len(frame):,} rows",
        "Give fewer values in `level`, or fewer rows at a time.",
    )
    Q = np.full(shape, np.nan)
    for column, (level, model) in found.items():
        Q[:, level, model] = _read_forecasts(layout, frame, column)
    return Q


def _read_cutoff(
    layout: Layout, frame: AnyFrame, given: Times | None, clock: Clock
) -> Ints | None:
    n, name = len(frame), layout.cutoff
    cutoff = None if given is None else _times(given, n, clock, "cutoff")[0]
    if name not in frame:
        return cutoff
    values, what = frame.column(name, "cutoff_col"), f"Column {name!r}"
    if values.dtype.kind in "iuf" and clock.kind != "numbers":
        raise ValueError(
            f"{what} holds numbers, but the times are {clock.kind}. A fold's number is "
            "no time: cutoff_col must hold the last time that the models had seen."
        )
    column = _times(values, n, clock, what)[0]
    if cutoff is not None and (differs := column != cutoff).any():
        raise ValueError(
            f"cutoff differs from column {name!r} in row {differs.argmax()}. Give "
            "only one of them."
        )
    return column


def _read_size(name: Hashable, frame: AnyFrame) -> Floats:
    size = numbers(frame.column(name, "scale"), f"Column {name!r}")
    if (bad := ~((size > 0) & (size < np.inf))).any():
        raise ValueError(
            f"The scale in column {name!r} must be positive; row {bad.argmax()} has "
            f"{size[bad.argmax()]}."
        )
    return size


def read_batch(
    layout: Layout, frame: AnyFrame, cutoff: Times | None, clock: Clock | None
) -> Batch:
    if not (n := len(frame)):
        raise ValueError("frame has no rows.")
    keys = read_keys(layout, frame, clock)
    cutoffs = _read_cutoff(layout, frame, cutoff, keys.clock)
    size = None if layout.scale is None else _read_size(layout.scale, frame)
    context = {str(key): frame.column(key, "context") for key in layout.context}
    columns = _model_columns(layout, frame)
    values = [_read_forecasts(layout, frame, column) for column in columns]
    F, names = np.empty((n, len(columns))), tuple(map(str, columns))
    for start in range(0, n, _BLOCK):
        block = slice(start, start + _BLOCK)
        np.stack([column[block] for column in values], 1, F[block])
    known = known_names(columns, [*layout.known, *map(str, layout.models or ())])
    Q = _read_quantiles(layout, frame, names)
    names = tuple(known.get(column, str(column)) for column in columns)
    return Batch(keys, cutoffs, names, F, size, Q, context)


def refuse_repeats(keys: Keys, cutoff: Ints) -> None:
    first = first_rows(keys.codes, keys.time, cutoff)
    if (again := first != np.arange(len(first))).any():
        row = int(again.argmax())
        raise ValueError(
            f"Rows {first[row]} and {row} both forecast "
            f"{keys.describe(row)}, from the cutoff {keys.clock.label(cutoff[row])}."
        )


def outcome_column(layout: Layout, frame: AnyFrame) -> Floats:
    name = layout.outcome
    y = numbers(frame.column(name, "target_col"), f"Column {name!r}")
    if (bad := np.isinf(y)).any():
        raise ValueError(
            f"Column {name!r} is infinite in row {bad.argmax()}. Use NaN if missing."
        )
    return y


def read_outcomes(layout: Layout, frame: AnyFrame, keys: Keys) -> tuple[Keys, Floats]:
    """Return each known outcome once, and refuse rows that disagree on one."""
    y = outcome_column(layout, frame)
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
