"""Checked rows, in time order."""

from collections.abc import Hashable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .tables import copy_table, stack_rows, take_rows
from .times import NO_STAMP
from .types import Awake, Bools, Floats, Indexable, Ints, Table, Times

#: What a column holds on rows that were passed without it.
_DEFAULTS = {
    "awake": 1.0,
    "weight": 1.0,
    "risk": np.nan,
    "stamps": NO_STAMP,
    "params": None,
}


class Call(NamedTuple):
    """The arguments of a call that learns, as the user passed them."""

    X: Table
    y: ArrayLike | None
    sample_weight: ArrayLike | None
    time: Times | None
    awake: Awake | None
    restart: bool  # forget everything first, as `fit` does
    params: dict[str, object] = {}  # for the experts and the splitter
    classes: ArrayLike | None = None
    in_order: bool = False  # with no `time`, each row is a round, as in a backtest


class Rows(NamedTuple):
    """Arrays with one entry for each row. None stands for the default."""

    F: Floats  # the experts' forecasts, on the last axis; empty until they are made
    y: Floats  # NaN where the outcome is not known
    awake: Floats | None = None
    weight: Floats | None = None
    times: np.ndarray | None = None  # of the rounds; with None, each row is one
    series: Ints | None = None
    risk: Floats | None = None  # the variance that each expert states
    given: Floats | None = None  # further columns for the rule, such as the context
    X: Indexable = None  # the features, where experts are trained
    stamps: Ints | None = None  # the times that the rows are about
    params: np.ndarray | None = None  # a dict for each row, of its own fit parameters
    fold: Ints | None = None  # if order means nothing, the fold that forecasts the row
    steady: Bools | None = None  # the row is part of a test set
    # Only a combiner has these.
    horizon: Ints | None = None
    size: Floats | None = None  # the user's scale
    Q: Floats | None = None  # the experts' quantiles, by row, level and expert

    @property
    def round_times(self) -> np.ndarray:
        """`times`, for a caller who knows that the rows have them."""
        assert self.times is not None
        return self.times

    def take(self, index: slice | np.ndarray) -> "Rows":
        return Rows._make(None if a is None else take_rows(a, index) for a in self)

    def copy(self) -> "Rows":
        return Rows._make(None if a is None else copy_table(a) for a in self)

    def rounds(self) -> np.ndarray:
        """Return each row's round, counted from 0."""
        if self.times is None or len(self.times) == 1:  # one row needs no comparing
            return np.arange(len(self.y))
        rounds = np.zeros(len(self.times), np.int64)
        np.cumsum(self.times[1:] != self.times[:-1], out=rounds[1:])
        return rounds

    def awake_forecasts(self, aside: np.ndarray | None = None) -> np.ndarray:
        """Return the forecasts, with NaN for those that are asleep or set aside."""
        F = np.array(self.F, float)
        if self.awake is not None:
            F[self.awake == 0] = np.nan
        if aside is not None:
            F[aside[:, :-1]] = np.nan
        return F

    def after(self, time: float, side: Literal["left", "right"] = "right") -> int:
        """Return the position of the first row after `time`, or with "left", at it."""
        return int(np.searchsorted(self.round_times, time, side))

    def then(self, other: "Rows") -> "Rows":
        """Return these rows, followed by the others."""
        parts = []
        for name, a, b in zip(self._fields, self, other):
            if a is None and b is not None and name in _DEFAULTS:
                a = np.full((len(self.y), *b.shape[1:]), _DEFAULTS[name])
            elif b is None and a is not None and name in _DEFAULTS:
                b = np.full((len(other.y), *a.shape[1:]), _DEFAULTS[name])
            parts.append(None if a is None or b is None else stack_rows(a, b))
        return Rows._make(parts)

    def in_time_order(self, by_index: bool = False) -> tuple["Rows", np.ndarray | None]:
        """Sort the rows stably. Also return their former positions, if any moved."""
        times = self.times
        if times is None and by_index and self.stamps is not None:
            times = None if NO_STAMP in self.stamps else self.stamps
        if times is None or len(times) < 2 or not (times[1:] < times[:-1]).any():
            return self, None
        order = np.argsort(times, kind="stable")
        return self.take(order), order

    def replacing(self, old: "Rows | None") -> "Rows":
        """Merge these rounds with those of `old` that they do not repeat."""
        if old is None or not len(old.y):
            return self
        if not len(self.y):
            return old
        return (
            old.take(~np.isin(old.round_times, self.round_times))
            .then(self)
            .in_time_order()[0]
        )

    def with_experts(self, old_ids: tuple, ids: tuple) -> "Rows":
        """Return the columns of other experts. One who is absent here sleeps."""
        if old_ids == ids:
            return self
        source = [old_ids.index(key) if key in old_ids else -1 for key in ids]

        def pick(table: Floats, fill: float) -> Floats:
            absent = np.full((*table.shape[:-1], 1), fill)
            return np.concatenate([table, absent], axis=-1)[..., source]

        return self._replace(
            F=pick(self.F, np.nan),
            awake=None if self.awake is None else pick(self.awake, 1),
            risk=None if self.risk is None else pick(self.risk, np.nan),
        )


def match_rows(new: Sequence[Hashable], old: Sequence[Hashable]) -> np.ndarray:
    """Match each new key to an equal old one not yet taken, or else to -1."""
    free: dict[Hashable, list[int]] = {}
    for position in reversed(range(len(old))):
        free.setdefault(old[position], []).append(position)
    return np.array([free[key].pop() if free.get(key) else -1 for key in new], int)
