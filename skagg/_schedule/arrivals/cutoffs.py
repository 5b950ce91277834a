"""The cutoffs of a frame that gives none."""

import numpy as np
import pandas as pd

from ..._input.caller import warn
from ..._input.long import Keys
from ..._input.matching import greatest_by, least_by, numbered
from ..._input.types import Ints
from .dating import due_by_step
from .state import ArrivalsState
from .steps import BEFORE_ALL, UNKNOWN, Seen, Step, Steps, Windows, read_steps

#: A business may close for so long, as at Easter. A longer gap means missed runs.
_LONGEST_CLOSURE = pd.Timedelta(days=5)


def default_cutoffs(state: ArrivalsState, keys: Keys) -> Ints:
    """Return each row's cutoff: one step before the first time of its series.

    Where that lies in the future, as for a later launch, the others' cutoff is used.
    """
    n = len(keys.labels)
    first = least_by(keys.codes, keys.time, n)
    known = numbered(keys.labels, state.series)
    old = state.steps.resized(len(state.series) + 1).take(known)
    windows = Windows(keys.codes, first[keys.codes], keys.time)
    steps = read_steps(old, windows, state.clock, state.freq)
    unsaid = int(Seen.BETWEEN_WINDOWS)  # only a given cutoff can show it
    steps = steps._replace(seen=steps.seen & ~unsaid | old.seen & unsaid)

    forecast, observed = _times_before(state, keys, first, old)
    own = np.maximum(forecast, observed)
    for step, at in steps.distinct(np.arange(n), state.clock, state.freq):
        if step.calendars:
            own[at] = step_before(step, first[at], forecast[at], observed[at])
        elif state.clock.kind == "numbers":
            own[at] = first[at] - 1

    now = _present(state, steps, own, first, observed)
    if (first[own == BEFORE_ALL] <= now).any() or now == BEFORE_ALL:
        raise ValueError(
            "With one time for each series, the step is not known, and so neither is "
            "the cutoff. Pass `cutoff` or `freq`, or give the frame a cutoff column."
        )
    # A series that starts later, or has a longer step, is forecast from the present.
    waits = (first > now) & ((own > now) | (own <= old.last_cutoff))
    return np.where(waits, now, own)[keys.codes]


def _times_before(
    state: ArrivalsState, keys: Keys, first: Ints, old: Steps
) -> tuple[Ints, Ints]:
    """Return each series' last forecast time, and last outcome's, before `first`."""

    def latest(codes: Ints, time: Ints) -> Ints:
        is_before = (codes >= 0) & (time < first[codes])
        return greatest_by(codes[is_before], time[is_before], len(first))

    early, progress = state.early, state.progress
    observed = latest(numbered(early.labels, keys.labels)[early.codes], early.time)
    forecast = latest(np.arange(len(first)), old.last_time)
    place = numbered(state.series, keys.labels)
    for rows in (progress.checkpoint.pending, progress.open) if progress else ():
        forecast = np.maximum(forecast, latest(place[rows.series], rows.time))
    return forecast, observed


def step_before(step: Step, first: Ints, forecast: Ints, observed: Ints) -> Ints:
    """Go one step back, or to the series' last known time if it was closed since."""
    back = [calendar.later(first, -1) for calendar in step.calendars]
    if step.is_even:  # an outcome between two steps has a wrong date
        observed = np.where(observed > np.max(back, axis=0), BEFORE_ALL, observed)
    known, clock = np.maximum(forecast, observed), step.calendars[0].clock
    is_previous = known >= np.min(back, axis=0)
    if step.is_sure:
        return np.where(is_previous, known, back[0])
    if not step.seen & (Seen.BETWEEN_WINDOWS | Seen.LEFT_OUT):
        may_be_closed = known > BEFORE_ALL
        if step.is_even:
            longest = clock.ticks_in(_LONGEST_CLOSURE)
            # An outcome after the last window shows that the series went on.
            went_on = (observed > forecast) & (forecast > BEFORE_ALL)
            may_be_closed &= ~went_on & (known > back[0] - longest)
        is_previous |= may_be_closed
    if not step.is_even and Seen.OTHER_DAY in step.seen and not is_previous.all():
        warn(
            "The times fit no calendar, so the cutoff is a guess. Pass `cutoff` or "
            "`freq`."
        )
    return np.where(is_previous, known, back[0])


def _present(
    state: ArrivalsState, steps: Steps, own: Ints, first: Ints, observed: Ints
) -> int:
    """Return the latest time that has evidently come.

    A series shows that its cutoff has come by having the outcome that is due then.
    Failing that, the median cutoff of the series with the shortest steps has come.
    """
    voters, has_outcomes = own > BEFORE_ALL, observed > BEFORE_ALL
    if not voters.any():
        return state.latest_cutoff
    at = np.flatnonzero(voters & has_outcomes)
    due = due_by_step(state, steps, at, observed[at], sure_only=False)
    shown = own[at][(due >= own[at]) & (due < UNKNOWN)].max(initial=BEFORE_ALL)
    at = at if len(at) else np.flatnonzero(voters)
    length = first[at] - own[at]
    quickest = np.sort(own[at][length < 2 * length.min()])
    return max(shown, quickest[(len(quickest) - 1) // 2], state.latest_cutoff)
