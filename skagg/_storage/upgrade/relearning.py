"""Teach today's model the history that an outdated one had kept.

Only the model changes. The history goes on showing what was really issued.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._engine.node import Setup
from ..._input.matching import numbered, positions
from ..._input.types import Floats
from ..._models.base import Model
from ..._schedule.arrivals.dating import due_by_step
from ..._schedule.arrivals.forecasts import NEVER, Pending
from ..._schedule.arrivals.playback import Checkpoint, play_rounds
from ..._schedule.arrivals.runner import Saved
from ..._schedule.arrivals.state import ArrivalsState
from ..._schedule.arrivals.threads import Learnt
from ..._schedule.rounds.history import History
from ..._schedule.rounds.state import RoundsState
from ..._schedule.rounds.stream import Stream
from ..._schedule.work import Job

Start = Callable[[Setup], Model]

#: The largest share of the stored weights in the prior. The rest lets an expert who had
#: no weight recover.
_STORED_SHARE = 0.9
#: That share is halved by so many kept rounds, since those teach the weights again.
_HALVING_ROUNDS = 20


def _starting_from(setup: Setup, weights: Floats, n_kept: int, n_lost: int) -> Setup:
    """Move the prior towards the stored weights, as far as the history is too short."""
    weights = np.nan_to_num(weights).clip(0)
    if not n_lost or not weights.any():
        return setup
    # Weights that rest on few rounds for each expert are mostly noise.
    evidence = n_lost / (n_lost + len(weights))
    share = _STORED_SHARE * evidence * 0.5 ** (n_kept / _HALVING_ROUNDS)
    prior = (1 - share) * setup.prior + share * weights / weights.sum()
    return replace(setup, prior=prior)


def _mean_weights(table: Floats, names: tuple[str, ...], setup: Setup) -> Floats:
    """Return the summed weights of kept rows, for the setup's experts."""
    return np.append(np.nansum(table, axis=0), 0)[numbered(setup.names, names)]


def relearn_rounds(
    state: RoundsState, start: Start, weights: Floats | None
) -> RoundsState:
    """`start` makes a blank model. With no `weights`, those of the history serve."""
    revisions = state.revisions
    base = revisions.checkpoint or revisions.live
    blocks, experts = base.history.compact().blocks, base.model.experts
    if weights is None:
        tables = (_mean_weights(b.weights, b.names, experts) for b in blocks)
        weights = sum(tables, 0 * experts.prior)
    first = int(blocks[0].rounds[0]) if blocks else base.n_rounds
    model = start(_starting_from(experts, weights, base.n_rounds - first, first))
    stream = Stream(model, History(0, model.setup.delay), first)
    names, width = model.setup.names, model.rows_per_sample
    for piece in base.history.rows_for(names, state.is_unordered, width):
        stream = stream.learn(piece.rows, Job())[0]
    if revisions.checkpoint is not None:
        revisions = revisions._replace(
            checkpoint=base._replace(model=stream.model, sizes=stream.sizes)
        )
        for setup, open_rows, _ in revisions.open:
            stream = stream.with_setup(setup)
            stream = stream.learn(open_rows, Job())[0] if open_rows else stream
    live = revisions.live._replace(model=stream.model, sizes=stream.sizes)
    return state._replace(revisions=revisions._replace(live=live))


def relearn_arrivals(
    state: ArrivalsState, start: Start, weights: Floats | None
) -> ArrivalsState:
    """Play the closed cutoffs again, so that the waiting forecasts can be scored."""
    progress = state.started
    checkpoint, history = progress.checkpoint, progress.history
    rows, is_waiting = _closed_rows(state)
    setup = checkpoint.learnt.model.setup
    if weights is None:
        weights = _mean_weights(history.weights, state.models, setup)
    n_taught = len(np.unique(rows.round[~is_waiting]))
    n_lost = checkpoint.n_rounds - n_taught if progress.n_dropped else 0
    model = start(_starting_from(setup, weights, n_taught, n_lost))
    learnt = Learnt.start(model)
    if rows.n_rows:
        blank, end = Checkpoint(learnt, rows.take(slice(0))), int(rows.round[-1]) + 1
        played, _ = play_rounds(blank, rows, end, state.models, state.prior, Job())
        at = positions(checkpoint.pending.identity, played.pending.identity)
        saved = (Saved(own.issued[at], own.kept[at]) for own in played.learnt.saved)
        learnt = Learnt(played.learnt.model, tuple(saved))
    checkpoint = checkpoint._replace(learnt=learnt)
    return state._replace(progress=progress._replace(checkpoint=checkpoint))


def _closed_rows(state: ArrivalsState) -> tuple[Pending, np.ndarray]:
    """Return the forecasts from before the checkpoint, and mark those that still wait.

    Their rounds are numbered anew, and only the outcomes of the others fall due.
    """
    progress = state.started
    history, waiting = progress.history, progress.checkpoint.pending
    is_done = positions(history.identity, progress.pending.identity) < 0
    done = history.take(is_done & ~np.isnan(history.y))
    due = due_by_step(state, state.steps, done.series, done.time, sure_only=False)
    timing: dict = dict.fromkeys(["round", "due", "due_round", "known_round"], due)
    rows = Pending(**done.shared_columns(), horizon=done.horizon, **timing).then(
        waiting
    )

    cutoffs, rounds = np.unique(rows.cutoff, return_inverse=True)
    is_waiting = np.arange(rows.n_rows) >= done.n_rows
    due_round = np.minimum(np.searchsorted(cutoffs, rows.due), len(cutoffs) - 1)
    due_round = np.where(is_waiting, NEVER, due_round)
    rows = replace(rows, round=rounds, due_round=due_round, known_round=0 * rounds)
    order = np.lexsort((rows.series, rounds))
    return rows.take(order), is_waiting[order]
