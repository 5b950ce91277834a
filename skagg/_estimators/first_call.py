"""An aggregator's first rows, which settle its folds, its rule and its experts."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from .._input import numbers as read
from .._input.mistakes import warn_of_non_forecasts, warn_of_several_horizons
from .._input.rows import Call, Rows
from .._input.types import Floats, Ints
from .._models.base import Issued, Model
from .._models.by_class import rows_by_class
from .._report.groups import ratio
from .._schedule.rounds.folds import AtOnce
from .._schedule.rounds.state import RoundsState
from .._schedule.work import Job
from ..experts import _folds
from ..experts._calls import is_pairwise
from ..experts._folds import Fold
from ..experts._regressors import Handling
from ..losses import Pinball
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
    """Learn rows into a blank state. `model_for` makes a blank model."""
    if not state.classes:
        _warn_of_mistakes(state, rows, call)
    regressors, rule = state.regressors, simplified(settings.rule)
    is_fixed = regressors is None or _folds.is_prefit(settings.cv)
    trains = (
        regressors is not None and not is_fixed and regressors.needs_folds(call.restart)
    )
    # Experts that are still to be trained have no forecasts to fit weights to.
    is_batch = not (call.in_order or trains or is_fixed or call.restart)
    has_no_order = not (call.in_order or is_batch) and len(rows.y) > 1
    # Stacking cannot keep a cap through context, as the default in order can.
    has_no_order &= not (rule._bounds() and state.context.names)
    folds, unordered = _choose_folds(
        state, settings, rows, order, call, handling, trains, has_no_order
    )
    if unordered:
        # With no splitter to say otherwise, later rows may well come in order.
        goes_on = not (_folds.is_splitter(settings.cv) or state.classes)
        state = state.without_order(model_for(rule._for_unordered(goes_on)))
    fold = _folds.fold_of_rows(folds, len(rows.y))
    if folds and state.is_unordered:
        rows = rows._replace(fold=fold)
    if trains or rows.fold is not None:
        setup = replace(state.setup, refit_round=int(rows.rounds()[-1]) + 1)
        state = state.with_model(state.model.with_setup(setup))

    if regressors is None or not trains:
        state, rows = calls.run_experts(state, rows, handling, is_batch)
        learnt, issued = calls.learn_forecasts(
            state, settings, rows, order, len(rows.y) * is_batch, is_batch
        )
        return _pruned(state, learnt, settings, rows, model_for), issued

    if order is not None and any(is_pairwise(e.estimator) for e in regressors.experts):
        raise ValueError("A precomputed kernel needs its rows sorted by time.")
    if rows.weight is not None:
        regressors.warn_of_weights(starting=True)
    training = rows._replace(y=state.in_range(rows.y), fold=None)
    regressors, training = regressors.cross_validated(
        training, folds, handling, partial(_mean_losses, state)
    )
    state = _only(state, regressors.names)
    training = training.with_experts(regressors.names, state.setup.names)
    rows = rows._replace(
        F=training.F, risk=training.risk, awake=training.awake, X=None, params=None
    )
    learnt, issued = calls.learn_forecasts(
        state, settings, rows, order, int((fold < 0).sum())
    )
    learnt = _pruned(state, learnt, settings, rows, model_for)
    training = training.with_experts(state.setup.names, learnt.setup.names)
    regressors = regressors.only(learnt.setup.names).fitted_on(training, handling)
    learnt = _only(learnt, regressors.names)
    return learnt._replace(regressors=regressors.only(learnt.setup.names)), issued


def _mean_losses(state: RoundsState, rows: Rows) -> Floats:
    """Return each column's mean loss on the rows where it and the outcome are known."""
    loss, F, y = state.setup.loss, rows.F, rows.y[:, None]
    if state.classes:
        is_true = (y == np.arange(len(state.classes)))[..., None]
        losses = loss(is_true, F) if loss._is_squared else is_true * loss(1.0, F)
        losses = np.where(np.isnan(y), np.nan, losses.sum(axis=1))
    elif levels := state.model.quantiles:
        each = zip(levels, np.split(F, len(levels), axis=1))
        losses = np.hstack([Pinball(level)(y, part) for level, part in each])
    else:
        losses = loss(*np.broadcast_arrays(y, F))
    weight = ~np.isnan(losses) * (1.0 if rows.weight is None else rows.weight[:, None])
    return ratio(np.nansum(weight * losses, axis=0), weight.sum(axis=0))


def _only(state: RoundsState, columns: tuple[str, ...]) -> RoundsState:
    """Retire the experts that have lost one of their columns, as it failed to fit."""
    failed = {name for name in state.setup.names if name not in columns}
    for name in state.experts:
        if failed & {name, *(f"{name}@{q!r}" for q in state.model.quantiles)}:
            state = state.without_expert(name)
    return state


def _warn_of_mistakes(state: RoundsState, rows: Rows, call: Call) -> None:
    """Look for the usual mistakes in setting a model up."""
    if call.in_order:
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
    has_no_order: bool,
) -> tuple[list[Fold], bool]:
    """Return the folds, and whether the rows' order means nothing.

    Where no expert is trained, folds serve only to score weights that ignore order.
    """
    cv, rule = settings.cv, simplified(settings.rule)
    may_stack = (
        rule._for_unordered(False) is not rule or state.model.compiled.ignores_order
    )
    if not trains and not may_stack:
        return [], _folds.is_known_to_ignore_order(cv)
    if state.classes:  # a stratified splitter takes unlabelled rows for one more class
        rows = rows._replace(y=np.nan_to_num(rows.y, nan=-1))
    params = splitter_params(settings, handling.params, rows)
    _folds.check_splitter(cv, rows, params)
    if not _folds.is_splitter(cv) and has_no_order:
        return _folds.plain_folds(cv, rows.y, bool(state.classes), trains), True
    if trains:
        folds = _folds.make_folds(cv, rows, order, state.setup.delay, params)
        return folds, _folds.train_on_later_rows(folds)
    if _folds.is_splitter(cv) and (call.restart or has_no_order):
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
    samples = rows_by_class(rows) if blank.classes else rows
    stack = AtOnce(stack, samples, Job()).learn(samples)[0]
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
