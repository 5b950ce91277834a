"""Play a combiner's turns from its sealed state, as experts join."""

from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from .._engine.kernel import Cause
from .._engine.node import Setup
from .bank import Job
from .forecasts import Forecasts
from .learner import Learner, Run
from .relay import Relay
from .timetable import Part, Timetable

#: Rows are played about this many at a time, so that their arrays stay in the cache.
_PART = 30_000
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
    learner: Learner  # at the end, with no rows waiting
    origins: Any = None  # by row that waits in the sealed state: its place here, or -1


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
    found: dict[int, list[str]] = {}
    for name in sorted(models):
        column = rows.F[:, models.index(name)]
        first = 0 if not np.isnan(column[0]) else np.isnan(column).argmin()
        if not np.isnan(column[first]):
            found.setdefault(int(rows.turn[first]), []).append(name)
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
    relay = Relay(learner, job.n_jobs)
    # Small turns go together. A large one stands alone, so that it can be cut up.
    marks = rows.turn[::_PART]
    large = marks[1:][marks[1:] == marks[:-1]]
    edges = sorted(
        {first, end, seal_at, *joining, *marks.tolist(), *(large + 1).tolist()}
    )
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

    def kept_of(at: slice) -> slice:
        return slice(max(at.start - n + n_kept, 0), max(at.stop - n + n_kept, 0))

    def play(run: Run, plan: Learner, part: Part, at: slice, place: int) -> None:
        columns, kept = [models.index(name) for name in plan.setup.names], kept_of(at)
        played = plan.play(run, part.rows, columns, kept.stop - kept.start)
        results.forecast[at] = played.forecast[part.n_old :]
        results.asleep[at, columns] = played.asleep[part.n_old :]
        if played.bands is not None:
            results.bands[at] = played.bands[part.n_old :]
        results.weights[kept, columns] = played.weights
        results.causes[kept] = played.causes
        wild[place] = part.rows.take(played.wild_outcome)
        if job.progress:
            job.progress(at.stop - at.start)

    origins = sealed_origins = np.full(waiting.n_rows, -1)
    wild: dict[int, Forecasts] = {}
    sealed_learner, places = relay.learner(), count()
    with relay.running():
        for turn, stop in zip(edges, edges[1:]):
            if turn in joining:
                names = [*learner.setup.names, *joining[turn]]
                learner = relay.learner()().adopt(roster(learner.setup, names, shares))
                relay.hand_over(learner)
            low, high = np.searchsorted(rows.turn, [turn, stop]).tolist()
            overdue = stop - PATIENCE if stop <= seal_at else 0 if stop < end else None
            timetable = Timetable(waiting, rows.take(slice(low, high)), stop, overdue)
            for part in timetable.parts(_PART):
                at = slice(low + part.new.start, low + part.new.stop)
                task = partial(play, plan=learner, part=part, at=at, place=next(places))
                relay.start(part, kept_of(at).stop - kept_of(at).start, task)
            waiting = timetable.waiting()
            origins = np.append(origins[timetable.staying], low + timetable.new_waiting)
            if stop <= seal_at:
                sealed_origins = origins
                sealed, sealed_learner = Sealed(learner, waiting, stop), relay.learner()
    results.wild.extend(wild[key] for key in sorted(wild))
    results = results._replace(learner=relay.learner()(), origins=sealed_origins)
    return sealed._replace(learner=sealed_learner()), results
