"""The arguments `lag` and `freq`, and times moved by a step of pandas or an integer."""

import re
from datetime import timedelta
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from .times import Clock
from .types import Bools, Ints

Lag: TypeAlias = int | pd.Timedelta | pd.DateOffset
Freq: TypeAlias = int | pd.offsets.BaseOffset

#: Spellings that Nixtla's libraries take: those of polars, and of pandas before 2.2.
_SPELLINGS = {"d": "D", "w": "W", "m": "min", "T": "min", "H": "h", "BH": "bh"}
_SPELLINGS |= {name: f"{name}E" for name in ("M", "BM", "SM", "Q", "BQ", "Y")}
_DAYS = re.compile(r"(\d+) ?(D|d|days?)")
_MONTHS_IN = {"mo": 1, "q": 3, "y": 12}


def read_lag(lag: object) -> Lag:
    """Return a number of steps as an int, or else a Timedelta or a DateOffset."""
    if isinstance(lag, pd.DateOffset):
        return lag
    try:
        text = isinstance(lag, str) and not lag.strip().isdigit()
        if text and (days := _DAYS.fullmatch(str(lag).strip())):
            return pd.offsets.Day(int(days[1]))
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


def read_freq(freq: object) -> Freq | None:
    """Return the step as a positive integer or a pandas offset."""
    if freq is None:
        return None
    try:
        if isinstance(freq, Integral) and not isinstance(freq, bool):
            step, count = int(freq), int(freq)
        else:
            step = _offset(freq) if isinstance(freq, str) else to_offset(freq)
            count = step.n
        if count > 0:
            return step
    except (ValueError, TypeError):
        pass
    raise ValueError(
        "freq must be a pandas frequency such as 'MS', a pandas offset or an integer, "
        f"and positive; got {freq!r}."
    )


def _offset(text: str) -> pd.offsets.BaseOffset:
    if not (found := re.fullmatch(r"(\d*)([A-Za-z]+)(-\w+)?", text)):
        return to_offset(text)
    count, unit, anchor = found.groups("")
    if unit in _MONTHS_IN:
        return pd.DateOffset(months=int(count or 1) * _MONTHS_IN[unit])
    if unit in ("w", "W") and not anchor:  # a week that may end on any day
        return pd.offsets.Day(7 * int(count or 1))
    return to_offset(f"{count}{_SPELLINGS.get(unit, unit)}{anchor}")


def wall_clock(keys: Ints, clock: Clock) -> np.ndarray:
    """Return dates as their zone's clocks show them."""
    instants = keys.view(f"M8[{clock.unit}]")
    if not clock.detail:
        return instants
    zoned = pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(clock.detail)
    return zoned.tz_localize(None).to_numpy()


class Calendar(NamedTuple):
    """One step, on one clock. An integer step is in the unit of the clock's keys."""

    clock: Clock
    step: Freq

    @classmethod
    def of(cls, clock: Clock, freq: Freq) -> "Calendar":
        """Return the calendar that `freq` names, or refuse one that cannot apply."""
        if clock.kind == "periods":
            in_weeks = isinstance(freq, pd.offsets.Day) and str(clock.detail)[0] == "W"
            count = freq if isinstance(freq, int) else freq.n
            return cls(clock, max(count // 7, 1) if in_weeks else count)
        if isinstance(freq, int) != (clock.kind == "numbers"):
            wanted = "an integer" if clock.kind == "numbers" else "a pandas frequency"
            raise ValueError(
                f"freq must be {wanted}, as the times are {clock.kind}; got {freq!r}."
            )
        is_day = isinstance(freq, pd.offsets.Day)
        if clock.kind == "durations" or (
            isinstance(freq, pd.offsets.Tick) and not is_day
        ):
            length = pd.Timedelta(freq.nanos)  # type: ignore[union-attr]
            return cls(clock, clock.ticks_in(length))
        return cls(clock, freq)

    def holds(self, time: Ints) -> Bools:
        """Mark the times that are on this calendar."""
        if isinstance(self.step, int):
            return np.ones(len(time), bool)
        local = pd.DatetimeIndex(wall_clock(time, self.clock))
        return np.array([self.step.is_on_offset(each) for each in local], bool)

    def later(self, time: Ints, n_steps: int) -> Ints:
        """Return these times, so many steps later."""
        if isinstance(self.step, int):
            return time + n_steps * self.step
        codes, keys = pd.factorize(time)
        moved = self._moved(wall_clock(keys, self.clock), n_steps, {})
        if zone := self.clock.detail:
            second = np.zeros(len(moved), bool)  # of an hour that comes twice
            zoned = pd.DatetimeIndex(moved).tz_localize(
                zone, ambiguous=second, nonexistent="shift_forward"
            )
            return zoned.asi8[codes]
        return moved.view(np.int64)[codes]

    def horizon(self, time: Ints, cutoff: Ints) -> Ints:
        """Return the lead time in steps, of which a part counts as a whole one."""
        if isinstance(self.step, int):
            return -((cutoff - time) // self.step)
        now, issued = wall_clock(time, self.clock), wall_clock(cutoff, self.clock)
        if isinstance(self.step, pd.offsets.Day):
            return -((issued - now) // np.timedelta64(self.step.n, "D"))
        horizon = np.zeros(len(time), np.int64)
        for direction in -1, 1:
            # Walk from each time towards its cutoff, counting the steps.
            at = np.flatnonzero((now > issued) == (direction < 0))
            walking, known = now[at], dict[int, np.datetime64]()
            horizon[at] = direction < 0
            while len(at):
                walking = self._moved(walking, direction, known)
                goes_on = (walking > issued[at]) == (direction < 0)
                at, walking = at[goes_on], walking[goes_on]
                horizon[at] -= direction
        return horizon

    def _moved(
        self, local: np.ndarray, n_steps: int, known: dict[int, np.datetime64]
    ) -> np.ndarray:
        """Move wall-clock times. `known` has those already moved, as that is slow."""
        step = self.step
        if isinstance(step, pd.offsets.Day):
            return local + np.timedelta64(n_steps * step.n, "D")
        codes, keys = pd.factorize(local.view(np.int64))
        for key in set(keys.tolist()) - known.keys():
            moved = pd.Timestamp(key, unit=self.clock.unit)
            if n_steps < 0 and isinstance(step, pd.offsets.BusinessHour):
                # Going back, pandas calls the opening time the last closing time.
                moved = moved + (n_steps - 1) * step + step
            else:
                moved = moved + n_steps * step
            known[key] = moved.to_datetime64()
        return np.array([known[key] for key in keys.tolist()], local.dtype)[codes]


def after_duration(time: Ints, clock: Clock, duration: Lag) -> Ints:
    codes, keys = pd.factorize(time)
    try:
        labels = clock.labels(keys)
        if isinstance(duration, pd.offsets.Day) and (
            zone := getattr(labels, "tz", None)
        ):
            # A day ends at the same hour on the wall, whatever the clock change.
            moved = (labels.tz_localize(None) + duration).tz_localize(
                zone, ambiguous=np.zeros(len(keys), bool), nonexistent="shift_forward"
            )
        else:
            moved = labels + duration
    except (TypeError, ValueError):
        raise ValueError(
            f"lag={duration!r} cannot be added to times that are {clock.kind}. Give it "
            "as a number of steps."
        ) from None
    return (moved if clock.kind == "periods" else moved.as_unit(clock.unit)).asi8[codes]
