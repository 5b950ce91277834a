"""Refuse a loaded state whose parts do not fit each other."""

from numbers import Integral

import numpy as np

from .._report.intervals import COLUMNS
from .._schedule.arrivals.runner import Saved
from .._schedule.arrivals.state import ArrivalsState
from .._schedule.rounds.requests import StoredRequests
from .._schedule.rounds.state import RoundsState
from .._schedule.rounds.stream import Stream
from .data import Tree


def require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"the stored {what} do not fit the rest of the model")


def are_counts(*values: object) -> bool:
    return all(isinstance(x, Integral) and 0 <= int(x) < 2**53 for x in values)


def have_shape(shape: tuple, *arrays: object, kinds: str = "biuf") -> bool:
    return all(
        a is None
        or (isinstance(a, np.ndarray) and a.shape == shape and a.dtype.kind in kinds)
        for a in arrays
    )


def _are_series(codes: np.ndarray | None, n_rows: int, n_series: int) -> bool:
    if codes is None:
        return not n_series
    fits = have_shape((n_rows,), codes, kinds="iu")
    return fits and bool(((codes >= 0) & (codes < n_series)).all())


def checked(value: Tree) -> Tree:
    """Return a decoded record, once it is known to be sound."""
    if isinstance(value, RoundsState):
        _check_rounds(value)
    elif isinstance(value, ArrivalsState):
        _check_arrivals(value)
    elif isinstance(value, StoredRequests):
        n_rows = sum(len(served.kept) for served in value.served)
        is_waiting = np.arange(len(value.y)) * value.forecasts.shape[1] < n_rows
        require((np.isnan(value.y) == is_waiting).all(), "requests")
        require(all(len(s.kept) == len(s.block.F) for s in value.served), "requests")
        return value.opened()
    return value


def _check_rounds(state: RoundsState) -> None:
    revisions = state.revisions
    n_series = len(state.series)
    n_experts = len(state.setup.ids)
    require(are_counts(state.n_features, state.n_joined, revisions.revisable), "counts")
    context = state.context
    inside = all(0 <= j < state.n_features for j in context.positions)
    require(inside and len({*map(len, context)}) == 1, "context columns")
    require(all(abs(key) <= state.n_features for key in state.keys), "key columns")
    labelled = state.columns is None or len(state.columns) == state.n_features
    if state.regressors is not None:
        wide_enough = len(state.regressors.experts) == n_experts
    else:  # a panel also has its key columns
        has_keys = n_series > 0 and not state.classes
        n_read = n_experts + len(context.names)
        wide_enough = state.n_features >= n_read + has_keys
        wide_enough &= has_keys or state.n_features == n_read
    require(labelled and wide_enough, "columns")
    _check_stream(revisions.live, n_series, least=1)
    if revisions.checkpoint is not None:
        _check_stream(revisions.checkpoint, n_series, least=0)
    for part in revisions.open:
        if (rows := part.rows) is not None:
            n = len(rows.y)
            table = (n, len(part.setup.ids))
            fits = have_shape(table, rows.F, rows.awake, rows.risk)
            fits = fits and have_shape((n,), rows.y, rows.weight, rows.times)
            require(n and fits and _are_series(rows.series, n, n_series), "rounds")


def _check_stream(stream: Stream, n_series: int, least: int) -> None:
    model = stream.model
    require(are_counts(stream.n_rounds, stream.history.delay, *stream.sizes), "counts")
    n_learnt = len(model.main.values)
    require(n_learnt >= least and model.is_sound(n_series), "series")
    earlier = stream.history.earlier
    require(have_shape((len(earlier), len(COLUMNS)), earlier), "errors")
    require(((earlier[:, 1] >= 0) & (earlier[:, 1] < max(n_series, 1))).all(), "errors")
    for block in (*stream.history.blocks, *stream.history.tail):
        n, n_experts = len(block.y), len(block.names)
        columns = block.rounds, block.y, block.forecast, block.offset
        require(
            n
            and all(a is not None for a in (*columns, block.F, block.report))
            and have_shape((n,), *columns, block.times, block.weight)
            and have_shape((n, 3), block.screened)
            and have_shape((n,), block.stamps, block.issued_in, kinds="i")
            and have_shape((n, n_experts), block.F, block.weights, block.awake)
            and have_shape((n, n_experts + 1), block.set_aside)
            and have_shape((n, model.n_reported), block.report)
            and have_shape((n, 2), block.places)
            and _are_series(block.series, n, n_series),
            "rows of history",
        )


def _check_arrivals(state: ArrivalsState) -> None:
    require(are_counts(state.revisable), "counts")
    if (progress := state.progress) is None:
        return
    n_series = len(state.series)
    (model, saved), pending, n_rounds, _ = progress.checkpoint
    require(have_shape((n_series,), *state.steps, kinds="i"), "series")
    require(
        are_counts(n_rounds, progress.n_dropped) and len(progress.cutoffs), "cutoffs"
    )
    for rows in pending, progress.open, progress.history:
        n, table = rows.n_rows, (rows.n_rows, len(state.models))
        fits = all(len(a) == n for a in rows.columns().values()) and have_shape(
            table, rows.F
        )
        require(fits and _are_series(rows.series, n, n_series), "forecasts")
    for part, own in zip(model.parts, saved, strict=True):
        for values, blank in zip(own, Saved.blank(part.compiled)):
            shape = pending.n_rows, blank.shape[1]
            require(have_shape(shape, values, kinds="f"), "pending forecasts")
    require(set(model.setup.names) <= set(state.models), "models")
