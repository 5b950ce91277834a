"""Joint futures, by a Gaussian copula over the quantiles that were issued.

Two errors' correlation is that of their horizons times that of their series. Both come
from the ranks of past errors.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from sklearn.utils import check_random_state
from sklearn.utils.extmath import randomized_svd

from .._engine.limits import check_memory
from .._input.params import check_count
from .._input.types import Floats, Ints, Seed
from .groups import ratio
from .record import Record
from .scores import median_of

#: With no evidence, one series' errors add up over the horizons like a random walk's.
#: That assumption counts for so many rounds of errors.
_WEIGHT_OF_ASSUMPTIONS = 4
#: What series share is summed up in at most so many common factors.
_MOST_FACTORS = 30
#: The errors of so many latest rounds are read.
_RECENT_ROUNDS = 400


class Marginals(NamedTuple):
    """The rows to sample. `horizon` is None if they are a round of an aggregator."""

    series: Ints
    horizon: Ints | None
    forecast: Floats
    levels: Floats  # sorted; two at least
    quantiles: Floats  # by row and level
    least: Floats  # 0 where a floor is inferred, or else -inf


def check_request(n_rows: int, n_paths: int) -> None:
    check_count("n_paths", n_paths, 1)
    what = f"{n_paths:,} paths of {n_rows:,} rows"
    check_memory(3 * 8 * n_rows * n_paths, what, "Ask for fewer of either.")


def sample_paths(
    past: Record, rows: Marginals, n_paths: int, random_state: Seed
) -> Floats:
    """Return outcomes by row and path. `past` holds only outcomes that are known."""
    errors = _scaled_errors(past)
    if errors.empty or np.isnan(rows.quantiles[~np.isnan(rows.forecast)]).all():
        raise ValueError(
            f"sample needs past errors, but {past.names.history} has too few outcomes "
            "that are known by now."
        )
    horizon = rows.horizon
    if horizon is None:
        horizon = pd.Series(rows.series).groupby(rows.series).cumcount().to_numpy() + 1
    # If no round has had two rows of a series, each row is a round of its own.
    alone = rows.horizon is None and (past.is_unordered or errors.horizon.max() == 1)
    random = check_random_state(random_state)
    scores = _normal_scores(errors, rows.series, horizon, alone, n_paths, random)
    paths = _outcomes(scores, errors.error.to_numpy(), rows)
    return np.maximum(paths, rows.least[:, None], out=paths).clip(*past.y_range)


def _scaled_errors(past: Record) -> pd.DataFrame:
    """Return the recent errors over their usual size, with their normal scores."""
    if len(past):
        past = past.last(None if past.is_unordered else _RECENT_ROUNDS)
    middle = median_of(past.forecast.reshape(-1, past.width), past.levels or (0.5,))
    past = past.samples()
    table = pd.DataFrame({"series": past.series, "round": past.rounds})
    places = table.groupby(["series", "round"]).cumcount() + 1
    table["horizon"] = places if past.horizon is None else past.horizon
    table["error"] = np.where(past.set_aside[:, -1], np.nan, past.y - middle)
    table = table.dropna()
    for key in "series", "horizon":
        size = table.error.abs().groupby(table[key]).transform("mean")
        table["error"] = np.nan_to_num(ratio(table.error.to_numpy(), size.to_numpy()))
    return table.assign(score=ndtri(table.error.rank() / (len(table) + 1)))


def _normal_scores(
    errors: pd.DataFrame,
    series: Ints,
    horizon: Ints,
    are_independent: bool,
    n_paths: int,
    random: np.random.RandomState,
) -> Floats:
    """Draw a standard normal value for each row and path."""
    (owners, s), (horizons, h) = (
        np.unique(a, return_inverse=True) for a in (series, horizon)
    )
    n = len(horizons)
    n_bytes = 8 * n * (3 * n * (not are_independent) + 2 * len(owners) * n_paths)
    check_memory(n_bytes, f"Paths of {n:,} steps", "Ask for fewer rows or paths.")
    common, own = _series_factors(errors, owners)
    factors = random.standard_normal((common.shape[1], n * n_paths))
    draws = random.standard_normal((len(owners), n * n_paths)) * own[:, None]
    draws += common @ factors
    draws = draws.reshape(len(owners), n, n_paths)
    return (draws if are_independent else _horizons_root(errors, horizons) @ draws)[
        s, h
    ]


def _horizons_root(errors: pd.DataFrame, horizons: Ints) -> Floats:
    """Return a square root of the correlation between one series' horizons."""
    table = errors.pivot_table("score", ["series", "round"], "horizon")
    table = table.reindex(columns=horizons).to_numpy()
    scores, known = np.nan_to_num(table), 1.0 * ~np.isnan(table)
    steps = horizons - min(horizons.min() - 1, 0)
    assumed = np.sqrt(np.minimum.outer(steps, steps) / np.maximum.outer(steps, steps))
    sizes = (scores**2).T @ known + _WEIGHT_OF_ASSUMPTIONS
    products = scores.T @ scores + _WEIGHT_OF_ASSUMPTIONS * assumed
    # Each pair has its own rows, so the matrix may need mending to be a correlation.
    values, vectors = np.linalg.eigh(products / np.sqrt(sizes * sizes.T))
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _shared_part(errors: pd.DataFrame) -> float:
    """Return the mean correlation of two series' errors. A common bias counts too."""
    sums = errors.assign(square=errors.error**2).groupby(["round", "horizon"])
    total, square, n = sums.error.sum(), sums.square.sum(), sums.size()
    pairs = ((n - 1) * square).sum()
    return float(np.clip((total**2 - square).sum() / pairs, 0, 1)) if pairs else 0.0


