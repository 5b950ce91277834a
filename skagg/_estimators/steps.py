"""The steps of every aggregator's calls: start, read the rows, then learn or issue."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.node import Setup
from .._engine.tasks import progress_bar
from .._input import numbers as read
from .._input.awake import awake_table
from .._input.caller import is_being_scored, warn
from .._input.context import Context
from .._input.members import checked_members, members_of
from .._input.params import check, check_choice, check_count
from .._input.prior import read_prior
from .._input.rows import Rows
from .._input.stamps import read_stamps
from .._input.suspects import (
    warn_of_non_forecasts,
    warn_of_reordering,
    warn_of_several_horizons,
)
from .._input.tables import as_features, as_table, expert_names, labels_of, n_columns
from .._input.times import read_times
from .._report.aside import warn_of_aside, warn_of_loose_caps
from .._state.bank import InfiniteForecast, Issued, Job
from .._state.by_class import rows_per_sample, spread
from .._state.fitted import Fitted
from .._state.history import History
from .._state.ledger import Ledger
from .._state.stream import Stream
from ..experts._expert import Schedule
from ..experts._folds import check_folds, is_prefit
from ..experts._regressors import Handling, Regressors, check_regressor
from ..losses import _resolve
from .training import run_experts, with_params

#: Parameters that are read on every call. The others shape the state.
LIVE_PARAMETERS = ("on_error", "history", "n_jobs", "verbose")
_UNMASKED = (
    "The model learnt with `awake`, but is scored without it. In cross-validation, "
    "enable scikit-learn's metadata routing and leave `scoring` unset; or put NaN in X "
    "where an expert sleeps."
)


class Call(NamedTuple):
    """The arguments of a call that learns."""

    X: Any
    y: Any
    sample_weight: Any
    time: Any
    awake: Any
    restart: bool  # forget everything first, as `fit` does
    params: dict[str, Any] = {}  # for the experts and the splitter
    classes: Any = None


def check_live_parameters(options: Any) -> None:
    if options.on_error != "raise":
        check_choice("on_error", options.on_error, "raise", "sleep")
    if type(options.history) is not int or options.history < 0:
        check_count("history", options.history, 0, None)
    if options.n_jobs is not None:
        valid = hasattr(options.n_jobs, "__index__") and options.n_jobs != 0
        check("n_jobs", options.n_jobs, valid, "a non-zero integer", [None])
    if options.verbose is not False:
        valid = options.verbose in (True, False) or isinstance(options.verbose, int)
        check("verbose", options.verbose, valid, "True or False")


def check_parameters(options: Any) -> None:
    check_count("delay", options.delay, 0)
    check_choice("update", options.update, "round", "row")
    check_folds(options.cv)
    check_count("refit_every", options.refit_every, 1, None)
    check_count("refit_window", options.refit_window, 1, None)
    check_count("revisable", options.revisable, 0)


def table_for(options: Any, X: Any) -> Any:
    return as_table(X) if options.estimators is None else as_features(X)


def _listed(options: Any) -> list[str]:
    return [name for name, _ in members_of(options.estimators)]


def named_regressors(
    options: Any, check_one: Any = check_regressor
) -> list[tuple[str, Any]]:
    """Those to use; none if X's columns are the experts."""
    named = [] if options.estimators is None else checked_members(options, "estimators")
    for name, estimator in named:
        check_one(name, estimator)
    return named


def column_experts(X: Any, context: Context) -> list[str]:
    """The names of X's columns that are no context."""
    return [
        name for j, name in enumerate(expert_names(X)) if j not in context.positions
    ]


def setup_for(options: Any, names: list[str], loss: Any = None) -> Setup:
    check_parameters(options)
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"X has duplicate column names: {repeated}.")
    return Setup(
        ids=tuple(range(len(names))),
        names=tuple(names),
        prior=read_prior(options.prior, names, _listed(options)),
        loss=_resolve(loss or options.loss),
        delay=int(options.delay),
        y_range=read.y_range(getattr(options, "y_range", None)),
        checks_risks=True,
    )


