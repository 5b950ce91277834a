"""Many series, each with its own row of a bank."""

from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import delayed

from .._engine.driver import drive
from .._engine.kernel import Cause
from .._engine.node import Setup
from .._engine.tasks import run_tasks
from .._input.rows import Rows
from .bank import Bank, Issued, Job, Recipe


class Panel(NamedTuple):
    own: Bank

    @classmethod
    def start(cls, recipe: Recipe) -> "Panel":
        return cls(Bank.start(recipe, n_series=0))

    @property
    def recipe(self) -> Recipe:
        return self.own.recipe

    @property
    def tuning(self) -> Any:
        return self.own.tuning

    @property
    def n_details(self) -> int:
        return self.own.n_details

    def is_sound(self, least: int, most: int) -> bool:
        """Whether a loaded panel has between so many series, and parts that fit."""
        return least <= len(self.own.values) <= most

    def adopt(self, setup: Setup) -> "Panel":
        return Panel(self.own.adopt(setup))

    def silenced(self, cause: Cause) -> "Panel":
        return Panel(self.own.silenced(cause))

    def learn(
        self, rows: Rows, first_round: int, job: Job, rounds: Any
    ) -> tuple["Panel", Issued]:
        own, n_series = self.own, max(int(rows.series.max()) + 1, len(self.own.values))
        n_shards = min(effective_n_jobs(job.n_jobs), n_series)
        if n_series > len(own.values):
            own.recipe.program.check_room(n_series, job.n_banks + (n_shards > 1))
        if n_shards > 1:
            own, issued = _in_shards(own, rows, first_round, job, rounds, n_shards)
        else:
            own, issued = own.learn(rows, first_round, job, rounds, n_series)
        return Panel(own), issued

    def predict(self, rows: Rows, job: Job) -> Issued:
        own = self.own
        if rows.series.max() >= len(own.values):  # unseen series have learnt nothing
            used, series = np.unique(rows.series, return_inverse=True)
            seen = used[used < len(own.values)]
            own = Bank(own.recipe, own.values[seen]).copy(len(used))
            rows = rows._replace(series=series)
        return own.predict(rows, job)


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
    tasks, shards = [], []
    for low, high in zip(edges, edges[1:]):
        at = np.flatnonzero((rows.series >= low) & (rows.series < high))
        if not len(at):
            continue
        part = rows._replace(series=rows.series - low, times=None).take(at)
        own_job = Job(int((at >= first_kept).sum()))
        own = Bank(bank.recipe, bank.values[low:high])
        tasks.append(
            delayed(Bank.learn)(own, part, first_round, own_job, rounds[at], high - low)
        )
        shards.append((slice(low, high), at))
    bank.recipe.program.prepare(drive)  # before the threads start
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

    bank = bank.copy(len(load))
    for (series, _), (learnt, _) in zip(shards, results):
        bank.values[series] = learnt.values
    return bank, Issued(
        forecast=gathered("forecast", 0),
        scale=gathered("scale", 0),
        details=gathered("details", 0 if bank.recipe.node.many_outputs else first_kept),
        weights=gathered("weights", first_kept),
        aside=gathered("aside", 0),
        idle=gathered("idle", 0),
        n_aside=sum(issued.n_aside for _, issued in results),
        n_uncovered=sum(issued.n_uncovered for _, issued in results),
    )
