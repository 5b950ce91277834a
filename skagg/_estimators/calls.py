"""The steps of an aggregator's calls: read the rows, then learn or forecast."""

from collections.abc import Hashable

import numpy as np

from .._engine.tasks import progress_bar
from .._input import numbers as read
from .._input.by_expert import awake_table
from .._input.caller import is_being_scored, warn
from .._input.mistakes import (
    warn_of_reordering,
)
from .._input.rows import Call, Rows
from .._input.tables import shape_of
from .._input.times import read_stamps, read_times
from .._input.types import Awake, Floats, Indexable, Ints
from .._models.base import Issued
from .._models.by_class import rows_by_class
from .._report.notices import (
    ROWS_TO_CHECK,
    warn_of_far_columns,
    warn_of_loose_caps,
    warn_of_set_aside,
    warn_of_uncovered,
)
from .._schedule.rounds import runner
from .._schedule.rounds.history import column
from .._schedule.rounds.reading import record_of
from .._schedule.rounds.state import RoundsState
from .._schedule.work import Job
from ..experts._regressors import Handling
from .settings import Settings, listed_names

UNMASKED = (
    "The model learnt with `awake`, but is scored without it. In cross-validation, "
    "enable scikit-learn's metadata routing and leave `scoring` unset; or put NaN in X "
    "where an expert sleeps."
)


def read_rows(
    state: RoundsState, settings: Settings, X: Indexable, awake: Awake | None
) -> Rows:
    """Read X's forecasts, or its features if there are regressors to make forecasts."""
    n, setup, context, mask = X.shape[0], state.setup, state.context, None
    if awake is not None:
        warn_of_reordering(X, awake=awake if len(shape_of(awake)) == 2 else None)
        mask = awake_table(awake, n, setup.names, listed_names(settings))
    given = context.read(context.columns_in(X)) if context.names else None
    y = np.empty(n)
    y.fill(np.nan)
    if state.regressors is not None:
        return Rows(np.empty((n, 0)), y, mask, given=given, X=X)
    F = read.forecast_table(context.experts_in(X))
    if settings.on_error == "sleep" and (bad := np.isinf(F)).any():
        for name in np.array(setup.names)[bad.any(axis=0)].tolist():
            warn(f"Expert {name!r} sleeps where its forecast is infinite.")
        F = np.where(bad, np.nan, F)
    return Rows(F, y, mask, given=given)


def with_outcomes(
    state: RoundsState, rows: Rows, call: Call
) -> tuple[RoundsState, Rows]:
    """Add the call's outcomes, weights and times. The state gets clocks for those."""
    n, times = len(rows.y), None
    y, weight = read.outcomes(call.y, n), read.row_weights(call.sample_weight, n)
    if n > 1:
        warn_of_reordering(
            call.X, y=call.y, time=call.time, sample_weight=call.sample_weight
        )
    if not state.classes:
        state.setup.loss._check_outcomes(y, state.setup.y_range)
    if call.time is not None:
        times, clock = read_times(call.time, n, state.clock)
        state.revisions.check_time(times.min(), clock)
        state.revisions.warn_of_mistakes(times, clock)
        state = state._replace(clock=clock)
    stamps, stamp_clock = read_stamps(call.X, state.stamp_clock)
    if stamps is not None:
        state = state._replace(stamp_clock=stamp_clock)
    if call.restart:
        _check_something_to_learn(y, weight)
    return state, rows._replace(y=y, weight=weight, times=times, stamps=stamps)


def _check_something_to_learn(y: Floats, weight: Floats | None) -> None:
    missing = np.isnan(y)
    if missing.all():
        raise ValueError("fit needs at least one outcome, but y is all NaN.")
    if weight is not None and not weight[~missing].any():
        raise ValueError("sample_weight is zero on every row that has an outcome.")


def job_for(state: RoundsState, settings: Settings) -> Job:
    keep = settings.history
    return Job(keep and keep * state.model.rows_per_sample, settings.n_jobs)


def run_experts(
    state: RoundsState, rows: Rows, handling: Handling, is_batch: bool
) -> tuple[RoundsState, Rows]:
    """Let any regressors forecast the rows as of their time, then learn from them."""
    if state.regressors is None:
        return state, rows
    if rows.weight is not None:
        state.regressors.warn_of_weights(starting=False)
    times = np.zeros(len(rows.y)) if is_batch else rows.times
    given = rows._replace(y=state.in_range(rows.y), times=times)
    regressors, made = state.regressors.learn(given, handling)
    return state._replace(regressors=regressors), made._replace(
        y=rows.y, times=rows.times
    )