def job_for(options: Any, model: Any) -> Job:
    keep = options.history
    return Job(keep and keep * rows_per_sample(model), options.n_jobs)


def new_ledger(options: Any, model: Any) -> Ledger:
    history = History(options.history, int(options.delay), follows_row=True)
    return Ledger(Stream(model, history), options.revisable)


def start(
    options: Any,
    X: Any,
    named: list[tuple[str, Any]],
    model: Any,
    context: Context,
    classes: tuple[Any, ...] = (),
) -> Fitted:
    """The state before any row, around a Bank or Panel that has learnt nothing."""
    recipe, regressors = model.recipe, None
    if named:
        schedule = Schedule(
            delay=recipe.setup.delay,
            revisable=options.revisable,
            refit_every=options.refit_every,
            refit_window=options.refit_window,
            refit_from=0,
            with_risk=recipe.node.reads_risk and not classes,
            classes=classes,
        )
        regressors = Regressors.start(named, schedule, is_prefit(options.cv))
    ledger, n_experts = new_ledger(options, model), len(recipe.setup.ids)
    return Fitted(
        ledger,
        regressors,
        labels_of(X),
        n_columns(X),
        n_experts,
        series=classes,
        context=context,
    )


def read_rows(
    fitted: Fitted,
    options: Any,
    X: Any,
    awake: Any,
    y: Any = None,
    weight: Any = None,
    times: Any = None,
) -> Rows:
    """X's forecasts, or its features if there are regressors to make them."""
    if awake is not None:
        warn_of_reordering(X, awake=awake if np.ndim(awake) == 2 else None)
        awake = awake_table(awake, X.shape[0], fitted.setup.names, _listed(options))
    context = fitted.context
    given = context.read(context.columns_in(X)) if context.names else None
    if fitted.regressors is not None:
        return Rows(None, y, awake, weight, times, given=given, X=X)
    F = read.forecast_table(context.experts_in(X))
    fitted.setup.loss._check_forecasts(F, fitted.setup.names)
    if options.on_error == "sleep" and (bad := np.isinf(F)).any():
        for name in np.array(fitted.setup.names)[bad.any(axis=0)].tolist():
            warn(f"Expert {name!r} sleeps where its forecast is infinite.")
        F = np.where(bad, np.nan, F)
    return Rows(F, y, awake, weight, times, given=given)


def read_call(fitted: Fitted, options: Any, X: Any, call: Call) -> tuple[Fitted, Rows]:
    """The rows with their outcomes, and the state with a clock for their times."""
    n, times = X.shape[0], None
    y, weight = read.outcomes(call.y, n), read.row_weights(call.sample_weight, n)
    if n > 1:
        warn_of_reordering(
            call.X, y=call.y, time=call.time, sample_weight=call.sample_weight
        )
    if not (classes := fitted.classes):
        in_range = y if options.y_range is None else fitted.in_range(y)
        fitted.setup.loss._check_outcomes(in_range)
    if call.time is not None:
        times, clock = read_times(call.time, n, fitted.clock)
        fitted.ledger.check_time(times.min(), clock)
        fitted.ledger.warn_of_slips(times, clock, len(classes) or 1)
        fitted = fitted._replace(clock=clock)
    rows = read_rows(fitted, options, X, call.awake, y, weight, times)
    stamps, stamp_clock = read_stamps(call.X, fitted.stamp_clock)
    if stamps is not None:
        fitted = fitted._replace(stamp_clock=stamp_clock)
        rows = rows._replace(stamps=stamps)
    if any((context := fitted.context).categorical):
        fitted = fitted._replace(context=context.noting(context.columns_in(X)))
    if call.restart:
        _check_something_to_learn(y, weight)
    if fitted.regressors is None and not fitted.n_rounds and not classes:
        read.warn_of_scales(rows.F, y)
    return fitted, rows


