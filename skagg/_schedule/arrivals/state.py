"""Everything that a combiner has learnt or been told.

Observing only notes the outcomes. Issuing plays the open rounds again from the
checkpoint, which makes late outcomes, corrections and reruns one and the same thing.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ..._input.calendar import Freq, Lag
from ..._input.context import Context
from ..._input.long import Keys
from ..._input.matching import numbered, positions
from ..._input.times import Clock
from ..._input.types import Bools, Floats, Ints
from .forecasts import Forecasts, Kept, Pending
from .playback import Checkpoint
from .steps import BEFORE_ALL, Steps

_NO_INTEGERS = np.empty(0, np.int64)


class EarlyOutcomes(NamedTuple):
    """The latest outcomes, for forecasts that may still be issued."""

    labels: tuple[Hashable, ...] = ()
    codes: Ints = _NO_INTEGERS  # each row's series, as a position in `labels`
    time: Ints = _NO_INTEGERS
    y: Floats = np.empty(0)

    def take(self, rows: Bools) -> "EarlyOutcomes":
        is_used = np.bincount(self.codes[rows], minlength=len(self.labels)) > 0
        labels = tuple(self.labels[k] for k in np.flatnonzero(is_used).tolist())
        codes = (np.cumsum(is_used) - 1)[self.codes[rows]]
        return EarlyOutcomes(labels, codes, self.time[rows], self.y[rows])

    def updated(self, keys: Keys, y: Floats) -> "EarlyOutcomes":
        """Add or replace these outcomes. NaN takes one away."""
        labels = tuple(dict.fromkeys([*self.labels, *keys.labels]))
        codes = numbered(keys.labels, labels)[keys.codes]
        kept = positions((self.codes, self.time), (codes, keys.time)) < 0
        given = ~np.isnan(y)
        return EarlyOutcomes(
            labels,
            np.append(self.codes[kept], codes[given]),
            np.append(self.time[kept], keys.time[given]),
            np.append(self.y[kept], y[given]),
        )


class Progress(NamedTuple):
    """What a combiner holds from its first forecasts on."""

    checkpoint: Checkpoint
    cutoffs: Ints  # of the open rounds, which follow the checkpoint
    open: Pending  # their forecasts
    history: Kept
    n_dropped: int = 0  # the rows that `history` no longer holds

    @property
    def n_rounds(self) -> int:
        return self.checkpoint.n_rounds + len(self.cutoffs)

    @property
    def pending(self) -> Pending:
        """Every forecast whose outcome may still teach the model something."""
        return self.checkpoint.pending.then(self.open)

    def with_rows(self, waiting: Pending, open: Pending, history: Kept) -> "Progress":
        """Replace the checkpoint's pending rows, the open ones and the history."""
        checkpoint = self.checkpoint._replace(pending=waiting)
        return self._replace(checkpoint=checkpoint, open=open, history=history)


class ArrivalsState(NamedTuple):
    lag: Lag
    revisable: int
    clock: Clock
    freq: Freq | None = None
    early: EarlyOutcomes = EarlyOutcomes()
    series: tuple[Hashable, ...] = ()
    steps: Steps = Steps.blank()  # by series
    models: tuple[str, ...] = ()
    retired: tuple[str, ...] = ()  # models whose columns are ignored
    prior: dict[str, float] = {}  # by name; it may name models that are still to come
    context: Context = Context()
    progress: Progress | None = None  # None while only outcomes have been passed
    params: dict[str, object] = {}  # a snapshot of the parameters that shaped all this

    @property
    def started(self) -> Progress:
        """`progress`, for a caller who knows that forecasts have been issued."""
        assert self.progress is not None
        return self.progress

    @property
    def n_rounds(self) -> int:
        return self.progress.n_rounds if self.progress else 0

    @property
    def latest_cutoff(self) -> int:
        return int(self.progress.cutoffs[-1]) if self.progress else BEFORE_ALL

    @property
    def first_revisable(self) -> int:
        """The first round whose outcomes may still change."""
        return max(self.n_rounds - self.revisable, self.started.checkpoint.n_rounds)

    @property
    def experts(self) -> tuple[str, ...]:
        return tuple(name for name in self.models if name not in self.retired)

    def describe(self, rows: Forecasts) -> str:
        """Name the series and the time of the first of these rows, for a message."""
        return Keys(rows.series, self.series, rows.time, self.clock).describe(0)

    def without_expert(self, name: str) -> "ArrivalsState":
        return self._replace(retired=(*self.retired, name))

    def with_models(self, models: tuple[str, ...]) -> "ArrivalsState":
        """Add columns for more models, or drop the last ones."""
        if (progress := self.progress) and (n := len(models)) != len(self.models):
            progress = progress.with_rows(
                progress.checkpoint.pending.with_width(n),
                progress.open.with_width(n),
                progress.history.with_width(n),
            )
        return self._replace(models=models, progress=progress)
