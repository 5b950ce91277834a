"""Learn rows whose order means nothing, and forecast each from the other folds."""

from dataclasses import replace

import numpy as np

from ..._input.rows import Rows
from ..._input.types import Ints
from ..._models.base import Issued, Model
from ..work import Job, Shard
from . import runner

#: More folds than this are merged, as each costs a fit of the weights.
_MAX_FOLDS = 10
#: The specialists of context columns learn from one round to the next, so they get the
#: rows shuffled into so many rounds.
_ROUNDS_FOR_CONTEXT = 200


def learn_at_once(model: Model, rows: Rows, job: Job) -> tuple[Model, Issued, Ints]:
    """Teach a blank model all the rows together. Also return the order they went in."""
    width, setup = model.rows_per_sample, model.setup
    n, order = len(rows.y) // width, np.arange(len(rows.y))
    times = np.zeros(len(order), np.int64)
    if rows.given is not None:
        order = order.reshape(n, width)[np.random.default_rng(0).permutation(n)].ravel()
        rows, times = (
            rows.take(order),
            (np.arange(n) * min(n, _ROUNDS_FOR_CONTEXT) // n).repeat(width),
        )
    is_shared = rows.series is None or model.parts[model.main].by == "all"
    most = len(order) if is_shared else int(np.bincount(np.asarray(rows.series)).max())
    model = model.with_setup(replace(setup, n_rows_at_once=most))
    model, issued = runner.learn(
        model, rows._replace(times=times), 0, Job(0, job.n_jobs)
    )
    # The room for so many rows is given back, so that the model stays small.
    return model.with_setup(setup), issued, order


def learn_by_folds(
    model: Model, rows: Rows, folds: Ints, job: Job
) -> tuple[Model, Issued]:
    """Return the model after all rows, and each row's cross-fitted forecast."""
    folds, parts, results = folds % _MAX_FOLDS, [], []
    for fold in np.unique(folds):
        own, others = np.flatnonzero(folds == fold), np.flatnonzero(folds != fold)
        learnt = (
            learn_at_once(model, rows.take(others), job)[0] if len(others) else model
        )
        parts.append(Shard(slice(0), own))
        results.append(runner.predict(learnt, rows.take(own), None))
        if job.progress:
            job.progress(len(own))
    issued = runner.joined(parts, results)

    model, final, order = learn_at_once(model, rows, job)
    n = len(rows.y)
    kept = slice(0 if job.keep is None else max(n - job.keep, 0), n)
    return model, issued._replace(
        weights=issued.weights[kept].copy(),
        offset=issued.offset[kept].copy(),
        set_aside=None
        if final.set_aside is None
        else final.set_aside[np.argsort(order)],
        n_set_aside=final.n_set_aside,
    )
