"""Play a combiner's turns from its sealed state, as experts join."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._engine.kernel import Cause
from .._engine.node import Setup
from .bank import Job
from .forecasts import Forecasts
from .learner import Learner
from .stage import Timetable

#: Turns are played in groups of about this many rows, to bound the memory in use.
_GROUP = 200_000
#: A forecast whose outcome is this many sealed turns overdue is dropped.
PATIENCE = 30


class Sealed(NamedTuple):
    """What has been learnt before the turns that may still change."""

    learner: Learner
    waiting: Forecasts
    n_turns: int = 0


class Results(NamedTuple):
    """For the rows that were played. `weights` covers only the last of them."""

    forecast: np.ndarray
    weights: np.ndarray  # a column for each model
    bands: np.ndarray  # a column for each level
    asleep: np.ndarray  # by model: the forecasts that the guard kept out
    wild: list[Forecasts]  # the rows whose outcomes it kept out
    causes: np.ndarray  # of the offset, for the same rows as `weights`
    learner: Learner  # at the end


def roster(base: Setup, names: list[str], shares: dict[str, float]) -> Setup:
    """`base` for these experts. One with no share of its own gets the mean share."""
    usual = float(np.mean(list(shares.values()))) if shares else 1.0
    prior = np.array([shares.get(name, usual) for name in names])
    prior = prior if prior.any() else prior + 1
    ids, prior = tuple(names), prior / prior.sum()
    return replace(base, ids=ids, names=ids, prior=prior, changed=True)


def joiners(rows: Forecasts, models: tuple[str, ...]) -> dict[int, list[str]]:
    """By turn, the models that first forecast then.

    An expert joins at that turn, not when its column is first seen. So a backtest knows
    no more of the experts to come than the live loop did.
    """
    awake, found = ~np.isnan(rows.F), {}  # type: ignore[var-annotated]
    for j in sorted(np.flatnonzero(awake.any(axis=0)), key=models.__getitem__):
        found.setdefault(int(rows.turn[awake[:, j].argmax()]), []).append(models[j])
    return found


def play_turns(
    sealed: Sealed,
    rows: Forecasts,
    seal_at: int,
    models: tuple[str, ...],
    shares: dict[str, float],
    job: Job,
) -> tuple[Sealed, Results]:
    """Play rows sorted by turn, and return the state before turn `seal_at`."""
    learner, waiting, first = sealed
    n, end = rows.n_rows, int(rows.turn[-1]) + 1
    joining = {
        turn: new
        for turn, names in joiners(rows, models).items()
        if (new := [name for name in names if name not in learner.setup.names])
    }
    edges = sorted({first, end, seal_at, *joining, *rows.turn[::_GROUP].tolist()})
    n_kept = n if job.keep is None else min(job.keep, n)
    results = Results(
        np.empty(n),
        np.zeros((n_kept, len(models))),
        np.empty((n, len(learner.design.quantiles))),
        np.zeros((n, len(models)), bool),
        [],
        np.zeros((n_kept, len(Cause))),
        learner,
    )
    for turn, stop in zip(edges, edges[1:]):
        if turn in joining:
            names = [*learner.setup.names, *joining[turn]]
            learner = learner.adopt(roster(learner.setup, names, shares))
        low, high = np.searchsorted(rows.turn, [turn, stop]).tolist()
        timetable = Timetable(waiting, rows.take(slice(low, high)), stop)
        columns = [models.index(name) for name in learner.setup.names]
        kept = slice(max(low - n + n_kept, 0), max(high - n + n_kept, 0))
        learner, played = learner.play(
            timetable, columns, kept.stop - kept.start, job.n_jobs
        )
        waiting = timetable.waiting
        results.forecast[low:high] = played.forecast[timetable.n_old :]
        results.asleep[low:high, columns] = played.asleep[timetable.n_old :]
        if played.bands is not None:
            results.bands[low:high] = played.bands[timetable.n_old :]
        results.weights[kept, columns] = played.weights
        results.causes[kept] = played.causes
        results.wild.append(timetable.rows.take(played.wild_outcome))
        if stop <= seal_at:
            hopeful = ~np.isnan(waiting.y) | (waiting.due_turn + PATIENCE >= stop)
            if not hopeful.all():
                learner, waiting = learner.keeping(hopeful), waiting.take(hopeful)
            sealed = Sealed(learner, waiting, stop)
        if job.progress:
            job.progress(high - low)
    return sealed, results._replace(learner=learner)
