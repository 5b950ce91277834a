"""How much larger than its series' typical error a row's error tends to be."""

from typing import NamedTuple

import numpy as np

#: An error or a disagreement over so many times the mean counts as one of that size.
_LARGE = 4.0
_MOST_FOLLOWED = 0.8  # so that an interval stays open where all experts agree
#: With fewer rows or rounds than these, no pattern in the errors is followed.
_FEWEST_ROWS, _FEWEST_ROUNDS = 30, 5


class Traits(NamedTuple):
    """What is known of rows when they are issued."""

    disagreement: np.ndarray  # over the typical error
    place: np.ndarray  # among its series' rows of the round, from 0
    n_places: np.ndarray


def _relative(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Divide the values by a mean of `like` that no wild value can inflate."""
    ceiling = 2 * _LARGE * np.median(like)
    mean = np.minimum(like, ceiling).mean()
    return np.minimum(values / mean, _LARGE) if mean > 0 else np.ones(len(values))


def by_place(scores: np.ndarray, past: Traits, n_places: float) -> np.ndarray | None:
    """Each place's factor in rounds of that length, if enough of them were seen.

    The factors shrink to 1 as far as chance can explain their differences.
    """
    alike = past.n_places == n_places
    if n_places < 2 or alike.sum() < _FEWEST_ROUNDS * n_places:
        return None
    place, scores = past.place[alike].astype(int), scores[alike]
    scores = _relative(scores, scores)
    scores /= scores.mean()
    counts = np.bincount(place, minlength=int(n_places))
    means = (1 + np.bincount(place, scores, len(counts))) / (1 + counts)
    chance = np.mean((scores - means[place]) ** 2) / (1 + counts)
    real = max(np.mean((means - 1) ** 2 - chance), 0)
    return 1 + (means - 1) * real / np.maximum(real + chance, 1e-12)


def by_disagreement(
    scores: np.ndarray, past: np.ndarray, now: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return factors for past and present rows, from a line fitted to the scores."""
    slope, before, gap = 0.0, np.zeros(len(past)), np.zeros(len(now))
    if len(scores) >= _FEWEST_ROWS:
        before, gap = _relative(past, past) - 1, _relative(now, past) - 1
        # The 1 keeps the line flat where the disagreement hardly varies.
        slope = before @ (_relative(scores, scores) - 1) / (1 + before @ before)
    slope = min(max(slope, 0), _MOST_FOLLOWED)
    return 1 + slope * before, 1 + slope * gap
