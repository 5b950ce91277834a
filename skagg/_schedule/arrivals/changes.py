"""Change a combiner's past: forget its last cutoffs, or rename or backfill a model."""

from dataclasses import replace

import numpy as np

from ..._input.long import Batch
from ..._input.matching import numbered, positions
from ..._input.times import read_times
from ..._input.types import Times
from .dating import dated
from .forecasts import Pending
from .history import SCORED_CUTOFFS
from .state import ArrivalsState
from .steps import BEFORE_ALL


def before(state: ArrivalsState, time: Times) -> ArrivalsState:
    """Take back the open rounds from this cutoff on."""
    progress, label = state.started, state.clock.label
    cutoff = read_times(time, 1, state.clock, "cutoff")[0][0]
    if cutoff not in (allowed := progress.cutoffs[1:]):
        raise ValueError(
            f"The cutoff {label(cutoff)} cannot be forgotten. With revisable="
            f"{state.revisable}, these can: {[label(each) for each in allowed]}."
        )
    progress = progress._replace(cutoffs=progress.cutoffs[progress.cutoffs < cutoff])
    state, end = state._replace(progress=progress), progress.n_rounds

    def as_if_observed_now(rows: Pending) -> Pending:
        known_round = np.minimum(rows.known_round, state.first_revisable)
        return replace(rows, known_round=known_round)

    gone, history = progress.open.take(progress.open.round >= end), progress.history
    history = history.take(positions(history.identity, gone.identity) < 0)
    history = history.known_after(state.latest_cutoff)
    unlearnt = progress.pending.take(progress.pending.arrival >= end)
    is_learnt = positions(history.identity, unlearnt.identity) < 0
    progress = progress.with_rows(
        as_if_observed_now(progress.checkpoint.pending),
        as_if_observed_now(progress.open.take(progress.open.round < end)),
        replace(history, outcome_aside=history.outcome_aside & is_learnt),
    )
    return _without_unused_names(dated(state._replace(progress=progress), 0)[0])


def _without_unused_names(state: ArrivalsState) -> ArrivalsState:
    """Drop the newest series and models, as far as no row is left of them."""
    progress = state.started
    n_series = 1 + np.flatnonzero(state.steps.last_cutoff > BEFORE_ALL).max()
    is_used = np.isin(state.models, progress.checkpoint.learnt.model.setup.names)
    for rows in progress.open, progress.history:
        is_used |= ~np.isnan(rows.F).all(axis=0)
    state = state.with_models(state.models[: 1 + np.flatnonzero(is_used).max()])
    return state._replace(
        series=state.series[:n_series], steps=state.steps.resized(n_series)
    )


def with_past(state: ArrivalsState, past: Batch) -> ArrivalsState:
    """Write one model's backtest into the history, which has a column for it."""
    history, column = state.started.history, state.models.index(past.names[0])
    series = numbered(past.keys.labels, state.series)[past.keys.codes]
    assert past.cutoff is not None
    found = positions(history.identity, (series, past.keys.time, past.cutoff))
    if not (is_found := found >= 0).any():
        raise ValueError(
            f"past shares no row with issued_. It has {past.keys.describe(0)} from the "
            f"cutoff {state.clock.label(past.cutoff[0])}, and issued_ has "
            f"{state.describe(history)} from {state.clock.label(history.cutoff[0])}."
        )
    for name, given in ("F", past.F), ("Q", past.Q):
        if given is not None and given.size:
            history = history.with_quantiles() if name == "Q" else history
            table = getattr(history, name).copy()
            table[is_found, ..., column] = given[found[is_found], ..., 0]
            history = replace(history, **{name: table})
    return state._replace(progress=state.started._replace(history=history))


def can_be_relearnt(state: ArrivalsState) -> bool:
    """Tell whether the history holds enough to stand in for what was learnt."""
    history, waiting = state.started.history, state.started.pending
    if not state.started.n_dropped:
        return True
    learnt = history.cutoff[
        ~np.isnan(history.y) & (history.time <= state.latest_cutoff)
    ]
    is_expected = (waiting.due_round >= state.n_rounds - 1) | ~np.isnan(waiting.y)
    has_all = (
        positions(waiting.take(is_expected).identity, history.identity) >= 0
    ).all()
    return bool(has_all) and len(np.unique(learnt)) >= SCORED_CUTOFFS


def with_history_of(state: ArrivalsState, other: ArrivalsState) -> ArrivalsState:
    """Give a state that has learnt the other's history what was really issued."""
    history, columns = other.started.history, numbered(state.models, other.models)
    tables = {
        name: table[..., columns] if table.shape[-1] else table
        for name in ("F", "Q", "weights", "set_aside")
        if (table := getattr(history, name)) is not None
    }
    series = numbered(other.series, state.series)[history.series]
    history, progress = replace(history, series=series, **tables), state.started

    def as_issued(rows: Pending) -> Pending:
        at = positions(rows.identity, history.identity)
        ends = None if history.ends is None else history.ends[at]
        return replace(rows, forecast=history.forecast[at], ends=ends)

    waiting, still_open = map(as_issued, (progress.checkpoint.pending, progress.open))
    progress = progress.with_rows(waiting, still_open, history)
    progress = progress._replace(n_dropped=other.started.n_dropped)
    return state._replace(progress=progress, retired=other.retired)
