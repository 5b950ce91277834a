"""Give an aggregator's rows to the reports, as a `Record` and as past errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._engine.kernel import Cause
from ..._input.rows import Rows
from ..._input.times import NO_STAMP
from ..._input.types import Floats
from ..._models.base import Issued
from ..._report.explain import corrections
from ..._report.intervals import (
    WINDOW_ROWS,
    Asked,
    fallback_size,
    half_widths,
    n_needed,
    places,
    warn_of_few_errors,
    without_order,
)
from ..._report.paths import Marginals
from ..._report.record import Record, Shortfall
from ...rules._parts.levels import column_name, expert_in
from . import runner
from .history import Block, History, column
from .state import RoundsState

#: Samples agree with the intervals of these coverages, if the errors are enough.
_COVERAGES = 0.5, 0.8, 0.9, 0.95, 0.99


def record_of(state: RoundsState) -> Record:
    """Return the record of the kept history."""
    history = state.history.compact()
    record = _record(state, history.blocks)
    if not history.blocks:
        return record
    n_lost = int(history.blocks[0].rounds[0])
    is_cut = n_lost in history.earlier[-1:, 0]
    if not n_lost and not is_cut:
        return record
    text = f"the last {state.n_rounds - n_lost} of {state.n_rounds} rounds"
    text += ", the first in part" * is_cut
    return replace(record, shortfall=Shortfall(state.n_rounds - n_lost - is_cut, text))


def record_of_call(state: RoundsState, rows: Rows, issued: Issued) -> Record:
    """Return the record of rows that were just forecast, with all their weights."""
    n = len(rows.y)
    block = Block.of(state.setup.names, rows, issued, np.zeros(n, int), 0, slice(0, n))
    return _record(state, [block])


def offset_causes(
    state: RoundsState, rows: Rows, record: Record
) -> dict[Cause, Floats]:
    """Measure how much of each row's offset goes as each cause is silenced in turn."""
    model, left, causes = state.model, corrections(record), dict[Cause, Floats]()
    for cause in Cause:
        model = model.silenced(cause)
        rest = corrections(
            record_of_call(state, rows, runner.predict(model, rows, None))
        )
        causes[cause], left = left - rest, rest
    return causes


def _by_expert(
    blocks: Sequence[Block], field: str, fill: float, names: list[str]
) -> np.ndarray:
    """Join a field that has a column for each expert, though the experts may differ."""
    table, start = np.full((sum(len(b.y) for b in blocks), len(names)), fill), 0
    places = {name: j for j, name in enumerate(names)}
    for block in blocks:
        rows = slice(start, start := start + len(block.y))
        if (values := getattr(block, field)) is not None:
            table[rows, [places[name] for name in block.names]] = values[
                :, : len(block.names)
            ]
    return table


def _experts_in(state: RoundsState, blocks: Sequence[Block]) -> list[str]:
    """Return every expert that the blocks or the model have, oldest first."""
    seen = [name for block in blocks for name in block.names] + list(state.setup.names)
    return list(dict.fromkeys(map(expert_in, seen) if state.model.quantiles else seen))


def _labels(
    state: RoundsState, blocks: Sequence[Block]
) -> tuple[pd.Index, pd.Index | None]:
    """Return the label of each row's round, and the row's own time if any has one."""
    labels, times = pd.Index(column(blocks, "rounds", 0), name="round"), None
    if blocks and state.clock and all(block.times is not None for block in blocks):
        labels = state.clock.labels(column(blocks, "times", 0))
    stamps = column(blocks, "stamps", NO_STAMP)
    if state.stamp_clock and (stamps != NO_STAMP).any():
        times = state.stamp_clock.labels(stamps).rename("timestamp")
    width = len(state.model.quantiles) or 1
    return labels.repeat(width), None if times is None else times.repeat(width)


