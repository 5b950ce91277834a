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
from ..._report.record import Record, Shortfall
from ...rules._parts.levels import column_name, expert_in
from . import runner
from .history import Block, column, issue_rounds
from .state import RoundsState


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


def offset_causes(state: RoundsState, rows: Rows, record: Record) -> dict[str, Floats]:
    """Measure how much of each row's offset goes as each cause is silenced in turn."""
    model, left, causes = state.model, corrections(record), dict[str, Floats]()
    for cause in Cause:
        model = model.silenced(cause)
        rest = corrections(
            record_of_call(state, rows, runner.predict(model, rows, None))
        )
        causes[cause.value], left = left - rest, rest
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
    weights = by_expert("weights", 0.0)
    report = by_row("report", np.nan, model.n_reported)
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
        known_from=by_row("rounds", 0) + 1 + state.setup.delay,
        issued_in=issue_rounds(blocks).repeat(len(levels) or 1),
        fold=by_row("fold", -1),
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
