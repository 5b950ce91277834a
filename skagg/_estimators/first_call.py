"""An aggregator's first rows, which settle its folds, its rule and its experts."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._input import numbers as read
from .._input.mistakes import warn_of_non_forecasts, warn_of_several_horizons
from .._input.rows import Call, Rows
from .._input.types import Ints
from .._models.base import Issued, Model
from .._models.by_class import rows_by_class
from .._schedule.rounds.runner import learn_at_once
from .._schedule.rounds.state import RoundsState
from .._schedule.work import Job
from ..experts import _folds
from ..experts._folds import Fold
from ..experts._regressors import Handling
from ..rules._shared.base import Rule, simplified
from ..rules._stack import Stack
from . import calls
from .settings import Settings
from .training import splitter_params


def learn_first(
    state: RoundsState,
    settings: Settings,
    rows: Rows,
    order: Ints | None,
    call: Call,
    handling: Handling,
    model_for: Callable[[Rule], Model],
) -> tuple[RoundsState, Issued]:
    """Learn rows in time order into a blank state. `model_for` makes a blank model."""
    if not state.classes:
        _warn_of_mistakes(state, rows)
    regressors, rule = state.regressors, simplified(settings.rule)
    trains = (
        regressors is not None
        and not _folds.is_prefit(settings.cv)
        and regressors.needs_folds(call.restart)
    )
    folds, unordered = _choose_folds(
        state, settings, rows, order, call, handling, trains
    )
    if unordered and rule._for_unordered() is not rule:
        state = state.with_model(model_for(rule._for_unordered()))
    refit_round = int(rows.rounds()[-1]) + 1 if trains else 0
    drifts = call.time is not None or bool(state.classes) or _folds.drifts(rows.y)
    state = state.after_folds(refit_round, unordered, drifts)
    fold = _folds.fold_of_rows(folds, len(rows.y))
    if folds and state.is_unordered:
        rows = rows._replace(fold=fold)

    if regressors is None or not trains:
        state, rows = calls.run_experts(state, rows, handling)
        learnt, issued = calls.learn_forecasts(state, settings, rows, order)
        return _pruned(state, learnt, settings, rows, model_for), issued

    if rows.weight is not None:
        regressors.warn_of_weights(starting=True)
    training = rows._replace(y=state.in_range(rows.y), fold=None)
    training = regressors.forecast_folds(training, folds, handling)
    rows = rows._replace(F=training.F, risk=training.risk, X=None, params=None)
    learnt, issued = calls.learn_forecasts(
        state, settings, rows, order, int((fold < 0).sum())
    )
    learnt = _pruned(state, learnt, settings, rows, model_for)
    training = training.with_experts(state.setup.names, learnt.setup.names)
    regressors = regressors.only(learnt.setup.names).fitted_on(training, handling)
    return learnt._replace(regressors=regressors), issued


def _warn_of_mistakes(state: RoundsState, rows: Rows) -> None:
    """Look for the usual mistakes in setting a model up."""
    warn_of_several_horizons(rows)
    if state.regressors is None:
        read.warn_of_scales(rows.F, rows.y)
        # In a panel's long frame the outcome is easily left among the columns.
        warn_of_non_forecasts(
            state.setup.names, rows.F, None if rows.series is None else rows.y
        )


def _choose_folds(
    state: RoundsState,
    settings: Settings,
    rows: Rows,
    order: Ints | None,
    call: Call,
    handling: Handling,
    trains: bool,
) -> tuple[list[Fold], bool]:
    """Return the folds, and whether they say that the rows' order means nothing.

    Where no expert is trained, folds serve only to judge weights that ignore order.
    """
    cv, rule = settings.cv, simplified(settings.rule)
    may_stack = rule._for_unordered() is not rule or state.model.compiled.ignores_order
    if not trains and not may_stack:
        return [], False
    if state.classes:  # a stratified splitter takes unlabelled rows for one more class
        rows = rows._replace(y=np.nan_to_num(rows.y, nan=-1))
    if call.time is None and _folds.follows_order(cv) and (trains or call.restart):
        if state.classes and _folds.are_in_blocks(rows.y):
            return _folds.shuffled_folds(cv, rows.y), True
        if not state.classes and (trains or not state.model.compiled.ignores_order):
            _folds.warn_if_sorted(cv, rows.y)

    params = splitter_params(settings, handling.params, rows)
    if trains:
        folds = _folds.make_folds(cv, rows, order, state.setup.delay, params)
        return folds, _folds.train_on_later_rows(folds)
    if call.restart and not _folds.follows_order(cv):
        with suppress(ValueError):  # there are too few rows for the splitter
            folds = _folds.make_folds(cv, rows._replace(X=rows.F), order, 0, params)
            return folds, _folds.train_on_later_rows(folds)
    return [], _folds.is_known_to_ignore_order(cv)


def _pruned(
    blank: RoundsState,
    learnt: RoundsState,
    settings: Settings,
    rows: Rows,
    model_for: Callable[[Rule], Model],
) -> RoundsState:
    """Keep the heaviest `max_experts`, and learn the rows again with those alone.

    The choice has seen every outcome, so the history stays that of all the experts.
    """
    names, most = blank.experts, settings.max_experts
    if most is None or len(names) <= most or np.isnan(rows.y).all():
        return learnt
    bounds = simplified(settings.rule)._bounds()
    stack = model_for(Stack(convex=True, bounds=bounds[0] if bounds else None))
    stack = learn_at_once(stack, rows_by_class(rows) if blank.classes else rows, Job())[
        0
    ]
    weights = (
        blank.with_model(stack).next_weights().reshape(-1, len(names)).mean(axis=0)
    )
    # An expert who never forecast has taken the others' mean, and so some weight.
    weights[np.isnan(rows.F.reshape(-1, len(names))).all(axis=0)] = 0
    state = blank
    for rank, j in enumerate(np.argsort(-weights, kind="stable")):
        if rank >= most or not weights[j]:
            state = state.without_expert(names[j])
    rows = rows.with_experts(blank.setup.names, state.setup.names)
    rows = rows_by_class(rows) if state.classes else rows
    revisions, _ = state.revisions.learn(rows, calls.job_for(state, settings))
    return state._replace(revisions=revisions.with_history_of(learnt.revisions))
