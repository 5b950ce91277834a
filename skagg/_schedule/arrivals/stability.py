"""Let each forecast keep a share of the one before it, so that plans do not jump."""

import numpy as np

from ..._input.matching import previous_rows
from ..._input.types import Floats
from .forecasts import Pending
from .playback import Played


def steady_plans(
    waiting: Pending, rows: Pending, n_new: int, played: Played, share: float
) -> Floats:
    """Move the last `n_new` of the played rows, and return how far each has moved.

    The other rows, and those `waiting`, hold what was really issued.
    """
    new, n = slice(rows.n_rows - n_new, None), waiting.n_rows + rows.n_rows
    columns = map(np.concatenate, zip(waiting.identity, rows.identity))
    before = previous_rows(*columns)[n - n_new :]
    plain = played.forecast[new].copy()
    issued = np.r_[waiting.forecast, rows.forecast[: new.start], plain, np.nan]
    plans = issued[n - n_new : n]
    edges = np.flatnonzero(np.diff(rows.cutoff[new])) + 1
    for at in np.split(np.arange(n_new), edges):  # each cutoff needs the one before
        plans[at] += share * np.nan_to_num(issued[before[at]] - plans[at])

    low, high = played.model.setup.y_range
    floor = np.maximum(played.least[new], low)
    played.forecast[new] = plans = plans.clip(floor, high)
    moved = np.nan_to_num(plans - plain)
    # An end at the floor stays there, or it would miss every outcome of 0.
    ends = played.ends[new]
    is_held = (ends <= floor[:, None]) & (ends < plain[:, None])
    ends[:] = np.where(is_held, ends, ends + moved[:, None]).clip(floor[:, None], high)
    return moved
