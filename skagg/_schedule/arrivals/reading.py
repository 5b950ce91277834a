"""Give a combiner's rows to the reports, as a `Record`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._input.long import Batch
from ..._input.matching import numbered, positions
from ..._input.types import Bools, Floats
from ..._report.record import Names, Record, Shortfall
from ..work import Job
from .dating import due_by_step, horizons_in_hindsight
from .forecasts import Kept
from .history import as_kept
from .issuing import Combined
from .playback import play_rounds
from .state import ArrivalsState
from .steps import Windows


def record_of(state: ArrivalsState, names: Names) -> Record:
    """Return the record of the kept history."""
    progress = state.started
    rows = progress.history
    if (np.diff(rows.cutoff) < 0).any():  # some series lag behind
        rows = rows.take(np.argsort(rows.cutoff, kind="stable"))
    record = record_of_rows(state, rows, names)
    if not progress.n_dropped:
        return record
    n_held = len(np.unique(rows.cutoff))
    text = (
        f"the last {rows.n_rows:,} of {rows.n_rows + progress.n_dropped:,} rows, from "
        f"{n_held} of {progress.n_rounds} cutoffs"
    )
    return replace(record, shortfall=Shortfall(n_held - 1, text))


def record_of_call(
    state: ArrivalsState, combined: Combined, names: Names
) -> tuple[Record, dict[str, Floats]]:
    """Return the rows just combined, in frame order, and their offsets' causes."""
    rows, order, played, _ = combined
    if played is None or len(order) < rows.n_rows:
        raise ValueError(
            "Weights are known for rows of the latest cutoff, or of a later one."
        )
    at = np.argsort(order) - len(order)
    windows = Windows(rows.series, rows.cutoff, rows.time)
    ranks = windows.in_given_order(windows.rank)
    kept = as_kept(rows, ranks, played.weights[at], played.set_aside[at])
    causes = {cause.value: part[at] for cause, part in played.causes.items()}
    if played.moved is not None:
        causes = {"previous plan": played.moved[at], **causes}
    return record_of_rows(state, kept, names), causes


def known_record(old: ArrivalsState, new: ArrivalsState, names: Names) -> Record:
    """Return the old record, with no outcome that the new cutoff may not use."""
    progress, pending = old.started, new.started.pending
    unknown = pending.take(pending.arrival >= new.n_rounds)
    history = progress.history
    is_known = positions(history.identity, unknown.identity) < 0
    is_known &= history.cutoff < new.latest_cutoff
    return record_of(
        old._replace(progress=progress._replace(history=history.take(is_known))), names
    )


def recalled(state: ArrivalsState, batch: Batch) -> tuple[Floats, Bools]:
    """Look up what was issued for rows of earlier cutoffs. Also mark the other rows."""
    history, n = state.started.history, len(batch.F)
    if batch.cutoff is None or not history.n_rows:
        return np.full(n, np.nan), np.ones(n, bool)
    series = numbered(batch.keys.labels, state.series)[batch.keys.codes]
    found = positions((series, batch.keys.time, batch.cutoff), history.identity)
    F = np.c_[history.F, np.full(history.n_rows, np.nan)][
        :, numbered(batch.names, state.models)
    ]
    same = np.isclose(batch.F, F[found], 0, 0, equal_nan=True).all(axis=1)
    is_old = (found >= 0) & same & (batch.cutoff < state.started.cutoffs[-1])
    return np.where(is_old, history.forecast[found], np.nan), ~is_old


def latest_record(state: ArrivalsState, names: Names) -> Record:
    """Play the latest round again, so that its record does not depend on `history`."""
    progress = state.started
    rows = progress.open.take(progress.open.round == progress.n_rounds - 1)
    checkpoint, job = progress.checkpoint, Job(rows.n_rows)
    _, played = play_rounds(
        checkpoint, progress.open, checkpoint.n_rounds, state.models, state.prior, job
    )
    return record_of_rows(
        state, as_kept(rows, rows.horizon, played.weights, played.set_aside), names
    )


def record_of_rows(state: ArrivalsState, rows: Kept, names: Names) -> Record:
    model, n = state.started.checkpoint.learnt.model, rows.n_rows
    due = due_by_step(state, state.steps, rows.series, rows.time, sure_only=False)
    return Record(
        experts=state.models,
        loss=model.setup.loss,
        y_range=model.setup.y_range,
        is_screened=model.compiled.has_screen,
        names=names,
        series_labels=state.series,
        interval_levels=model.quantiles,
        rounds=rows.cutoff,
        round_labels=state.clock.labels(rows.cutoff).rename("cutoff"),
        known_from=np.maximum(due, np.maximum(rows.cutoff, rows.came_after) + 1),
        times=state.clock.labels(rows.time),
        horizon=horizons_in_hindsight(state, rows),
        series=rows.series,
        y=rows.y,
        sample_weight=np.ones(n),
        size=rows.size,
        F=rows.F,
        awake=1.0 * ~np.isnan(rows.F),
        expert_ends=rows.Q if rows.has_quantiles else None,
        forecast=rows.forecast,
        ends=rows.ends,
        weights=rows.weights,
        offset=rows.forecast - (rows.weights * np.nan_to_num(rows.F)).sum(axis=1),
        set_aside=np.column_stack([rows.set_aside, rows.outcome_aside]),
        context=state.context.frame(
            np.empty((n, 0)) if rows.context is None else rows.context
        ),
        tuned=pd.DataFrame(index=range(n)),
    )
