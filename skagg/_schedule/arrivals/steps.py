"""Read each series' step from its own times, one window after another.

A *window* is the times that one series forecasts from one cutoff. What is known after
a window depends on no later one, so a backtest knows no more than the live loop did.
"""

from collections.abc import Iterator
from enum import IntFlag, auto
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._input.calendar import Calendar, Freq, wall_clock
from ..._input.matching import first_rows, running
from ..._input.times import Clock
from ..._input.types import Ints

BEFORE_ALL, UNKNOWN = np.iinfo(np.int64).min, np.iinfo(np.int64).max


class Seen(IntFlag):
    """What a series' times have shown. Saved models hold these values."""

    OFF_FREQ = auto()
    OTHER_HOUR = auto()  # two times differ by no whole number of days
    OTHER_DAY = auto()  # of the month
    NOT_MONTH_END = auto()
    NOT_BUSINESS_END = auto()
    NOT_BUSINESS_START = auto()
    WEEKEND = auto()
    TWO_WEEKS = auto()
    NOT_A_CODE = auto()  # an integer that cannot be a date, as 202401 can
    LEFT_OUT = auto()  # a window lacks a time that the one beside it has
    BETWEEN_WINDOWS = auto()  # a cutoff came after the end of the window before


#: The kinds of monthly step, each with the sign that rules it out.
_MONTHLY = {
    Seen.NOT_MONTH_END: pd.offsets.MonthEnd,
    Seen.OTHER_DAY: lambda n: pd.DateOffset(months=n),
    Seen.NOT_BUSINESS_END: pd.offsets.BusinessMonthEnd,
    Seen.NOT_BUSINESS_START: pd.offsets.BusinessMonthBegin,
}


class Step(NamedTuple):
    """What one series' times say of its step."""

    calendars: list[Calendar]  # that fit them, likeliest first; none for a single time
    #: No time on such a calendar can be closed, as a night or a holiday can.
    is_sure: bool
    #: The two nearest times are one step apart. If not, the times fit no calendar.
    is_even: bool
    seen: Seen

    @property
    def gives_horizons(self) -> bool:
        """Whether the calendar gives the horizons, and not each window's order."""
        is_partial = self.is_even and Seen.LEFT_OUT in self.seen
        return bool(self.calendars) and (self.is_sure or is_partial)

    def horizon(self, time: Ints, cutoff: Ints) -> Ints:
        return np.min([each.horizon(time, cutoff) for each in self.calendars], axis=0)

    def later(self, time: Ints, n_steps: int) -> Ints:
        """Return the latest that so many steps on may be."""
        return np.max([each.later(time, n_steps) for each in self.calendars], axis=0)


class Steps(NamedTuple):
    """The evidence, by series or by window."""

    # The greatest common divisors of the gaps between times, or 0 before any gap.
    ticks: Ints  # in the unit of the clock's keys
    days: Ints
    months: Ints
    least: Ints  # the shortest gap, in ticks
    seen: Ints
    last_time: Ints  # of the latest window
    last_cutoff: Ints

    @classmethod
    def blank(cls, n: int = 0) -> "Steps":
        fills = 0, 0, 0, UNKNOWN, 0, BEFORE_ALL, BEFORE_ALL
        return cls(*(np.full(n, fill, np.int64) for fill in fills))

    def take(self, index: slice | np.ndarray) -> "Steps":
        return Steps(*(column[index] for column in self))

    def resized(self, n: int) -> "Steps":
        """Return a copy for so many series. Nothing is known of new ones."""
        more = Steps.blank(max(n - len(self.seen), 0))
        return Steps(*(np.concatenate([a[:n], b]) for a, b in zip(self, more)))

    def distinct(
        self, of_rows: Ints, clock: Clock, freq: Freq | None
    ) -> Iterator[tuple[Step, Ints]]:
        """Yield each step with its rows. `of_rows` has each row's entry in here."""
        first = first_rows(*self[:5])[of_rows]
        order = np.argsort(first, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(first[order])) + 1):
            if len(rows):
                evidence = (int(column[first[rows[0]]]) for column in self[:5])
                yield _step(clock, freq, *evidence), rows


