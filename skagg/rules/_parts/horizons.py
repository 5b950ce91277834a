"""Horizons as a few groups, so that the state does not grow with their number."""

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel

N_GROUPS = 24
# The first twelve horizons have a group each. Later ones share ever wider groups.
_STARTS = np.array([*range(1, 14), 15, 18, 21, 25, 31, 41, 57, 85, 131, 211, 367])


def horizon_group(horizon: np.ndarray) -> np.ndarray:
    return np.maximum(np.searchsorted(_STARTS, horizon, "right") - 1, 0)


@compiled
def group_of(s: Kernel) -> int:
    """The row's group, which is its first `given` value."""
    return int(s.given[0]) % N_GROUPS
