"""Many series: a bank with a row each, which may lean on weights shared by all."""

from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import delayed

from .._engine.node import Setup
from .._engine.tasks import run_tasks
from .._input.rows import Rows
from .bank import Bank, Issued, Job, Recipe


class Panel(NamedTuple):
    own: Bank
    shared: Bank | None

    @property
    def recipe(self) -> Recipe:
        return self.own.recipe

    def is_sound(self, least: int, most: int) -> bool:
        """Whether a loaded panel has between so many series, and parts that fit."""
        own, shared = self.own, self.shared
        if shared is None:
            fits = not own.recipe.n_given
        else:
            fits = len(shared.values) == 1 and not shared.recipe.n_given
            fits &= shared.recipe.setup.ids == own.recipe.setup.ids
        return fits and least <= len(own.values) <= most

    def adopt(self, setup: Setup) -> "Panel":
        return Panel(self.own.adopt(setup), self.shared and self.shared.adopt(setup))

    def learn(
        self, rows: Rows, first_round: int, job: Job, rounds: Any
    ) -> tuple["Panel", Issued]:
        shared, common = self.shared, None
        if shared is not None:
            alone = job._replace(progress=None)
            shared, common = shared.learn(
                rows._replace(series=None), first_round, alone, rounds
            )
            rows = rows._replace(given=common.forecast[:, None])
        own, n_new = self.own, rows.series.max() + 1 - len(self.own.values)
        if n_new > 0:
            self.recipe.program.check_room(len(own.values) + n_new)
            fresh = Bank.start(own.recipe, n_new).values
            own = Bank(own.recipe, np.vstack([own.values, fresh]))
        if (n_shards := min(effective_n_jobs(job.n_jobs), len(own.values))) > 1:
            own, issued = _in_shards(own, rows, first_round, job, rounds, n_shards)
        else:
            own, issued = own.learn(rows, first_round, job, rounds)
        return Panel(own, shared), _combined(issued, common)

    def predict(self, rows: Rows, job: Job) -> Issued:
        own, common = self.own, None
        if self.shared is not None:
            common = self.shared.predict(rows._replace(series=None), job)
            rows = rows._replace(given=common.forecast[:, None])
        if rows.series.max() >= len(own.values):  # unseen series have learnt nothing
            used, series = np.unique(rows.series, return_inverse=True)
            seen = used[used < len(own.values)]
            fresh = Bank.start(own.recipe, len(used) - len(seen)).values
            own = Bank(own.recipe, np.vstack([own.values[seen], fresh]))
            rows = rows._replace(series=series)
        return _combined(own.predict(rows, job), common)


def _combined(own: Issued, shared: Issued | None) -> Issued:
    """Spell the share of the shared forecast out as weights on the experts."""
    if shared is None:
        return own
    lean = np.nan_to_num(own.details[:, 1:2])
    own.weights[...] += lean * shared.weights
    own.details[:, :1] += lean * shared.details[:, :1]
    if own.aside is not None and shared.aside is not None:
        own.aside[...] |= shared.aside
    flagged = [
        issued.first_aside for issued in (own, shared) if issued.first_aside >= 0
    ]
    return own._replace(first_aside=min(flagged, default=-1))


def _in_shards(
    bank: Bank, rows: Rows, first_round: int, job: Job, rounds: Any, n_shards: int
) -> tuple[Bank, Issued]:
    """Learn ranges of series as separate tasks, which can safely be run twice."""
    n = len(rows.y)
    first_kept = 0 if job.keep is None else max(n - job.keep, 0)
    rounds = np.arange(n) if rounds is None else rounds
    load = np.cumsum(np.bincount(rows.series, minlength=len(bank.values)))
    cuts = np.searchsorted(load, n * np.arange(1, n_shards) / n_shards) + 1
    edges = np.unique([0, *cuts, len(load)])
    values, tasks, shards = np.empty_like(bank.values), [], []
    for low, high in zip(edges, edges[1:]):
        at = np.flatnonzero((rows.series >= low) & (rows.series < high))
        if not len(at):
            values[low:high] = bank.values[low:high]
            continue
        part = rows._replace(series=rows.series - low, times=None).take(at)
        own_job = Job(int((at >= first_kept).sum()))
        own = Bank(bank.recipe, bank.values[low:high])
        tasks.append(delayed(Bank.learn)(own, part, first_round, own_job, rounds[at]))
        shards.append((slice(low, high), at))
    bank.recipe.program.table  # noqa: B018  (compile before the threads start)
    sizes = [len(at) for _, at in shards]
    results = run_tasks(tasks, job.n_jobs, job.progress, sizes, prefer="threads")

    def gathered(field: str, first: int) -> Any:
        parts = [getattr(issued, field) for _, issued in results]
        if parts[0] is None:
            return None
        whole = np.empty((n - first, *parts[0].shape[1:]), parts[0].dtype)
        for (_, at), part in zip(shards, parts):
            whole[at[at >= first] - first] = part
        return whole

    flagged = []
    for (series, at), (learnt, issued) in zip(shards, results):
        values[series] = learnt.values
        flagged += [at[issued.first_aside]] * (issued.first_aside >= 0)
    return Bank(bank.recipe, values), Issued(
        gathered("forecast", 0),
        gathered("scale", 0),
        gathered("details", first_kept),
        gathered("weights", first_kept),
        gathered("aside", first_kept),
        min(flagged, default=-1),
        sum(issued.n_uncovered for _, issued in results),
    )