def learn(
    fitted: Fitted, options: Any, given: Rows, call: Call
) -> tuple[Fitted, Issued]:
    """Forecast each round and learn from it. The forecasts are in the given order."""
    if fitted.regressors is not None:
        given, handling = with_params(options, call, given)
    rows, order = given.in_time_order()
    n_unforecast, n_classes = 0, len(fitted.classes)
    if not fitted.n_rounds and not n_classes:
        warn_of_several_horizons(rows)
    if fitted.regressors is not None:
        fitted, rows, n_unforecast = run_experts(
            fitted, options, rows, order, call.restart, handling
        )
    elif not fitted.n_rounds and not n_classes:
        # In a panel's long frame the outcome is easily left among the columns.
        y = None if rows.series is None else rows.y
        warn_of_non_forecasts(fitted.setup.names, rows.F, y)
    if n_classes:
        rows = spread(rows)
        if order is not None:
            order = (n_classes * order[:, None] + np.arange(n_classes)).ravel()
    job = job_for(options, fitted.model)
    try:
        if options.verbose:  # even an idle context manager slows one-row calls
            with progress_bar(True, len(rows.y), "Aggregating", "row") as progress:
                ledger, issued = fitted.ledger.learn(
                    rows, job._replace(progress=progress)
                )
        else:
            ledger, issued = fitted.ledger.learn(rows, job)
    except InfiniteForecast:
        read.refuse_infinite(given.F, fitted.setup.names)
        raise
    _warn_of(fitted, rows, issued, order, n_unforecast)
    if order is not None:
        issued.forecast[order] = issued.forecast.copy()
        if ledger.live.has_levels:
            issued.details[order] = issued.details.copy()
    return fitted._replace(ledger=ledger), issued


def issue(fitted: Fitted, options: Any, rows: Rows, keep: int | None) -> Issued:
    """Forecast with the current state, and store nothing."""
    if fitted.regressors is not None:
        rows = fitted.regressors.predict(rows, Handling(options.on_error))
    if rows.awake is None and _was_masked(fitted) and is_being_scored():
        warn(_UNMASKED)
    if fitted.classes:
        rows = spread(rows)
    try:
        issued = fitted.model.predict(rows, Job(keep))
    except InfiniteForecast:
        read.refuse_infinite(rows.F, fitted.setup.names)
        raise
    _warn_of(fitted, rows, issued, None, 0)
    return issued._replace(rows=rows)


def check_scoring(fitted: Fitted, X: Any, y: Any, weight: Any, awake: Any) -> None:
    warn_of_reordering(X, y=y, sample_weight=weight)
    if awake is None and _was_masked(fitted) and not is_being_scored():
        warn(_UNMASKED)


def _was_masked(fitted: Fitted) -> bool:
    blocks = fitted.history.tail or fitted.history.blocks
    return bool(blocks) and blocks[-1].awake is not None and not blocks[-1].awake.all()


def _check_something_to_learn(y: np.ndarray, weight: np.ndarray | None) -> None:
    missing = np.isnan(y)
    if missing.all():
        raise ValueError("fit needs at least one outcome, but y is all NaN.")
    if weight is not None and not weight[~missing].any():
        raise ValueError("sample_weight is zero on every row that has an outcome.")


def _warn_of(
    fitted: Fitted, rows: Rows, issued: Issued, order: Any, n_expected: int
) -> None:
    caps = fitted.recipe.caps
    if not (issued.n_uncovered or issued.n_aside) and caps is None:
        return
    width = len(fitted.classes) or 1
    if (count := issued.n_uncovered // width - n_expected) > 0:
        warn(f"No expert is awake on {count} row(s); their forecast is NaN.")
    if caps is not None:
        warn_of_loose_caps(caps, ~np.isnan(rows.trusted(issued.aside)))
    if issued.n_aside and issued.aside is not None and issued.aside.any():
        at = np.flatnonzero(issued.aside.any(axis=1))
        first = at[0] if order is None else order[at].min()
        series = [] if rows.series is None else np.unique(rows.series[at]).tolist()
        labels = [fitted.series[k] for k in series]
        warn_of_aside(
            issued.aside.sum(axis=0).tolist(),
            fitted.setup.names,
            labels,
            f"row {first // width}",
        )
