"""A combiner's warnings about what it is given, and about what it has just issued."""

from collections.abc import Mapping

import numpy as np

from ..._input.caller import warn
from ..._input.long import Batch, Keys
from ..._input.matching import greatest_by, least_by, numbered, positions
from ..._input.mistakes import FAR_STEP, warn_of_far_step
from ..._input.series import warn_of_near_labels
from ..._input.types import Bounds, Floats, Ints
from ..._report.notices import (
    ROWS_TO_CHECK,
    warn_of_loose_caps,
    warn_of_set_aside,
    warn_of_uncovered,
)
from .dating import due_by_step
from .forecasts import Pending
from .issuing import Combined
from .state import ArrivalsState
from .steps import BEFORE_ALL, UNKNOWN, Seen

#: The usual step between cutoffs is read from so many of the latest rows.
_RECENT_ROWS = 100_000
#: No real change makes every forecast of most series so many times smaller.
_FAR_SMALLER = 100


def warn_of_batch(state: ArrivalsState, batch: Batch, guesses_models: bool) -> None:
    """Warn of a time, a series or a column that looks like a mistake."""
    assert batch.cutoff is not None
    if (progress := state.progress) is not None:
        known = np.append(progress.history.cutoff[-_RECENT_ROWS:], progress.cutoffs)
        advice = "take it back with `forget`, or go back to the saved file"
        # These series may have a longer step than those of the earlier cutoffs.
        step = (batch.keys.time - batch.cutoff).min()
        warn_of_far_step(batch.cutoff, known, state.clock, advice, step=step)
        _warn_of_far_time(state, batch.keys, batch.cutoff)
        _warn_of_lost_thousands(state, batch)
    warn_of_near_labels(batch.keys.labels, state.series)
    if guesses_models:
        batch.warn_of_new_columns(state.models)


def _warn_of_lost_thousands(state: ArrivalsState, batch: Batch) -> None:
    """Warn if most large series have shrunk as when "9.487" is read for 9,487."""

    def largest(series: Ints, F: Floats) -> Floats:
        sizes = np.zeros(len(state.series) + 1)
        np.fmax.at(sizes, series, np.fmax.reduce(abs(F), axis=1))
        return sizes[:-1]

    rows = state.started.open
    rows = rows.take(slice(np.searchsorted(rows.round, rows.round[-1]), None))
    before = largest(rows.series, rows.F)
    now = largest(numbered(batch.keys.labels, state.series)[batch.keys.codes], batch.F)
    is_large = (before >= 1000) & (now > 0)
    if 2 * (is_off := is_large & (_FAR_SMALLER * now < before)).sum() > is_large.sum():
        k = is_off.argmax()
        warn(
            f"Every model's forecasts are far smaller than at the last cutoff: up to "
            f"{now[k]:g} for series {state.series[k]!r}, after {before[k]:g}. Was a "
            "thousands separator read as a decimal point? If so, issue it again."
        )


def _warn_of_far_time(state: ArrivalsState, keys: Keys, cutoff: Ints) -> None:
    """Warn of a series that is forecast far further ahead than it was last time."""
    known = numbered(keys.labels, state.series)
    steps = state.steps.resized(len(state.series) + 1).take(known)
    reach = np.maximum(steps.last_time - steps.last_cutoff, steps.least)[keys.codes]
    if (
        is_far := (keys.time - cutoff) // FAR_STEP
        > np.maximum(reach, state.clock.closure)
    ).any():
        warn(
            f"The forecast of {keys.describe(int(is_far.argmax()))} is far further "
            "ahead than that series' last ones. If it is mistyped, issue the cutoff "
            "again with the right time, or take it back with `forget`."
        )


def warn_of_timing(old: ArrivalsState, new: ArrivalsState) -> None:
    """Warn if a live call, or a backtest, leaves outcomes unused that it might use."""
    if new.freq is not None:
        is_off = new.steps.seen & ~old.steps.resized(len(new.series)).seen
        if len(off := np.flatnonzero(is_off & Seen.OFF_FREQ)):
            warn(
                f"The times of series {new.series[off[0]]!r} are not all on "
                f"freq={new.freq!r}, so its step is read from the times themselves."
            )
    progress = new.started
    for rows in progress.checkpoint.pending, progress.open:
        is_new = rows.due_round >= min(old.n_rounds, new.n_rounds - 1)
        if _warn_of_unmatched(old, new, rows, is_new & (rows.due_round < new.n_rounds)):
            break
    if isinstance(new.lag, int) and new.lag:
        _warn_of_doubt(new, old.latest_cutoff)


def warn_if_never_observed(state: ArrivalsState, ignored: Floats) -> None:
    """Warn if outcomes are due, and have come only in the frames of `issue`."""
    rows = state.started.pending
    is_due, history = rows.due_round < state.n_rounds, state.started.history
    has_none = not len(state.early.y) and np.isnan(np.append(rows.y, history.y)).all()
    if has_none and is_due.any() and not np.isnan(ignored).all():
        warn(
            "Nothing is being learnt: issue ignores the outcomes in its frame. Pass "
            "them to observe."
        )


