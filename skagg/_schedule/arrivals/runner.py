"""Run one part of a model through a span's events, with the compiled driver."""

from typing import NamedTuple

import numpy as np

from ..._engine.callback import raise_loss_error
from ..._engine.events import play
from ..._input.rows import Rows
from ..._input.types import Bools, Floats
from ..._models.base import Issued
from ..._models.rule_state import CompiledRule, RuleState
from ..work import (
    NO_INTEGERS,
    NO_MATRIX,
    NO_VECTOR,
    for_driver,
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


class Outputs(NamedTuple):
    """The arrays that the driver writes, in the order in which it takes them."""

    issued: Floats
    kept: Floats
    weights: Floats  # of the last rows only
    set_aside: Bools  # what a guard made of the arrivals; empty with no guard


class PartRun:
    """A part on its way through a span, whose chunks it must get in their order.

    `state` and `saved` are complete after the last chunk. The old ones never change.
    """

    def __init__(self, state: RuleState, saved: Saved, span: Span) -> None:
        n_keys = 1
        if state.by != "all":
            keys = (keys_of(rows, state.by) for rows in (span.old, span.new))
            n_keys += max(int(column.max(initial=0)) for column in keys)
        self.state, self.saved = state.copy(n_keys), saved
        # While outcomes arrive, `saved` has a row for each forecast that was pending
        # before the span. After that, it has one for each that is pending after it.
        self._has_arrivals = True

    def run(self, chunk: Chunk, rows: Rows, n_weights: int) -> Issued:
        state, events = self.state, chunk.events(self.state.by)
        n, n_experts = rows.F.shape
        if n != chunk.rows.n_rows:
            raise ValueError(
                f"{n} rows do not fit the {chunk.rows.n_rows} of the events."
            )
        guarded = state.compiled.may_set_aside
        outputs = Outputs(
            *Saved.blank(state.compiled, n),
            weights=np.zeros((n_weights, n_experts)),
            set_aside=np.zeros((n * guarded, n_experts + 1), bool),
        )
        if self._has_arrivals:
            for column, before in zip(outputs, self.saved):
                column[: chunk.n_old] = before.take(chunk.arriving, 0)
        play_events(state, events, rows, outputs)
        if self._has_arrivals and not chunk.more_arrive:
            self.saved = Saved._make(map(chunk.span.carried, self.saved))
            self._has_arrivals = False
        for column, after in zip(outputs, self.saved if len(chunk.staying) else ()):
            column.take(chunk.staying, 0, after[chunk.places], "clip")
        issued, set_aside = outputs.issued, outputs.set_aside if guarded else None
        return Issued(issued[:, 0], outputs.weights, issued[:, 1:], set_aside)


def play_events(state: RuleState, events: Events, rows: Rows, outputs: Outputs) -> None:
    """Pass the events through the driver, which overwrites `state` and `outputs`."""
    state.check_fits(rows, events.keys)
    program, whole = state.compiled.program, slice(None)
    fixed = program.table, program.scratch, state.compiled.reported, state.values
    tables, columns = (rows.F, rows.awake, rows.risk, rows.given), (rows.y, rows.weight)
    inputs: list[np.ndarray] = [NO_INTEGERS if events.keys is None else events.keys]
    inputs += [for_driver(table, whole, NO_MATRIX) for table in tables]
    inputs += [for_driver(column, whole, NO_VECTOR) for column in columns]
    for at in slices(len(events.rows), _FIRST_SLICE, len(events.rows)):
        if play()(*fixed, events.kinds[at], events.rows[at], *inputs, *outputs):
            raise_loss_error()