def _step(clock: Clock, freq: Freq | None, *evidence: int) -> Step:
    ticks, days, months, least, seen = *evidence[:4], Seen(evidence[4])
    if freq is not None and Seen.OFF_FREQ not in seen:
        return Step([Calendar.of(clock, freq)], True, True, seen)
    if clock.kind == "periods":
        return Step([Calendar(clock, 1)], True, True, seen)
    if not ticks:
        return Step([], False, False, seen)
    if clock.kind == "numbers":
        is_count = Seen.NOT_A_CODE in seen
        return Step([Calendar(clock, ticks)], is_count, is_count, seen)
    if not days or Seen.OTHER_HOUR in seen:
        return Step([Calendar(clock, least)], False, least == ticks, seen)
    kinds = [kind for sign, kind in _MONTHLY.items() if sign not in seen]
    if months and kinds:
        calendars = [Calendar(clock, kind(months)) for kind in kinds]
        return Step(calendars, days % 7 > 0, True, seen)  # 4-4-5 months can look so
    shortest = max(round(pd.Timedelta(least, clock.unit) / pd.Timedelta(days=1)), 1)
    weekdays_only = Seen.TWO_WEEKS in seen and Seen.WEEKEND not in seen
    step = pd.offsets.BDay() if shortest == 1 and weekdays_only else None
    calendar = Calendar(clock, step or pd.offsets.Day(shortest))
    return Step([calendar], False, shortest == days, seen)


class Windows:
    """Rows in the order of series, cutoff and time, and where each window begins."""

    def __init__(self, series: Ints, cutoff: Ints, time: Ints) -> None:
        cutoff_codes, cutoffs = pd.factorize(cutoff, sort=True)
        time_codes, self.times = pd.factorize(time, sort=True)
        window = series * len(cutoffs) + cutoff_codes
        self.order = np.argsort(window * len(self.times) + time_codes, kind="stable")
        is_start = np.diff(window[self.order], prepend=-1) != 0
        self.starts = np.flatnonzero(is_start)
        self.stops = np.append(self.starts[1:], len(time))
        self.series, self.cutoff = (
            a[self.order[self.starts]] for a in (series, cutoff)
        )
        #: For each window, whether the one before it belongs to the same series.
        self.follows = np.diff(self.series, prepend=-1) == 0
        # The rest is by row.
        self.of_row = np.cumsum(is_start) - 1
        self.time, self.time_codes = time[self.order], time_codes[self.order]
        n_past = np.add.reduceat(self.time <= self.cutoff[self.of_row], self.starts)
        #: Each row's place in its window, where 1 is the first after the cutoff.
        self.rank = np.arange(len(time)) - (self.starts + n_past - 1)[self.of_row]

    def in_given_order(self, values: Ints) -> Ints:
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def differ_from_last(self) -> np.ndarray:
        """Mark the windows that disagree with the one before, where the two overlap."""
        next_cutoff = np.roll(self.cutoff, -1)[self.of_row]
        n_past = np.add.reduceat(self.time <= next_cutoff, self.starts)
        twin = np.roll(self.starts + n_past - 1, 1)[self.of_row] + self.rank
        overlaps = (self.rank > 0) & (twin < self.starts[self.of_row])
        differs = overlaps & (self.time.take(twin, mode="clip") != self.time)
        return np.logical_or.reduceat(differs, self.starts) & self.follows


