"""The one warning for all that a call has set aside."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._input.caller import warn


def listed(items: Sequence[Any], most: int = 5) -> str:
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def warn_of_aside(
    totals: Sequence[int], names: Sequence[str], series: Sequence[Any], first: str
) -> None:
    """`totals` has a count for each expert, then one for the outcomes."""
    *counts, n_outcomes = totals
    worst = sorted(np.flatnonzero(counts).tolist(), key=lambda j: -counts[j])
    parts = [f"{n_outcomes} outcome(s)"] * (n_outcomes > 0)
    parts += [f"{counts[j]} forecast(s) of {names[j]!r}" for j in worst]
    where = f"; in series {listed([repr(x) for x in series])}" if series else ""
    warn(f"Wild values were set aside, first in {first}: {listed(parts)}{where}.")


def warn_of_loose_caps(caps: np.ndarray, awake: np.ndarray) -> None:
    """`awake` has a column for each cap, or several such sets side by side."""
    if awake.shape[1] % len(caps):
        return
    awake = awake.reshape(len(awake), -1, len(caps))
    if (loose := (awake.any(axis=2) & (awake @ caps < 1 - 1e-9)).any(axis=1)).any():
        warn(
            f"The caps in `bounds` could not be met on {loose.sum()} row(s), since "
            "those of the experts awake add up to under 1. They were raised alike."
        )