def learn_forecasts(
    state: RoundsState,
    settings: Settings,
    rows: Rows,
    order: Ints | None,
    n_unforecast: int,
    is_batch: bool = False,
) -> tuple[RoundsState, Issued]:
    """Forecast each round and learn from it. `order` has the rows' places in the call.

    The results are in the call's order. `n_unforecast` rows are known to have no
    forecast.
    """
    if n_classes := len(state.classes):
        rows = rows_by_class(rows)
        if order is not None:
            order = (n_classes * order[:, None] + np.arange(n_classes)).ravel()
    if state.revisions.open and state.clock and rows.times is not None:
        state.revisions.warn_of_other_rows(rows, state.clock)

    job = job_for(state, settings)._replace(is_batch=is_batch)
    try:
        if settings.verbose:  # even an idle context manager slows one-row calls
            with progress_bar(True, len(rows.y), "Aggregating", "row") as progress:
                revisions, issued = state.revisions.learn(
                    rows, job._replace(progress=progress)
                )
        else:
            revisions, issued = state.revisions.learn(rows, job)
    except runner.InfiniteForecast:
        read.refuse_infinite(
            rows.F if order is None else rows.F[np.argsort(order)], state.setup.names
        )
        raise
    _warn_of_results(state, rows, issued, order, n_unforecast)
    for result in () if order is None else (issued.forecast, issued.quantiles):
        if result is not None:
            result[order] = result.copy()
    old, state = state, state._replace(revisions=revisions)
    is_checked = state.regressors is None and state.model.compiled.has_screen
    # A column that is left out has no weight, so most calls need not read the history.
    if is_checked and old.n_rounds < ROWS_TO_CHECK and not issued.weights[-1:].all():
        n_before, n_now = (len(each.history.errors()) for each in (old, state))
        if n_before < ROWS_TO_CHECK <= n_now:
            warn_of_far_columns(record_of(state))
    return state, issued


def predict(
    state: RoundsState,
    settings: Settings,
    rows: Rows,
    keep: int | None,
    serves: bool = False,
) -> tuple[Rows, Issued]:
    """Forecast from the present state. Also return the rows that the model got."""
    if state.regressors is not None:
        rows = state.regressors.predict(rows, Handling(settings.on_error))
    elif not state.classes:
        state.setup.loss._check_forecasts(rows.F, state.setup.names)
    if rows.awake is None and was_masked(state) and is_being_scored():
        warn(UNMASKED)
    if state.classes:
        rows = rows_by_class(rows)
    rows = state.revisions.live.as_next_round(rows)
    try:
        issued = runner.predict(state.model, rows, keep, serves)
    except runner.InfiniteForecast:
        read.refuse_infinite(rows.F, state.setup.names)
        raise
    if state.requests and state.regressors and state.regressors.are_untrained:
        return rows, _with_mean_outcome(state, issued)
    _warn_of_results(state, rows, issued, None, 0)
    return rows, issued


def _with_mean_outcome(state: RoundsState, issued: Issued) -> Issued:
    """Answer with the mean outcome so far, or with the classes' frequencies."""
    width = state.model.rows_per_sample
    y = column(state.history.compact().blocks, "y", np.nan)
    y = y[len(y) % width :].reshape(-1, width)
    # Half a case of each class is assumed, so that none is said to be impossible.
    total = np.nansum(y, axis=0) + 0.5 * (width > 1)
    mean = total / (total.sum() if width > 1 else max(np.isfinite(y).sum(), 1))
    forecast = np.resize(mean.clip(*state.setup.y_range), len(issued.forecast))
    return issued._replace(
        forecast=forecast, offset=forecast[len(forecast) - len(issued.weights) :]
    )


def was_masked(state: RoundsState) -> bool:
    """Tell whether the latest rows were learnt with an `awake` that masked some."""
    blocks = state.history.tail or state.history.blocks
    return bool(blocks) and blocks[-1].awake is not None and not blocks[-1].awake.all()


def _warn_of_results(
    state: RoundsState,
    rows: Rows,
    issued: Issued,
    order: Ints | None,
    n_unforecast: int,
) -> None:
    """Warn of rows with no one awake, of loose caps and of wild values."""
    model, aside = state.model, issued.set_aside
    caps = model.compiled.caps
    if not (issued.n_uncovered or issued.n_set_aside) and caps is None:
        return
    warn_of_uncovered(issued.n_uncovered // model.rows_per_sample - n_unforecast)
    if caps is not None:
        warn_of_loose_caps(caps, ~np.isnan(rows.awake_forecasts(aside)))
    if issued.n_set_aside and aside is not None and aside.any():
        at = np.flatnonzero(aside.any(axis=1))
        first = (at[0] if order is None else order[at].min()) // model.rows_per_sample
        series: list[Hashable] = []
        if rows.series is not None:
            series = [state.series[k] for k in np.unique(rows.series[at])]
        warn_of_set_aside(
            aside.sum(axis=0).tolist(), state.setup.names, series, f"row {first}"
        )
