"""Checked rows, in time order."""

from typing import Any, NamedTuple

import numpy as np

from .stamps import NO_STAMP
from .tables import copy_table, stack_rows, take_rows

_DEFAULTS: dict[str, Any] = {
    "awake": 1.0,
    "weight": 1.0,
    "risk": np.nan,
    "stamps": NO_STAMP,
    "params": None,
}


class Rows(NamedTuple):
    """Arrays with one entry per row. None stands for the default."""

    F: Any  # the experts' forecasts, on the last axis
    y: Any = None
    awake: Any = None
    weight: Any = None
    times: Any = None  # None: each row is a round
    series: Any = None
    risk: Any = None
    given: Any = None  # what earlier stages issued, a column each
    X: Any = None  # the features, where experts are trained
    stamps: Any = None  # the rows' own times, which only the history needs
    params: Any = None  # a dict for each row, of fit parameters that go by row

    def take(self, index: slice | np.ndarray) -> "Rows":
        return Rows(*(None if a is None else take_rows(a, index) for a in self))

    def copy(self) -> "Rows":
        return Rows(*(None if a is None else copy_table(a) for a in self))

    def rounds(self) -> np.ndarray:
        """Each row's round, counted from 0."""
        if self.times is None:
            return np.arange(len(self.y))
        rounds = np.zeros(len(self.times), np.int64)
        np.cumsum(self.times[1:] != self.times[:-1], out=rounds[1:])
        return rounds

    def trusted(self, aside: np.ndarray | None = None) -> np.ndarray:
        """The forecasts, with NaN for those asleep or set aside."""
        F = np.array(self.F, float)
        if self.awake is not None:
            F[self.awake == 0] = np.nan
        if aside is not None:
            F[aside[:, :-1]] = np.nan
        return F

    def after(self, time: Any, side: Any = "right") -> int:
        """The position of the first row later than `time`."""
        return int(np.searchsorted(self.times, time, side))

    def then(self, other: "Rows") -> "Rows":
        parts = []
        for name, a, b in zip(self._fields, self, other):
            if (a is None) != (b is None) and name in _DEFAULTS:
                shape = (b if a is None else a).shape[1:]
                a = np.full((len(self.y), *shape), _DEFAULTS[name]) if a is None else a
                b = np.full((len(other.y), *shape), _DEFAULTS[name]) if b is None else b
            parts.append(None if a is None or b is None else stack_rows(a, b))
        return Rows(*parts)

    def in_time_order(self) -> tuple["Rows", np.ndarray | None]:
        """The rows sorted stably, and their former positions if any moved."""
        times = self.times
        if times is None or len(times) < 2 or not (times[1:] < times[:-1]).any():
            return self, None
        order = np.argsort(times, kind="stable")
        return self.take(order), order

    def replacing(self, old: "Rows | None") -> "Rows":
        """These rounds, merged with those of `old` that they do not repeat."""
        if old is None or not len(old.y):
            return self
        if not len(self.y):
            return old
        return old.take(~np.isin(old.times, self.times)).then(self).in_time_order()[0]

    def with_experts(self, old_ids: tuple, ids: tuple) -> "Rows":
        """The columns of other experts; one that is absent here sleeps."""
        if old_ids == ids:
            return self
        source = [old_ids.index(key) if key in old_ids else -1 for key in ids]

        def pick(table: Any, fill: float) -> Any:
            if table is None:
                return None
            absent = np.full((*table.shape[:-1], 1), fill)
            return np.concatenate([table, absent], axis=-1)[..., source]

        F = pick(self.F, np.nan)
        awake = pick(self.awake, 1)
        risk = pick(self.risk, np.nan)
        return self._replace(F=F, awake=awake, risk=risk)


def match_rows(new: list[Any], old: list[Any]) -> np.ndarray:
    """For each new key, the position of an equal old one not yet taken, or -1."""
    free: dict[Any, list[int]] = {}
    for position in reversed(range(len(old))):
        free.setdefault(old[position], []).append(position)
    return np.array([free[key].pop() if free.get(key) else -1 for key in new], int)
