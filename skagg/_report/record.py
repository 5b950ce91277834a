"""What was issued, in the one form that every table and plot reads."""

import datetime
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._engine.loss import Loss
from .._input.caller import warn
from .._input.params import check_count
from .._input.types import Bools, Floats, Ints, Times

_WHOLE_DAY = re.compile(r"\d{4}-\d\d-\d\d")


class Names(NamedTuple):
    """What the user calls things. A combiner takes these from its parameters."""

    series: tuple[Hashable, ...] = ("series",)
    time: Hashable = "timestamp"
    round: Hashable = None  # by default, the name of `Record.round_labels`
    outcome: Hashable = "outcome"
    aggregate: str = "aggregate"
    history: str = "history_"


class Shortfall(NamedTuple):
    """How much is left of a history that has lost its earliest rows."""

    n_whole_rounds: int
    text: str


@dataclass(frozen=True, kw_only=True)
class Record:
    """Rows in the order of their rounds. A combiner's rounds are its cutoffs.

    With `levels` or `classes`, each of the user's rows stands here once for each of
    those, side by side. A class is then the row's series, and its outcome is 0 or 1.
    """

    experts: tuple[str, ...]  # including any that have retired
    loss: Loss
    y_range: tuple[float, float] = (-np.inf, np.inf)
    names: Names = Names()
    levels: tuple[float, ...] = ()
    classes: tuple[Hashable, ...] = ()
    series_labels: tuple[Hashable, ...] = ()
    interval_levels: tuple[float, ...] = ()  # the quantiles of `ends`
    is_unordered: bool = False  # the order of the rounds means nothing
    is_screened: bool = False  # a weight of 0 may mean that the expert was left out
    shortfall: Shortfall | None = None

    # Everything else is by row.
    rounds: np.ndarray  # numbers that sort the rounds
    round_labels: pd.Index
    known_from: np.ndarray | None = None  # the first round that may use the outcome
    issued_in: Ints | None = None  # the round that made the forecast, if not its own
    fold: Ints | None = None  # of a fit with no order
    times: pd.Index | None = None  # the time that the row is about, if it has its own
    horizon: Ints | None = None  # None unless an outcome may be forecast several times
    series: Ints  # positions in `series_labels`
    y: Floats
    sample_weight: Floats
    size: Floats | None = None  # what an error is divided by, in a scaled error
    F: Floats  # by expert; NaN for one who slept
    awake: Floats
    expert_ends: Floats | None = None  # by level and expert
    forecast: Floats
    ends: Floats | None = None  # of the intervals that were issued, by level
    weights: Floats
    offset: Floats
    set_aside: Bools  # by expert, and then for the outcome
    context: pd.DataFrame
    tuned: pd.DataFrame  # the parameters that a tuned rule chose

    def __len__(self) -> int:
        return len(self.y)

    @property
    def width(self) -> int:
        """How many rows stand for one of the user's."""
        return len(self.levels) or len(self.classes) or 1

    @property
    def has_series(self) -> bool:
        return bool(self.series_labels) and not self.classes

    def take(self, rows: np.ndarray | slice) -> "Record":
        columns: dict = {
            name: values.iloc[rows]
            if isinstance(values, pd.DataFrame)
            else values[rows]
            for name, values in vars(self).items()
            if isinstance(values, np.ndarray | pd.Index | pd.DataFrame)
        }
        return replace(self, **columns)

    def samples(self) -> "Record":
        """Keep one row for each of the user's."""
        return self.take(slice(None, None, self.width))

    def required(self) -> "Record":
        """Return this record, or raise if no rows were kept."""
        if not len(self):
            raise ValueError(
                f"{self.names.history} is empty. Fit with history > 0 to keep the rows."
            )
        return self

    def is_among_last(self, last: int | None) -> Bools:
        """Mark the rows of so many latest rounds, or all of them for None."""
        check_count("last", last, 1, None)
        return self.rounds >= np.unique(self.rounds)[-(last or len(self)) :][0]

    def last(self, last: int | None) -> "Record":
        return self if last is None else self.take(self.is_among_last(last))

    def at(self, time: Times, parameter: str) -> "Record":
        """Keep the round of this time, or all of that day for a date with no hour."""
        for index in self.round_labels, self.times if self.horizon is None else None:
            if index is not None and (found := _matches(index, time)).any():
                return self.take(found)
        raise ValueError(
            f"{parameter}={time!r} is not in the history, which runs from "
            f"{self.round_labels[0]} to {self.round_labels[-1]}."
        )

    def is_of_series(self, label: Hashable) -> Bools:
        codes = [k for k, known in enumerate(self.series_labels) if known == label]
        if not (rows := np.isin(self.series, codes)).any():
            raise ValueError(f"The model's history has no series {label!r}.")
        return rows

    def series_index(self) -> pd.Index:
        """Return each row's series, by its label."""
        labels = pd.Index(self.series_labels, tupleize_cols=False, name="series")
        return labels.take(self.series)

    def intervals(self) -> dict[float, Floats]:
        """Return both ends of each issued interval, by coverage, widest first."""
        if self.ends is None:
            return {}
        lower = enumerate(self.interval_levels[: len(self.interval_levels) // 2])
        return {
            round(1 - 2 * level, 12): self.ends[:, [k, -1 - k]] for k, level in lower
        }

    def keys(self) -> dict[Hashable, pd.Index]:
        """Return the columns that say where each row is, under the user's names."""
        names, columns = self.names, {}
        if self.has_series and len(names.series) == 1:
            columns[names.series[0]] = self.series_index()
        elif self.has_series:
            for name, labels in zip(names.series, zip(*self.series_labels)):
                columns[name] = pd.Index(labels).take(self.series)
        if self.times is not None:
            columns[names.time] = self.times
        columns[names.round or self.round_labels.name] = self.round_labels
        return {name: index.rename(name) for name, index in columns.items()}

    def with_sizes(self) -> "Record":
        """Fill in `size` with each series' mean change from one outcome to the next."""
        if self.size is not None or not self.has_series:
            return self
        table = pd.DataFrame({"series": self.series, "y": self.y, "time": self.rounds})
        if self.horizon is not None:
            table = table.assign(time=self.times).drop_duplicates()
        table = table.dropna().sort_values("time", kind="stable")
        changes = (
            table.y.groupby(table.series).diff().abs().groupby(table.series).mean()
        )
        return replace(
            self, size=changes.where(changes > 0).reindex(self.series).to_numpy()
        )

    def warn_if_short(self, last: int | None, consequence: str) -> None:
        """Warn if some of the `last` rounds, or of all rounds for None, were lost."""
        if self.shortfall and (last is None or last > self.shortfall.n_whole_rounds):
            subject = "The history" if self.horizon is None else self.names.history
            warn(
                f"{subject} holds only {self.shortfall.text}, so {consequence}. "
                "Fit with history=None to keep them all."
            )


def _matches(index: pd.Index, time: Times) -> Bools:
    try:
        if not isinstance(index, pd.DatetimeIndex):
            return np.asarray(index == time)
        moment = pd.Timestamp(time)
    except (TypeError, ValueError):
        return np.zeros(len(index), bool)
    if moment.tz is None:
        index = index.tz_localize(None)
    if type(time) is datetime.date or _WHOLE_DAY.fullmatch(str(time)):
        index = index.normalize()
    return np.asarray(index == moment)
