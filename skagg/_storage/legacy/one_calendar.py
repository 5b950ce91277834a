"""Open a combiner that had one calendar for all of its series."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._input.matching import first_rows
from ..._input.times import Clock
from ..._schedule.arrivals.state import ArrivalsState
from ..._schedule.arrivals.steps import Steps, Windows, after_windows, read_steps
from ..data import Tree


class OneCalendar(NamedTuple):
    """Only its clock is still needed."""

    clock: Clock
    ticks: int
    days: int
    months: int
    has_weekends: bool
    spans_weeks: bool


def with_own_steps(fields: dict[str, Tree]) -> ArrivalsState:
    """Read each series' step from the rows that the combiner still holds."""
    clock, last_cutoffs = fields.pop("calendar").clock, fields.pop("reached")
    del fields["anchors"]
    state = ArrivalsState(**fields, clock=clock)
    if (progress := state.progress) is None:
        return state
    history, blank = progress.history, Steps.blank(len(state.series))
    columns = zip(history.identity, progress.pending.identity)
    series, time, cutoff = map(np.concatenate, columns)
    once, place = np.unique(first_rows(series, time, cutoff), return_inverse=True)
    windows = Windows(series[once], cutoff[once], time[once])
    found = read_steps(blank, windows, clock, None)
    closed, steps = (
        after_windows(blank, found, windows.series, windows.cutoff < end)
        for end in (progress.cutoffs[0], progress.cutoffs[-1] + 1)
    )
    # A series of which no row is left must still not go back.
    is_closed = ~np.isin(np.arange(len(state.series)), progress.open.series)
    closed.last_cutoff[is_closed] = last_cutoffs[is_closed]
    horizon = windows.in_given_order(windows.rank)[place[: history.n_rows]]
    progress = progress._replace(
        checkpoint=progress.checkpoint._replace(steps=closed),
        history=replace(history, horizon=horizon),
    )
    steps = steps._replace(last_cutoff=last_cutoffs)
    return state._replace(steps=steps, progress=progress)
