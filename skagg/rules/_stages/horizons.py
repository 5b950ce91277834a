"""Horizons as a few slots, so that the state does not grow with their number."""

from typing import Any

import numpy as np

from ..._engine.jit import compiled

N_SLOTS = 24
# The first twelve horizons have a slot each. Later ones share ever wider slots.
_STARTS = np.array([*range(1, 14), 15, 18, 21, 25, 31, 41, 57, 85, 131, 211, 367])


def slots_of(horizon: np.ndarray) -> np.ndarray:
    return np.maximum(np.searchsorted(_STARTS, horizon, "right") - 1, 0)


@compiled
def slot_of(s: Any) -> int:
    """The row's slot, which is its first `given` value."""
    return int(s.given[0]) % N_SLOTS
