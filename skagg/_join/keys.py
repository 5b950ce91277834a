"""Put the sources' series, times and cutoffs in common terms."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._input.matching import least_by
from .._input.series import in_known_types
from .._input.times import Clock, read_times
from .._input.types import Ints
from .._schedule.arrivals.cutoffs import step_before
from .._schedule.arrivals.steps import BEFORE_ALL, Seen, Steps, Windows, read_steps

#: The id of a single series that no source names.
_ONLY_SERIES = "series"


def series_ids(rows: pd.DataFrame, known: list[Hashable]) -> pd.Series:
    """Name each row's series. `known` has the ids of the others, actuals' first."""
    if "unique_id" in rows:
        codes, labels = pd.factorize(rows.unique_id)
        if codes.min() < 0:
            raise ValueError(f"unique_id is missing in row {codes.argmin()}")
        return pd.Series(in_known_types(labels.tolist(), known), dtype=object)[codes]
    position = rows.get("position", pd.Series(0, rows.index))
    n, variable = position.nunique(), rows.get("variable", pd.Series())
    is_distinct = variable.nunique() == n
    if is_distinct and (variable.isin(known).all() or (n > 1 and not known)):
        return variable
    known = known or [_ONLY_SERIES if n == 1 else k for k in range(n)]
    # An order is no name, unless the others have no more than that either.
    if len(known) != n or (n > 1 and known != list(range(n))):
        raise ValueError(
            f"it does not name its {n} series, and the others have {len(known)}, such "
            f"as {known[0]!r}. Pass a dict by series: dict(zip(ids, forecasts))"
        )
    return position.map(dict(enumerate(known)))


def time_keys(column: pd.Series, clock: Clock, dates: Ints, name: str) -> Ints:
    """Read times on the common clock. A period becomes the others' date within it."""
    keys, own = read_times(column, len(column), None, name)
    if own.kind != "periods" or not clock.kind.startswith("dates"):
        return read_times(column, len(column), clock, name)[0].astype(np.int64)
    labels, starts = clock.labels(dates).tz_localize(None), own.labels(keys).start_time
    period = (last := labels.max()).to_period(own.detail)
    start, is_long = period.start_time, (period.end_time - period.start_time).days > 26
    months = pd.DateOffset(months=(last.month - start.month) % 12 * is_long)
    if is_long and labels.is_month_end.all():
        instants = starts + months + pd.offsets.MonthEnd(0) + (last - last.normalize())
    else:
        instants = starts + months + (last - (start + months))
    return read_times(instants.tz_localize(clock.detail), len(keys), clock, name)[0]


def derived_cutoffs(
    series: Ints, window: Ints, time: Ints, known: pd.DataFrame, clock: Clock
) -> Ints:
    """Return the step before each window, or BEFORE_ALL where no step is known.

    `known` has every `series` and `time`, and marks as `is_past` those that an actual
    or a stated cutoff shows, before which the series cannot have skipped a step.
    """
    codes, _ = pd.factorize(series * (window.max() + 1) + window)
    n = codes.max() + 1
    first, owner = least_by(codes, time, n), least_by(codes, series, n)
    known = known.groupby(["series", "time"], as_index=False).is_past.any()
    every, times = known.series.to_numpy(), known.time.to_numpy()
    # All of a series' times count as one window, whose cutoff is the first of them.
    windows = Windows(every, least_by(every, times, every.max() + 1)[every], times)
    steps = read_steps(Steps.blank(every.max() + 1), windows, clock, None)

    at = (
        pd.MultiIndex.from_arrays([every, times]).get_indexer(list(zip(owner, first)))
        - 1
    )
    before = np.where((at >= 0) & (every[at] == owner), times[at], BEFORE_ALL)
    steps = steps.take(np.searchsorted(windows.series, owner))
    steps.seen[~known.is_past.to_numpy()[at]] |= int(Seen.BETWEEN_WINDOWS)
    cutoff = first - 1 if clock.kind == "numbers" else np.full(n, BEFORE_ALL)
    for step, rows in steps.distinct(np.arange(n), clock, None):
        if step.calendars:
            cutoff[rows] = step_before(step, first[rows], before[rows], before[rows])
    return cutoff[codes]
