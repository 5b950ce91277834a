"""The data's own step: months, days, business days or a fixed length.

It is read off the times seen so far, round by round, so that a backtest knows no more
of it than the live loop did.
"""

from collections.abc import Iterator
from datetime import timedelta
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .times import Clock

#: The due time of a row whose `lag` is in steps, while the step is not yet known.
UNKNOWN = np.iinfo(np.int64).max
Lag: TypeAlias = int | pd.Timedelta | pd.DateOffset

_MONTH, _REFUTED = 30.44, -1
_DAY = np.timedelta64(1, "D")


def read_lag(lag: object) -> Lag:
    """A number of steps as an int, a Timedelta, or a DateOffset."""
    if isinstance(lag, pd.DateOffset):
        return lag
    try:
        text = isinstance(lag, str) and not lag.strip().isdigit()
        if text or isinstance(lag, timedelta | np.timedelta64):
            lag = pd.Timedelta(lag)
        elif isinstance(lag, Integral) and not isinstance(lag, bool):
            lag = int(lag)
        if isinstance(lag, int | pd.Timedelta) and lag >= 0 * lag and lag is not True:
            return lag
    except ValueError:
        pass
    raise ValueError(
        "lag must be a number of steps or a duration such as '7D', and not negative; "
        f"got {lag!r}."
    )


class Calendar(NamedTuple):
    """Each count is the greatest common divisor of the gaps seen; 0 if none was."""

    clock: Clock
    ticks: int = 0  # in the clock's own unit
    days: int = 0  # on the wall clock; _REFUTED once a gap is no whole number of them
    months: int = 0
    has_weekends: bool = False
    spans_weeks: bool = False

    @property
    def _in_business_days(self) -> bool:
        daily = self.days == 1 and self.months <= 0
        return daily and self.spans_weeks and not self.has_weekends

    def _local(self, keys: np.ndarray) -> np.ndarray:
        instants = keys.view(f"M8[{self.clock.unit}]")
        if not self.clock.detail:
            return instants
        zoned = (
            pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(self.clock.detail)
        )
        return zoned.tz_localize(None).to_numpy()

    def by_round(
        self,
        time: np.ndarray,
        earlier: np.ndarray,
        cutoff: np.ndarray,
        starts: np.ndarray,
    ) -> Iterator[tuple["Calendar", slice]]:
        """The calendar as it grows, with the rows for which each form holds.

        `earlier` is an earlier time of each row's series, and `starts` has the position
        of each round's first row.
        """

        def so_far(combine: np.ufunc, values: np.ndarray, before: int) -> np.ndarray:
            return combine.accumulate(
                np.append(before, combine.reduceat(values, starts))
            )[1:]

        def counted(gaps: np.ndarray, whole: np.ndarray, before: int) -> np.ndarray:
            divisor = so_far(np.gcd, gaps.astype(np.int64), max(before, 0))
            holds = so_far(np.logical_and, whole, before != _REFUTED)
            return np.where(holds, divisor, _REFUTED)

        gaps, kind = time - earlier, self.clock.kind
        if kind == "periods":
            gaps = np.ones_like(gaps)
        elif kind == "numbers":
            gaps = np.gcd(gaps, time - cutoff)
        forms = [so_far(np.gcd, gaps, self.ticks)]
        if kind.startswith("dates"):
            now, then, issued = map(self._local, (time, earlier, cutoff))
            days, rest = np.divmod(now - then, _DAY)
            months, whole = np.round(days / _MONTH), ~rest.astype(bool)
            monthly = whole & (abs(days - months * _MONTH) <= 4 * (months != 0))
            crosses = _week(now) != _week(then)
            crosses |= (_week(now) != _week(issued)) & ~_is_weekend(issued)
            forms += [
                counted(days, whole, self.days),
                counted(months, monthly, self.months),
            ]
            forms += [so_far(np.logical_or, _is_weekend(now), self.has_weekends)]
            forms += [so_far(np.logical_or, crosses, self.spans_weeks)]
        changes = np.flatnonzero(np.diff(forms, prepend=-2).any(axis=0))
        edges = [*starts[changes], len(time)]
        for k, start, stop in zip(changes, edges, edges[1:]):
            yield (
                Calendar(self.clock, *(form[k].item() for form in forms)),
                slice(start, stop),
            )

    def horizon(self, time: np.ndarray, cutoff: np.ndarray) -> np.ndarray:
        """The lead time in steps, of which a part counts as a whole one."""
        if self.months > 0 or self.days > 0:
            now, issued = self._local(time), self._local(cutoff)
            if self._in_business_days:
                first, last = (a.astype("M8[D]") + _DAY for a in (issued, now))
                return np.busday_count(first, last).astype(np.int64)
            days = (now - issued) / _DAY
            # Months differ in length, by less than this slack.
            steps = (
                (days / _MONTH - 0.13) / self.months
                if self.months > 0
                else days / self.days
            )
            return np.where((days > 0) & (steps <= 0), 1, np.ceil(steps)).astype(
                np.int64
            )
        return (
            -((cutoff - time) // self.ticks) if self.ticks else np.sign(time - cutoff)
        )

    def later(self, time: np.ndarray, by: Lag) -> np.ndarray:
        """These times moved by a number of steps, or by a duration."""
        if not isinstance(by, int):
            return self._after_duration(time, by)
        if not by or (self.months <= 0 and self.days <= 0):
            return (
                time + by * self.ticks
                if self.ticks or not by
                else np.full_like(time, UNKNOWN)
            )
        codes, keys = pd.factorize(time)
        local = pd.DatetimeIndex(self._local(keys))
        if self.months > 0:
            moved = local + pd.DateOffset(months=by * self.months)
            moved = moved.where(~local.is_month_end, moved + pd.offsets.MonthEnd(0))
        elif self._in_business_days:
            moved = local + pd.offsets.BDay(by)
        else:
            moved = local + pd.Timedelta(days=by * self.days)
        if zone := self.clock.detail:
            later = np.zeros(len(moved), bool)
            moved = moved.tz_localize(
                zone, ambiguous=later, nonexistent="shift_forward"
            )
        return moved.as_unit(self.clock.unit).asi8[codes]

    def _after_duration(self, time: np.ndarray, duration: Lag) -> np.ndarray:
        codes, keys = pd.factorize(time)
        try:
            moved = self.clock.labels(keys) + duration
        except (TypeError, ValueError):
            raise ValueError(
                f"lag={duration!r} cannot be added to times "
                f"that are {self.clock.kind}. "
                "Give it as a number of steps."
            ) from None
        periods = self.clock.kind == "periods"
        return (moved if periods else moved.as_unit(self.clock.unit)).asi8[codes]


def _days(local: np.ndarray) -> np.ndarray:
    """Counted from a Monday."""
    return local.astype("M8[D]").view(np.int64) + 3


def _week(local: np.ndarray) -> np.ndarray:
    return _days(local) // 7


def _is_weekend(local: np.ndarray) -> np.ndarray:
    return _days(local) % 7 >= 5