def _warn_of_doubt(state: ArrivalsState, since: int) -> None:
    """Warn of outcomes that wait only since a gap in the times may be a closure."""
    has_gaps = state.steps.seen & (Seen.LEFT_OUT | Seen.BETWEEN_WINDOWS) > 0
    if not has_gaps.any():
        return
    rows = state.started.pending
    rows = rows.take(has_gaps[rows.series] & (rows.due == UNKNOWN))
    due = due_by_step(state, state.steps, rows.series, rows.time, sure_only=False)
    is_held = (due > since) & (due <= state.latest_cutoff)
    if (is_held := is_held & (rows.due_round >= state.n_rounds)).any():
        warn(
            f"The outcome of {state.describe(rows.take(is_held))} may be used later "
            f"than lag={state.lag} allows. That series' times have gaps, which may be "
            "closed days, so only the times that are forecast count as steps. Give "
            "`freq` to settle it."
        )


def _warn_of_unmatched(
    old: ArrivalsState, state: ArrivalsState, rows: Pending, is_due: np.ndarray
) -> bool:
    """Warn if series have no outcome that is due, and others came in its place."""
    early, n = old.early, len(state.series)
    is_matched = np.bincount(rows.series[is_due & ~np.isnan(rows.y)], minlength=n) > 0
    is_lacking = is_due & ~is_matched[rows.series]
    if not is_lacking.any() or not len(early.y):
        return False
    lacking, series = rows.take(is_lacking), numbered(early.labels, state.series)
    wanted = greatest_by(lacking.series, lacking.time, n)
    low, high = wanted.copy(), wanted.copy()  # a step before, and a step after
    owners = np.flatnonzero(wanted > BEFORE_ALL)
    for step, at in state.steps.distinct(owners, state.clock, state.freq):
        if step.calendars:
            for ends, sign in (low, -1), (high, 1):
                ends[owners[at]] = step.later(wanted[owners[at]], sign)

    # The same series under other dates. More than two are a finer series, come late.
    series, pending = series[early.codes], state.started.pending
    is_near = (series >= 0) & (early.time > low[series]) & (early.time < high[series])
    is_near &= positions((series, early.time), (pending.series, pending.time)) < 0
    is_near &= np.bincount(series[is_near], minlength=n)[series] <= 2
    if is_near.any():
        lacking = lacking.take(lacking.series == series[is_near.argmax()])
    else:  # The same dates under other names, in place of series that have none.
        has_any = least_by(series[series >= 0], early.time[series >= 0], n) < UNKNOWN
        lacking = lacking.take(~has_any[lacking.series] | ~is_matched.any())
        is_near = (series < 0) & (early.time > low[owners].min())
        if not 0 < len(set(lacking.series)) <= len(set(early.codes[is_near])):
            return False
    passed = Keys(early.codes, early.labels, early.time, state.clock)
    warn(
        f"Forecasts have fallen due, but the actuals do not match them, so nothing is "
        f"learnt from them. There is a forecast of {state.describe(lacking)}, and an "
        f"actual of {passed.describe(int(is_near.argmax()))}."
    )
    return True


def has_just_enough_outcomes(state: ArrivalsState, since: int) -> bool:
    """Tell whether the rows scored since that cutoff allow a check on the models."""
    history = state.started.history
    times = history.time[~np.isnan(history.y)]
    return bool(
        (times <= since).sum() < ROWS_TO_CHECK <= (times <= state.latest_cutoff).sum()
    )


def warn_of_results(
    state: ArrivalsState, combined: Combined, every_bounds: list[Bounds]
) -> None:
    """Warn of rows with no model awake, of wild values, and of loose caps."""
    rows, order, played, wild = combined
    warn_of_uncovered(int(np.isnan(rows.forecast).sum()))
    if played is None:
        return
    aside = played.set_aside[-len(order) :]
    if len(at := np.sort(order[aside.any(axis=1)])) or wild:
        outcomes = {
            pair
            for part in wild
            for pair in zip(part.series.tolist(), part.time.tolist())
        }
        codes = dict.fromkeys(
            [*np.unique(rows.series[at]), *(k for k, _ in sorted(outcomes))]
        )
        series = [state.series[k] for k in codes if state.series[k] != ()]
        first = f"row {at[0]}" if len(at) else state.describe(wild[0])
        warn_of_set_aside(
            [*aside.sum(axis=0).tolist(), len(outcomes)], state.models, series, first
        )

    found = (part.compiled.caps for part in played.model.parts)
    if (caps := next((caps for caps in found if caps is not None), None)) is not None:
        for bounds in every_bounds:
            if isinstance(bounds, Mapping) and (
                unknown := bounds.keys() - state.models
            ):
                warn(
                    f"bounds names {sorted(unknown)}, but the models are "
                    f"{state.models}."
                )
        awake = ~np.isnan(rows.F[order]) & ~aside
        warn_of_loose_caps(
            caps, awake[:, numbered(played.model.setup.names, state.models)]
        )
