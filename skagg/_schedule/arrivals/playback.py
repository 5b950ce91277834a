"""Play a combiner's open rounds from its checkpoint, letting models join on the way."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._engine.kernel import Cause
from ..._engine.node import Setup
from ..._input.rows import Rows
from ..._input.types import Bools, Floats, Ints
from ..._models.base import Model, Run
from ..work import Job
from .events import Chunk, Span
from .forecasts import Pending
from .steps import Steps
from .threads import ChunkThreads, Learnt

#: Rows are played about this many at a time, so that their arrays stay in the cache.
_CHUNK_ROWS = 30_000

#: No forecast is dropped while at most this many wait for their outcomes.
_MOST_WAITING = 20_000
#: Beyond that, one is dropped once its outcome is overdue by this many closed rounds.
PATIENCE = 30


class Checkpoint(NamedTuple):
    """What has been learnt in the rounds that can no longer change."""

    learnt: Learnt
    pending: Pending  # the forecasts of those rounds that still wait for an outcome
    n_rounds: int = 0
    steps: Steps = Steps.blank()  # what those rounds showed of each series' step


class Played:
    """What was issued for each row that was played. Threads fill it in.

    The columns are all the models that have been seen. `weights` and `causes` cover
    only the last rows.
    """

    model: Model  # after the last round
    #: For each pending row of the new checkpoint, its place among these rows. It is
    #: negative for a row that was pending before them.
    origins: Ints
    moved: Floats | None = None  # by `stability`, for the new rows

    def __init__(self, rows: Pending, n_levels: int, keep: int | None) -> None:
        n, n_models = rows.F.shape
        n_kept = n if keep is None else min(keep, n)
        self.forecast, self.ends = np.empty(n), np.empty((n, n_levels))
        self.least = np.empty(n)  # 0 where a floor is inferred
        self.set_aside: Bools = np.zeros((n, n_models), bool)
        self.weights: Floats = np.zeros((n_kept, n_models))
        self.causes: dict[Cause, Floats] = {cause: np.zeros(n_kept) for cause in Cause}
        #: For each chunk, the forecasts whose outcomes the guard kept out.
        self.invalid_outcomes: list[list[Pending]] = []

    def kept(self, at: slice) -> slice:
        """Return the part of `weights` that belongs to these rows."""
        first = len(self.forecast) - len(self.weights)
        return slice(max(at.start - first, 0), max(at.stop - first, 0))

    def compute(
        self,
        model: Model,
        columns: list[int],
        chunk: Chunk,
        at: slice,
        invalid: list[Pending],
        job: Job,
        run: Run,
    ) -> None:
        """Run the model on a chunk, whose new rows are at `at`, and store results."""
        rows, new = chunk.rows, slice(chunk.n_old, None)
        Q = rows.Q[:, :, columns] if rows.Q is not None and rows.has_quantiles else None
        inputs = Rows(
            rows.F.take(columns, axis=1), rows.y, given=rows.context, stamps=rows.time
        )
        issued = model.compute(
            run, inputs._replace(horizon=rows.horizon, size=rows.size, Q=Q)
        )
        self.forecast[at] = issued.forecast[new]
        self.weights[self.kept(at), columns] = issued.weights
        for cause, part in (issued.causes or {}).items():
            self.causes[cause][self.kept(at)] = part
        if issued.screened is not None:
            self.least[at] = issued.screened[new, 2]
        if issued.quantiles is not None:
            self.ends[at] = issued.quantiles[new]
        if issued.set_aside is not None:
            row, column = np.nonzero(issued.set_aside[new, :-1])
            self.set_aside[at.start + row, np.take(columns, column)] = True
            if issued.set_aside[:, -1].any():
                invalid.append(rows.take(issued.set_aside[:, -1]))
        if job.progress:
            job.progress(at.stop - at.start)


def setup_for_models(base: Setup, names: list[str], prior: dict[str, float]) -> Setup:
    """Return `base` for these models. One that `prior` lacks gets its mean share."""
    usual = float(np.mean(list(prior.values()))) if prior else 1.0
    shares = np.array([prior.get(name, usual) for name in names])
    shares = shares if shares.any() else shares + 1
    # A renamed model keeps its first name as its id, which a newcomer may not take.
    ids = list(base.ids) if base.changed else []
    for name in names[len(ids) :]:
        ids.append(name if name not in ids else (name, len(ids)))
    shares /= shares.sum()
    return replace(base, ids=tuple(ids), names=tuple(names), prior=shares, changed=True)


def first_forecasts(rows: Pending, models: tuple[str, ...]) -> dict[int, list[str]]:
    """Return, by round, the models whose first forecast among the rows is in it.

    A model joins in that round, and not when its column is first seen. So a backtest
    knows no more of the models to come than the live loop did.
    """
    found: dict[int, list[str]] = {}
    for name in sorted(models):
        column = rows.F[:, models.index(name)]
        first = 0 if not np.isnan(column[0]) else np.isnan(column).argmin()
        if not np.isnan(column[first]):
            found.setdefault(int(rows.round[first]), []).append(name)
    return found


def _span_edges(rows: Pending, *required: int) -> list[int]:
    """Group small rounds into one span. A large one stands alone, so it can be cut."""
    marks = rows.round[::_CHUNK_ROWS]
    large = marks[1:][marks[1:] == marks[:-1]]
    return sorted({*required, *marks.tolist(), *(large + 1).tolist()})


def _is_expected(overdue: int, rows: Pending) -> Bools:
    """Mark rows that have their outcome, or are due in round `overdue` or later."""
    return ~np.isnan(rows.y) | (rows.due_round >= overdue)


def _arrives_before(end: int, rows: Pending) -> Bools:
    """An open round is played again next time, so it needs only this call's rows."""
    return rows.arrival < end


