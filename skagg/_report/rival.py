"""The best expert so far: what a user could have picked without hindsight."""

import numpy as np

from .._input.types import Floats, Ints
from .groups import ratio, sums_by
from .record import Record


def best_so_far(samples: Record, losses: Floats, awake: Floats) -> Ints:
    """Return each sample's awake expert with the least known loss, or -1 for none.

    The tables are by sample and expert.
    """
    weight = awake * samples.sample_weight[:, None] * ~np.isnan(losses)
    table = np.c_[np.nan_to_num(losses) * weight, weight]
    if samples.is_unordered and samples.fold is not None:
        _, at = np.unique(samples.fold, return_inverse=True)
        by_fold = sums_by(at, table)
        known = (1 - np.eye(len(by_fold))) @ by_fold
    else:
        rounds, at = np.unique(samples.rounds, return_inverse=True)
        since = samples.rounds + 1 if samples.known_from is None else samples.known_from
        if samples.issued_in is not None:
            at = np.searchsorted(rounds, samples.issued_in)
        known = np.zeros((len(rounds) + 1, table.shape[1]))
        sums = sums_by(np.searchsorted(rounds, since), table)
        known[: len(sums)] = sums
        known = known.cumsum(axis=0)
    means = np.nan_to_num(ratio(*np.split(known, 2, axis=1)), nan=np.inf, posinf=np.inf)
    means = np.where(awake > 0, means[at], np.inf)
    return np.where(means.min(axis=1) < np.inf, means.argmin(axis=1), -1)