def read_steps(old: Steps, rows: Windows, clock: Clock, freq: Freq | None) -> Steps:
    """Return the evidence after each window, given that before, by series."""
    before, starts = old.take(rows.series), rows.starts
    last = rows.time[rows.stops - 1]
    end_before = np.where(rows.follows, np.roll(last, 1), before.last_time)
    has_before = end_before > BEFORE_ALL
    end_before = np.where(has_before, end_before, last)

    # A window's gaps are those between its times, and that from the last one's end.
    extra = np.concatenate([end_before, rows.cutoff])
    codes, times = pd.factorize(np.concatenate([rows.times, extra]))
    now = rows.time_codes
    earlier, issued = np.split(codes[len(rows.times) :], 2)

    def gaps(values: Ints) -> Ints:
        own = values[now]
        result = np.diff(own, prepend=0)
        result[starts] = abs(own[rows.stops - 1] - values[earlier])
        return result

    def so_far(combine: np.ufunc, by_window: Ints, start: Ints) -> Ints:
        return running(combine, combine(by_window, start), rows.series)

    def divisor(values: Ints) -> Ints:
        return np.gcd.reduceat(gaps(values), starts)

    lengths = gaps(times)
    ticks, days, months = np.gcd.reduceat(lengths, starts), before.days, before.months
    least = np.minimum.reduceat(np.where(lengths > 0, lengths, UNKNOWN), starts)
    marks = np.zeros(len(times), np.int64)
    signs = {
        Seen.LEFT_OUT: rows.differ_from_last(),
        Seen.BETWEEN_WINDOWS: has_before & (rows.cutoff > end_before),
    }
    if clock.kind == "numbers":
        ticks = np.gcd(ticks, last - rows.cutoff)
        marks += int(Seen.NOT_A_CODE) * ~_may_be_dates(times)
    elif clock.kind.startswith("dates"):
        local = wall_clock(times, clock)
        day, month = local.astype("M8[D]"), local.astype("M8[M]")
        days, months = divisor(day.view(np.int64)), divisor(month.view(np.int64))
        week, weekday = np.divmod(day.view(np.int64) + 3, 7)  # from a Monday
        since_cutoff = (week[now[starts]] != week[issued]) & (weekday[issued] < 5)
        signs[Seen.TWO_WEEKS] = since_cutoff | (divisor(week) > 0)
        signs[Seen.OTHER_HOUR] = divisor((local - day).view(np.int64)) > 0
        signs[Seen.OTHER_DAY] = divisor((day - month).view(np.int64)) > 0
        marks += _marks_of_days(day, month)
    if freq is not None:
        marks += int(Seen.OFF_FREQ) * ~Calendar.of(clock, freq).holds(times)
    seen = np.bitwise_or.reduceat(marks[now], starts)
    seen |= sum(int(sign) * shown for sign, shown in signs.items())
    return Steps(
        so_far(np.gcd, ticks, before.ticks),
        so_far(np.gcd, days, before.days),
        so_far(np.gcd, months, before.months),
        so_far(np.minimum, least, before.least),
        so_far(np.bitwise_or, seen, before.seen),
        last,
        rows.cutoff,
    )


def _may_be_dates(numbers: Ints) -> np.ndarray:
    """Mark integers such as 202401 and 20240131, whose steps jump at a year's end."""
    year = np.where(numbers < 10**6, numbers // 100, numbers // 10**4)
    return (year >= 1900) & (year < 2100) & (numbers % 100 <= 53)


def _marks_of_days(day: np.ndarray, month: np.ndarray) -> Ints:
    first, last = month.astype(day.dtype), (month + 1).astype(day.dtype) - 1
    signs = {
        Seen.WEEKEND: ~np.is_busday(day),
        Seen.NOT_MONTH_END: day != last,
        Seen.NOT_BUSINESS_END: day != np.busday_offset(last, 0, "backward"),
        Seen.NOT_BUSINESS_START: day != np.busday_offset(first, 0, "forward"),
    }
    return np.sum([int(sign) * shown for sign, shown in signs.items()], axis=0)


def after_windows(old: Steps, found: Steps, series: Ints, chosen: np.ndarray) -> Steps:
    """Return each series' evidence after the last of its chosen windows."""
    at = np.flatnonzero(chosen)
    at = at[np.diff(series[at], append=-1) != 0]
    new = Steps._make(column.copy() for column in old)
    for column, values in zip(new, found):
        column[series[at]] = values[at]
    return new
