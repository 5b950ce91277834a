"""Oracles whose weights depend on the row."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._input.params import check_choice
from .._input.times import read_times
from .._input.types import Table, Times
from .._public import public
from ..losses import _LossLike
from ._problem import Problem
from ._solvers import best_single, convex_weights, linear_weights


def _groups(keys: np.ndarray) -> list[np.ndarray]:
    return list(pd.Series(keys).groupby(keys).indices.values())


@public("skagg.oracles")
def best_per_partition(
    X: Table,
    y: ArrayLike,
    *,
    kind: Literal["expert", "convex"] = "expert",
    loss: _LossLike = "squared_error",
    awake: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> Bunch:
    """The best expert, or convex weights, for each set of awake experts.

    `kind` is "expert" or "convex". `weights` has a row for each row of X. Partial
    confidence counts as awake.
    """
    check_choice("kind", kind, "expert", "convex")
    p = Problem.read(X, y, loss, awake, sample_weight)
    p = p._replace(awake=1.0 * (p.awake > 0))
    weights = p.awake / np.maximum(p.awake.sum(axis=1, keepdims=True), 1)
    for rows in _groups(np.unique(p.awake, axis=0, return_inverse=True)[1].ravel()):
        if p.weight[rows].any():
            weights[rows] = (best_single if kind == "expert" else convex_weights)(
                p.scored(rows)
            )
    return p.result((weights * p.F).sum(axis=1), weights)


@public("skagg.oracles")
def prescient(
    X: Table,
    y: ArrayLike,
    *,
    kind: Literal["expert", "linear"] = "expert",
    time: Times | None = None,
    loss: _LossLike = "squared_error",
    awake: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> Bunch:
    """Bounds for a forecaster who already knows each outcome.

    `kind="expert"` takes the best awake expert on each row. `kind="linear"` takes the
    best linear weights for each round of `time`, which is only informative if rounds
    have more rows than there are experts. `weights` has a row for each row of X.
    """
    check_choice("kind", kind, "expert", "linear")
    p = Problem.read(X, y, loss, awake, sample_weight)
    if kind == "expert":
        return p.following(p.expert_losses().argmin(axis=1))
    n = len(p.y)
    weights = np.full(p.F.shape, 1 / p.F.shape[1])
    for rows in _groups(np.arange(n) if time is None else read_times(time, n, None)[0]):
        if p.weight[rows].any():
            weights[rows] = linear_weights(p.scored(rows))
    return p.result((weights * p.filled()).sum(axis=1), weights)
