"""Oracles with one set of weights throughout."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._input.types import Table
from .._public import public
from .._report.summary import ratio
from ..losses import _LossLike
from ._problem import Problem
from ._solvers import best_single, convex_weights, linear_weights


def conditioned(p: Problem, q: np.ndarray) -> Bunch:
    """Weights renormalised over the awake; a row counts by their awake total."""
    share = p.awake @ q
    return p.result(ratio((p.awake * np.nan_to_num(p.F)) @ q, share), q, share)


@public("skagg.oracles")
def best_expert(
    X: Table,
    y: ArrayLike,
    *,
    loss: _LossLike = "squared_error",
    awake: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> Bunch:
    """The expert with the least mean loss on the rows where it is awake.

    `weights` marks it with a 1, and `share` is how much each row counted.
    """
    p = Problem.read(X, y, loss, awake, sample_weight)
    return conditioned(p, best_single(p.scored()))


@public("skagg.oracles")
def best_convex(
    X: Table,
    y: ArrayLike,
    *,
    loss: _LossLike = "squared_error",
    awake: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> Bunch:
    """The best fixed weights that are non-negative and sum to 1.

    As in Devaine et al. (2013), they are renormalised over the awake, and a row
    counts in proportion to their awake total, which is returned as `share`. The
    optimum is global for any loss that is convex in the forecast.
    """
    p = Problem.read(X, y, loss, awake, sample_weight)
    return conditioned(p, convex_weights(p.scored()))


@public("skagg.oracles")
def best_linear(
    X: Table,
    y: ArrayLike,
    *,
    loss: _LossLike = "squared_error",
    awake: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> Bunch:
    """The best fixed weights of any sign, with no intercept.

    The mean of the awake stands in for sleepers. For log loss, whose clipping is not
    convex, and for a custom loss, this is a local optimum.
    """
    p = Problem.read(X, y, loss, awake, sample_weight)
    weights = linear_weights(p.scored())
    return p.result(p.filled() @ weights, weights)