def _record(state: RoundsState, blocks: Sequence[Block]) -> Record:
    model, levels = state.model, state.model.quantiles
    names = experts = _experts_in(state, blocks)
    if levels:
        names = [column_name(expert, level) for level in levels for expert in experts]

    def by_expert(field: str, fill: float) -> np.ndarray:
        return _by_expert(blocks, field, fill, names).reshape(-1, len(experts))

    def by_row(field: str, fill: float, *shape: int) -> np.ndarray:
        return column(blocks, field, fill, *shape).repeat(len(levels) or 1, axis=0)

    F, awake = by_expert("F", np.nan), by_expert("awake", 1.0)
    awake[np.isnan(F)], F[awake == 0] = 0, np.nan
    weights, report = (
        by_expert("weights", 0.0),
        by_row("report", np.nan, model.n_reported),
    )
    forecast, offset = by_row("forecast", np.nan), by_row("offset", np.nan)
    if levels:
        forecast = report[:: len(levels), :-1].ravel()
        offset = forecast - (weights * np.nan_to_num(F)).sum(axis=1)
    labels, times = _labels(state, blocks)
    tuned = model.tuning.chosen(report) if model.tuning else {}
    return Record(
        experts=tuple(experts),
        loss=state.setup.loss,
        y_range=state.setup.y_range,
        levels=levels,
        classes=state.classes,
        is_unordered=state.is_unordered,
        is_screened=model.compiled.has_screen,
        series_labels=state.series,
        rounds=by_row("rounds", 0),
        round_labels=labels,
        times=times,
        series=by_row("series", 0),
        y=by_row("y", np.nan),
        sample_weight=by_row("weight", 1.0),
        F=F,
        awake=awake,
        forecast=forecast,
        weights=weights,
        offset=offset,
        set_aside=np.c_[by_expert("set_aside", False), by_row("outcome_aside", False)],
        context=state.context.frame(
            by_row("context", np.nan, len(state.context.names))
        ),
        tuned=pd.DataFrame(tuned, range(len(labels))),
    )


def next_intervals(
    state: RoundsState, rows: Rows, issued: Issued, coverage: float
) -> Floats:
    """Return intervals around the forecasts of the next round."""
    now = np.full(len(rows.y), state.n_rounds)
    sizes = fallback_size(rows.F, rows.awake, issued.forecast)
    asked = Asked(now, issued.scale, sizes, places(now, rows.series, slice(None)))
    ends = _intervals(state, state.history, asked, issued.forecast, coverage)
    if np.isnan(ends[~np.isnan(issued.forecast)]).any():
        warn_of_few_errors(coverage)
    return ends


def next_marginals(state: RoundsState, rows: Rows, issued: Issued) -> Marginals:
    """Return the next round's quantiles: those issued, or the ends of its intervals."""
    series = np.zeros(len(rows.y), np.int64) if rows.series is None else rows.series
    levels, quantiles = np.array(state.model.quantiles), issued.quantiles
    if len(levels) == 1:
        raise ValueError("sample needs at least two quantiles, to know the spread.")
    if quantiles is not None:
        middle = quantiles[:, abs(levels - 0.5).argmin()]
        return Marginals(series, None, middle, levels, quantiles)
    n_errors = min(len(state.history.errors()), WINDOW_ROWS)
    coverages = [c for c in _COVERAGES if n_needed(c) <= max(n_errors, 1)]
    ends = np.hstack([next_intervals(state, rows, issued, c) for c in coverages])
    levels = np.sort(0.5 + np.outer(coverages, [-0.5, 0.5]).ravel())
    return Marginals(series, None, issued.forecast, levels, np.sort(ends))


def past_intervals(state: RoundsState, record: Record, coverage: float) -> Floats:
    """Return the intervals that would have been issued for the rows of the history."""
    history = state.history.compact()
    asked = Asked(
        record.rounds - history.delay,
        column(history.blocks, "scale", np.nan),
        fallback_size(record.F, None, record.forecast),
        column(history.blocks, "places", 0, 2),
    )
    ends = _intervals(state, history, asked, record.forecast, coverage)
    if np.isnan(ends).all():
        warn_of_few_errors(coverage)
    return ends


def _intervals(
    state: RoundsState,
    history: History,
    asked: Asked,
    forecast: Floats,
    coverage: float,
) -> Floats:
    errors = history.errors()
    if state.is_unordered:
        errors, asked = without_order(errors, asked)
    width = half_widths(errors, asked, coverage)
    return (forecast[:, None] + np.outer(width, [-1, 1])).clip(*state.setup.y_range)
