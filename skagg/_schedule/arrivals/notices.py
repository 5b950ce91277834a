"""A combiner's warnings about what it is given, and about what it has just issued."""

from collections.abc import Mapping

import numpy as np

from ..._input.caller import warn
from ..._input.long import Batch
from ..._input.series import warn_of_near_labels
from ..._input.suspects import warn_of_leap
from ..._input.types import Bounds
from ..._report.notices import warn_of_loose_caps, warn_of_set_aside, warn_of_uncovered
from .issuing import Combined
from .state import ArrivalsState, numbered

#: The usual step between cutoffs is read from so many of the latest rows.
_RECENT_ROWS = 100_000


def warn_of_batch(state: ArrivalsState, batch: Batch, guesses_models: bool) -> None:
    """Warn of a cutoff, a series or a column that looks like a slip."""
    if (progress := state.progress) is not None and batch.cutoff is not None:
        known = np.append(progress.history.cutoff[-_RECENT_ROWS:], progress.cutoffs)
        advice = "take it back with `forget`, or go back to the saved file"
        warn_of_leap(batch.cutoff, np.unique(known), state.clock, advice)
    warn_of_near_labels(batch.keys.labels, state.series)
    if guesses_models:
        batch.warn_of_new_columns(state.models)


def warn_of_results(
    state: ArrivalsState, combined: Combined, every_bounds: list[Bounds]
) -> None:
    """Warn of rows with no model awake, of wild values, and of loose caps."""
    rows, order, played, wild = combined
    warn_of_uncovered(int(np.isnan(rows.forecast).sum()))
    if played is None:
        return
    aside = played.set_aside[-len(order) :]
    if len(at := np.sort(order[aside.any(axis=1)])) or wild:
        outcomes = {
            pair
            for part in wild
            for pair in zip(part.series.tolist(), part.time.tolist())
        }
        codes = dict.fromkeys(
            [*np.unique(rows.series[at]), *(k for k, _ in sorted(outcomes))]
        )
        series = [state.series[k] for k in codes if state.series[k] != ()]
        first = f"row {at[0]}" if len(at) else state.describe(wild[0])
        warn_of_set_aside(
            [*aside.sum(axis=0).tolist(), len(outcomes)], state.models, series, first
        )

    found = (part.compiled.caps for part in played.model.parts.values())
    if (caps := next((caps for caps in found if caps is not None), None)) is not None:
        for bounds in every_bounds:
            if isinstance(bounds, Mapping) and (
                unknown := bounds.keys() - state.models
            ):
                warn(
                    f"bounds names {sorted(unknown)}, but the models are "
                    f"{state.models}."
                )
        awake = ~np.isnan(rows.F[order]) & ~aside
        warn_of_loose_caps(
            caps, awake[:, numbered(played.model.setup.names, state.models)]
        )