def play_rounds(
    checkpoint: Checkpoint,
    rows: Pending,
    first_open: int,
    models: tuple[str, ...],
    prior: dict[str, float],
    job: Job,
) -> tuple[Checkpoint, Played]:
    """Play rows that are sorted by round. The new checkpoint is before `first_open`."""
    learnt, waiting, n_closed, steps = checkpoint
    model, end = learnt.model, int(rows.round[-1]) + 1
    joining = {
        number: new
        for number, names in first_forecasts(rows, models).items()
        if (new := [name for name in names if name not in model.setup.names])
    }
    edges = _span_edges(rows, n_closed, end, first_open, *joining)
    played = Played(rows, len(model.quantiles), job.keep)
    threads = ChunkThreads(learnt, job.n_jobs)
    # Each pending row's place among the rows. Those that were waiting count up to -1.
    origins = played.origins = np.arange(-waiting.n_rows, 0)
    at_checkpoint = threads.promise()

    def rows_at(places: Ints) -> Pending:
        return waiting.take(places[places < 0]).then(rows.take(places[places >= 0]))

    def play_span(start: int, stop: int) -> Ints:
        """Return the places of the rows that are pending afterwards."""
        low, high = np.searchsorted(rows.round, [start, stop]).tolist()
        is_needed = partial(_arrives_before, end)
        if stop <= first_open:
            drops = len(origins) + high - low > _MOST_WAITING
            is_needed = partial(_is_expected, stop - PATIENCE if drops else 0)
        old = waiting if start == edges[0] else rows_at(origins)
        span = Span(old, rows.take(slice(low, high)), stop, is_needed)
        columns = [models.index(name) for name in model.setup.names]
        for chunk in span.chunks(_CHUNK_ROWS):
            at = slice(low + chunk.new.start, low + chunk.new.stop)
            played.invalid_outcomes.append(invalid := list[Pending]())
            compute = partial(played.compute, model, columns, chunk, at, invalid, job)
            threads.start(chunk, len(played.weights[played.kept(at)]), compute)
        return np.append(origins[span.old_staying], low + span.new_staying)

    with threads.running():
        for start, stop in zip(edges, edges[1:]):
            if start in joining:
                before = threads.promise()()
                names = [*model.setup.names, *joining[start]]
                model = before.model.with_setup(
                    setup_for_models(model.setup, names, prior)
                )
                threads.go_on_from(before.with_model(model))
            if stop <= first_open:
                del at_checkpoint  # the last checkpoint's values can leave memory
            origins = play_span(start, stop)
            if stop <= first_open:
                at_checkpoint = threads.promise()
                played.origins, n_closed = origins, stop
    played.model = model
    return Checkpoint(at_checkpoint(), rows_at(played.origins), n_closed, steps), played
