"""The warnings about what a call has just issued."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from .._input.caller import warn
from .._input.types import Bools, Floats
from ..rules._default.constants import WILD
from .record import Record

#: Once so many rows have an outcome, the columns are checked for being forecasts.
ROWS_TO_CHECK = 20


def listed(items: Sequence[str], most: int = 5) -> str:
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def warn_of_uncovered(n_rows: int) -> None:
    if n_rows > 0:
        warn(f"No expert is awake on {n_rows} row(s); their forecast is NaN.")


def warn_of_set_aside(
    counts: Sequence[int], names: Sequence[str], series: Sequence[Hashable], first: str
) -> None:
    """Warn once of all that was set aside. The last count is of outcomes."""
    *counts, n_outcomes = counts
    worst = sorted(np.flatnonzero(counts).tolist(), key=lambda j: -counts[j])
    parts = [f"{n_outcomes} outcome(s)"] * (n_outcomes > 0)
    parts += [f"{counts[j]} forecast(s) of {names[j]!r}" for j in worst]
    where = f"; in series {listed([repr(x) for x in series])}" if series else ""
    warn(
        f"Wild values were set aside, first in {first}: {listed(parts)}{where}. If "
        "they are real, use the rule Auto(trusted=[name]), or Auto(guard=False)."
    )


def warn_of_far_columns(record: Record) -> None:
    """Warn of experts who are left out, and have never been near an outcome."""
    if not record.is_screened or record.classes:
        return
    record = record.take(~np.isnan(record.y))
    errors = pd.DataFrame(abs(record.F - record.y[:, None]))
    # A good expert's typical error, in each series.
    usual = errors.groupby(record.series).transform("mean")
    usual = usual.quantile(0.25, axis=1, interpolation="nearest")
    nearest = errors.div(usual.where(usual > 0), axis=0).min()
    is_used = (record.weights[record.is_among_last(1)] != 0).any(axis=0)
    is_far = (nearest > WILD) & (errors.count() >= ROWS_TO_CHECK / 2) & ~is_used
    if names := [repr(record.experts[j]) for j in np.flatnonzero(is_far)]:
        warn(
            f"Column {listed(names)} has never been near the outcome, and is left out. "
            "If it is no forecast, drop it. If it is in other units, convert it."
        )


def warn_of_loose_caps(caps: Floats, awake: Bools) -> None:
    """Warn of rows on which the caps of the experts awake add up to less than 1.

    `awake` has a column for each cap, or one such set of columns for each level.
    """
    if awake.shape[1] % len(caps):
        return
    awake = awake.reshape(len(awake), -1, len(caps))
    if (loose := (awake.any(axis=2) & (awake @ caps < 1 - 1e-9)).any(axis=1)).any():
        warn(
            f"The caps in `bounds` could not be met on {loose.sum()} row(s), since "
            "those of the experts awake add up to under 1. They were raised alike."
        )
