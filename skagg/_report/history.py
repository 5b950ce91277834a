"""An aggregator's history as labelled frames."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._input.caller import warn
from .._input.params import check_count
from .._input.stamps import NO_STAMP
from .._state.fitted import Fitted
from .._state.history import Block


def check_history(fitted: Fitted) -> None:
    if not fitted.history.settled().blocks:
        raise ValueError("history_ is empty. Fit with history > 0 to keep the rows.")


def kept_rows(fitted: Fitted) -> tuple[Block, pd.Index]:
    """The history as one block over every expert it names, and its index."""
    blocks = fitted.history.compact().blocks
    rosters = [*(block.names for block in blocks), fitted.setup.names]
    names = tuple(dict.fromkeys(name for roster in rosters for name in roster))

    def column(field: str, fill: Any, width: int | None = None) -> np.ndarray:
        parts = [np.empty((0,) if width is None else (0, width), type(fill))]
        for block in blocks:
            part = np.full((len(block.y), *parts[0].shape[1:]), fill)
            values = getattr(block, field)
            if values is not None and (
                width is None or field in ("details", "places", "context")
            ):
                part = values
            elif values is not None:
                # A mask of what was set aside has the outcome as its last column.
                where = [names.index(name) for name in block.names] + [-1]
                part[:, where[: values.shape[1]]] = values
            parts.append(part)
        return np.concatenate(parts)

    n, n_details = len(names), fitted.model.n_details
    awake, F = column("awake", 1.0, n), column("F", np.nan, n)
    awake[np.isnan(F)], F[awake == 0] = 0, np.nan
    whole = Block(
        names=names,
        rounds=column("rounds", 0),
        y=column("y", np.nan),
        forecast=column("forecast", np.nan),
        scale=column("scale", np.nan),
        F=F,
        weights=column("weights", 0.0, n),
        details=column("details", np.nan, n_details),
        times=None,
        series=column("series", 0) if fitted.series else None,
        awake=awake,
        weight=column("weight", 1.0),
        aside=column("aside", False, n + 1),
        places=column("places", 0, 2),
        context=column("context", np.nan, len(fitted.context.names)),
        stamps=column("stamps", NO_STAMP),
    )
    if blocks and fitted.clock and all(block.times is not None for block in blocks):
        return whole, fitted.clock.labels(np.concatenate([b.times for b in blocks]))
    return whole, pd.Index(whole.rounds, name="round")


def last_rounds(rounds: np.ndarray, last: int | None) -> np.ndarray:
    """Which rows are in the `last` rounds; all for None."""
    check_count("last", last, 1, None)
    return rounds >= np.unique(rounds)[-(last or len(rounds)) :][0]


def row_stamps(fitted: Fitted, block: Block) -> pd.Index | None:
    clock = fitted.stamp_clock
    if clock is None or (block.stamps == NO_STAMP).all():
        return None
    return clock.labels(block.stamps).rename("timestamp")


def warn_if_short(fitted: Fitted, last: int | None, consequence: str) -> None:
    """If the history lacks some of the `last` rounds, or of all rounds for None."""
    history = fitted.history.settled()
    lost = int(history.blocks[0].rounds[0])
    cut = lost in history.earlier[-1:, 0]
    if (lost or cut) and (last is None or last > fitted.n_rounds - lost - cut):
        warn(
            f"The history holds only the last {fitted.n_rounds - lost} of "
            f"{fitted.n_rounds} rounds{', the first in part' * cut}, so {consequence}. "
            "Fit with history=None to keep them all."
        )


def history_frames(fitted: Fitted, block: Block, index: pd.Index) -> Bunch:
    """The frames of what `kept_rows` gave."""
    tuning, names = fitted.model.tuning, list(block.names)
    params = tuning.chosen(block.details[:, 1:]) if tuning else {}
    frames = Bunch(
        forecast=pd.Series(block.forecast, index, name="forecast"),
        outcome=pd.Series(block.y, index, name="outcome"),
        experts=pd.DataFrame(block.F, index, names),
        weights=pd.DataFrame(block.weights, index, names),
        offset=pd.Series(block.details[:, 0], index, name="offset"),
        params=pd.DataFrame(params, index),
        set_aside=pd.DataFrame(block.aside, index, [*names, "outcome"]),
    )
    if (stamps := row_stamps(fitted, block)) is not None:
        frames.timestamp = pd.Series(stamps, index)
    if fitted.context.names:
        frames.context = fitted.context.frame(block.context, index)
    if fitted.series:
        labels = pd.Index(fitted.series, tupleize_cols=False)
        frames.series = pd.Series(labels.take(block.series), index, name="series")
    return frames
