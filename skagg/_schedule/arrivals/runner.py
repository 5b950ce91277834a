"""Run one part of a model through a span's events, with the compiled driver."""

from typing import NamedTuple

import numpy as np
from sklearn.utils.parallel import delayed

from ..._engine.callback import raise_loss_error
from ..._engine.events import play
from ..._engine.tasks import run_tasks
from ..._input.rows import Rows
from ..._input.types import Bools, Floats, Ints
from ..._models.base import Issued
from ..._models.rule_state import CompiledRule, RuleState
from ..work import (
    NO_INTEGERS,
    NO_MATRIX,
    NO_VECTOR,
    for_driver,
    gathered,
    shards,
    slices,
)
from .events import Chunk, Events, Span, keys_of
from .forecasts import padded

#: The first compiled call takes so many events. Later ones are sized by the clock.
_FIRST_SLICE = 2000


class Saved(NamedTuple):
    """What one part issued for each pending row, to be judged by its outcome."""

    issued: Floats  # the forecast, then the rule's report
    kept: Floats  # the fields that its kernels keep with a forecast

    @classmethod
    def blank(cls, compiled: CompiledRule, n_rows: int = 0) -> "Saved":
        issued = np.empty((n_rows, 1 + compiled.n_reported))
        kept = np.empty((n_rows, len(compiled.program.kept_positions)))
        issued[:] = kept[:] = np.nan
        return cls(issued, kept)

    def for_new_experts(self, old: CompiledRule, new: CompiledRule) -> "Saved":
        """Make room for experts who have joined, and who slept on these rows."""
        if new is old:
            return self
        kept = new.program.adopt_kept(old.program, self.kept)
        return Saved(padded(self.issued, 1 + new.n_reported, 0.0), kept)


class _Outputs(NamedTuple):
    """The arrays that the driver writes, in the order in which it takes them."""

    issued: Floats
    kept: Floats
    weights: Floats  # of the last rows only
    set_aside: Bools  # what a guard made of the arrivals; empty with no guard


class PartRun:
    """A part on its way through a span, whose chunks it must get in their order.

    `state` and `saved` are private copies, and are complete after the last chunk.
    """

    def __init__(self, state: RuleState, saved: Saved, span: Span) -> None:
        n_keys = 1
        if state.by != "all":
            keys = (keys_of(rows, state.by) for rows in (span.old, span.new))
            n_keys += max(int(column.max(initial=0)) for column in keys)
        # Of the old values, only these are needed, so the rest can leave memory.
        self._arriving = Saved._make(a.take(span.arriving, 0) for a in saved)
        self.state = state.copy(n_keys)
        self.saved = Saved(span.carried(saved.issued), span.carried(saved.kept))

    def run(self, chunk: Chunk, rows: Rows, n_weights: int, n_jobs: int) -> Issued:
        """Play the chunk. `n_jobs` divides its keys among the workers of a cluster."""
        state, events = self.state, chunk.events(self.state.by)
        n, n_experts = rows.F.shape
        if n != chunk.rows.n_rows:
            raise ValueError(
                f"{n} rows do not fit the {chunk.rows.n_rows} of the events."
            )
        state.check_fits(rows, events.keys)
        guarded = state.compiled.may_set_aside
        outputs = _Outputs(
            *Saved.blank(state.compiled, n),
            weights=np.zeros((n_weights, n_experts)),
            set_aside=np.zeros((n * guarded, n_experts + 1), bool),
        )
        for column, before in zip(outputs, self._arriving):
            column[: chunk.n_old] = before[chunk.old]

        if n and events.keys is not None and n_jobs > 1:
            outputs = _play_in_shards(state, events, events.keys, rows, outputs, n_jobs)
        else:
            _play(state, events, rows, outputs)

        for column, after in zip(outputs, self.saved):
            column.take(chunk.staying, 0, after[chunk.places], "clip")
        issued, set_aside = outputs.issued, outputs.set_aside if guarded else None
        return Issued(issued[:, 0], outputs.weights, issued[:, 1:], set_aside)


def _play(state: RuleState, events: Events, rows: Rows, outputs: _Outputs) -> None:
    """Pass the events through the driver, which overwrites `state` and `outputs`."""
    program, whole = state.compiled.program, slice(None)
    fixed = program.table, program.scratch, program.kept_positions, state.values
    inputs: list[np.ndarray] = [NO_INTEGERS if events.keys is None else events.keys]
    inputs += [
        for_driver(a, whole, NO_MATRIX) for a in (rows.F, rows.awake, None, rows.given)
    ]
    inputs += [for_driver(a, whole, NO_VECTOR) for a in (rows.y, rows.weight)]
    for at in slices(len(events.rows), _FIRST_SLICE, len(events.rows)):
        if play()(*fixed, events.kinds[at], events.rows[at], *inputs, *outputs):
            raise_loss_error()


def _play_copy(
    state: RuleState, events: Events, rows: Rows, outputs: _Outputs
) -> tuple[Floats, _Outputs]:
    """Play on copies, so that a cluster may safely run this twice."""
    state, outputs = state.copy(), _Outputs._make(a.copy() for a in outputs)
    _play(state, events, rows, outputs)
    return state.values, outputs


def _play_in_shards(
    state: RuleState,
    events: Events,
    keys: Ints,
    rows: Rows,
    outputs: _Outputs,
    n_jobs: int,
) -> _Outputs:
    """Play ranges of keys as separate tasks, and write what they learn into `state`."""
    parts, event_keys, tasks = shards(keys, n_jobs), keys[events.rows], []
    for part in parts:
        at = slice(*np.searchsorted(event_keys, [part.keys.start, part.keys.stop]))
        own_rows = np.searchsorted(part.rows, events.rows[at]).astype(np.int64)
        tasks.append(
            delayed(_play_copy)(
                state._replace(values=state.values[part.keys]),
                Events(events.kinds[at], own_rows, keys[part.rows] - part.keys.start),
                rows.take(part.rows),
                _Outputs._make(a[part.among_last(len(a), len(keys))] for a in outputs),
            )
        )
    learnt, results = zip(*run_tasks(tasks, n_jobs, None))
    for part, values in zip(parts, learnt):
        state.values[part.keys] = values
    return _Outputs._make(gathered(parts, pieces) for pieces in zip(*results))