def _series_factors(errors: pd.DataFrame, owners: Ints) -> tuple[Floats, Floats]:
    """Return each series' loadings on common factors, and on a factor of its own."""
    table = errors.pivot_table("score", "series", ["round", "horizon"]).reindex(owners)
    scores = table.fillna(0).to_numpy()
    size = np.linalg.norm(scores, axis=1, keepdims=True)
    n_rounds = errors.groupby("series")["round"].nunique().reindex(owners, fill_value=0)
    known = (n_rounds / (n_rounds + _WEIGHT_OF_ASSUMPTIONS)).to_numpy()[:, None]
    scores = np.sqrt(known) * scores / np.where(size > 0, size, 1)
    vectors, values, _ = randomized_svd(scores, _MOST_FACTORS, random_state=0)
    common = np.c_[vectors * values, np.sqrt(_shared_part(errors) * (1 - known))]
    return common, np.sqrt((1 - (common**2).sum(axis=1)).clip(0))


def _outcomes(scores: Floats, errors: Floats, rows: Marginals) -> Floats:
    """Give the scores the shape of past errors, stretched through the quantiles."""
    grid = np.linspace(-6, 6, 601)
    # Some of a normal shape keeps the curve rising, where errors are few or alike.
    normal = max(10 / (10 + len(errors)), 0.01)
    shape = (1 - normal) * np.quantile(errors, ndtr(grid)) + normal * grid
    knots, values = np.interp(ndtri(rows.levels), grid, shape), rows.quantiles
    at = np.searchsorted(rows.levels, 0.5)
    if 0 < at < len(knots) and knots[at - 1] < 0 < knots[at] and rows.levels[at] > 0.5:
        # An error of 0 is the forecast itself.
        middle = rows.forecast.clip(values[:, at - 1], values[:, at])
        knots, values = np.insert(knots, at, 0), np.insert(values, at, middle, axis=1)
    shaped = np.interp(scores, grid, shape)
    piece = np.searchsorted(knots[1:-1], shaped).astype(np.int16)
    slopes = np.diff(values) / np.diff(knots)
    shaped *= np.take_along_axis(slopes, piece, 1)
    shaped += np.take_along_axis(values[:, :-1] - slopes * knots[:-1], piece, 1)
    return shaped
