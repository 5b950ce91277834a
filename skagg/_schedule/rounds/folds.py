"""Learn rows whose order means nothing: all at once, and cross-validated by folds."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._input.rows import Rows
from ..._input.types import Ints
from ..._models.base import Issued, Model, start_plain
from ..._models.rule_state import CompiledRule, unbounded
from ...rules._stack import Stacking
from ..work import Job, Shard
from .runner import joined, learn, predict

#: More folds than this are merged, as each costs a fit of the weights.
_MAX_FOLDS = 10
#: The specialists of context columns learn from one round to the next, so they get the
#: rows shuffled into so many rounds.
_ROUNDS_FOR_CONTEXT = 200
#: The steady candidates' few shares are found on about so many rows at most.
_ROWS_FOR_SHARES = 5_000
#: No share is smaller, so that later rows can still show a candidate to be the best.
_LEAST_SHARE = 0.01


def _in_one_round(model: Model, rows: Rows) -> tuple[Rows, Ints]:
    """Return the rows as they are to be learnt, and the order that they are then in."""
    width = model.rows_per_sample
    n, order = len(rows.y) // width, np.arange(len(rows.y))
    if rows.given is None:
        return rows._replace(times=np.zeros(len(order), np.int64)), order
    order = order.reshape(n, width)[np.random.default_rng(0).permutation(n)].ravel()
    times = (np.arange(n) * min(n, _ROUNDS_FOR_CONTEXT) // n).repeat(width)
    return rows.take(order)._replace(times=times), order


def _with_shares(model: Model, shares: Sequence[float]) -> Model:
    """Return the model with other shares, which change nothing that it has learnt."""
    rule, setup = model.compiled.rule, replace(model.setup, shares=tuple(shares))
    compiled = CompiledRule(rule, setup, model.compiled.update)
    return replace(model, main=model.main._replace(compiled=compiled))


class AtOnce:
    """Teaches a blank model the given rows, or any part of them, all together."""

    def __init__(self, model: Model, rows: Rows, job: Job) -> None:
        is_shared = rows.series is None or model.main.by == "all"
        most = len(rows.y) if is_shared else np.bincount(np.asarray(rows.series)).max()
        self.setup, self.job = model.setup, Job(0, job.n_jobs)
        self.blank = model.with_setup(replace(self.setup, n_rows_at_once=int(most)))
        each = np.eye(len(self.setup.shares)).tolist()
        self.alone = [_with_shares(self.blank, shares).compiled for shares in each]

    def learn(self, rows: Rows) -> tuple[Model, Issued, Ints]:
        """Also return what was set aside, and the order that the rows went in."""
        model, (rows, order) = self.blank, _in_one_round(self.blank, rows)
        first = model.main
        if first.compiled.has_screen:  # it needs the records before the first row
            first = learn(model, rows, 0, self.job)[0].main
        model = replace(model, main=model.main.with_screen(first))
        learnt, issued = learn(model, rows, 0, self.job)
        learnt = replace(learnt, main=learnt.main.with_screen(first))
        if self.alone and rows.fold is not None:
            learnt = _with_shares(learnt, self._best_shares(model, rows))
        return learnt, issued, order

    def finished(self, model: Model) -> Model:
        """Give back the room for so many rows, so that the model stays small."""
        return model.with_setup(replace(self.setup, shares=model.setup.shares))

    def _best_shares(self, blank: Model, rows: Rows) -> list[float]:
        """Return the mix of the steady candidates that does best on the other folds.

        Only the first of them learns anything, so only it needs the folds.
        """
        rows = rows.take(slice(None, None, 1 + len(rows.y) // _ROWS_FOR_SHARES))
        alone = [Model(blank.main._replace(compiled=each)) for each in self.alone]
        F = np.column_stack([predict(each, rows, 0).forecast for each in alone])
        fold = np.asarray(rows.fold)
        for k in np.unique(fold) if np.ptp(fold) else ():
            learnt = learn(alone[0], rows.take(fold != k), 0, Job())[0]
            F[fold == k, 0] = predict(learnt, rows.take(fold == k), 0).forecast
        scored = Rows(F, rows.y, None, rows.weight, np.zeros(len(F)))
        mix = learn(self._mix, scored, 0, Job())[0]
        shares = predict(mix, Rows(np.zeros((1, len(alone))), rows.y[:1]), None).weights
        return shares[0].clip(_LEAST_SHARE).tolist()

    @cached_property
    def _mix(self) -> Model:
        over = unbounded(self.setup.over([str(k) for k in range(len(self.alone))]))
        return start_plain(Stacking(True, None), over, "round", ())


def learn_by_folds(
    model: Model, rows: Rows, folds: Ints, job: Job
) -> tuple[Model, Issued]:
    """Return the model after all rows, and each row's cross-fitted forecast."""
    folds, parts, results = folds % _MAX_FOLDS, [], []
    rows = rows._replace(fold=folds, steady=np.ones(len(folds), bool))
    at_once = AtOnce(model, rows, job)
    for fold in np.unique(folds):
        own, others = np.flatnonzero(folds == fold), np.flatnonzero(folds != fold)
        learnt = at_once.learn(rows.take(others))[0] if len(others) else model
        parts.append(Shard(slice(0), own))
        results.append(predict(learnt, rows.take(own), None))
        if job.progress:
            job.progress(len(own))
    issued = joined(parts, results)

    model, final, order = at_once.learn(rows)
    n, aside = len(rows.y), final.set_aside
    kept = slice(0 if job.keep is None else max(n - job.keep, 0), n)
    return at_once.finished(model), issued._replace(
        weights=issued.weights[kept].copy(),
        offset=issued.offset[kept].copy(),
        set_aside=None if aside is None else aside[np.argsort(order)],
        n_set_aside=final.n_set_aside,
    )
