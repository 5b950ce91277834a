"""The best sequence of experts with few shifts, by dynamic programming."""

from __future__ import annotations

import numpy as np
from numba import types
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._engine.jit import array, routine
from .._engine.limits import check_memory
from .._input.params import check_count
from .._input.types import Table
from .._public import public
from ..losses import _LossLike
from ._problem import Problem


@routine(array(2), types.int64)
def _best_sequence(losses: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
    """The least total loss for each number of shifts up to m, and m's sequence."""
    n_rows, n = losses.shape
    # By last expert and shifts allowed: the least loss, and where its last run began.
    cost, began = np.zeros((n, m + 1)), np.zeros((n, m + 1), np.int32)
    ends = np.zeros((n_rows, 2, m + 1), np.int32)  # the best one's expert and start
    best, one_fewer = np.zeros(m + 1), np.full(m + 1, np.inf)
    for t in range(n_rows):
        for k in range(m):
            one_fewer[k + 1] = best[k]
        for k in range(m + 1):
            best[k] = np.inf
        expert, start = ends[t, 0], ends[t, 1]
        for j in range(n):
            loss, own, since = losses[t, j], cost[j], began[j]
            for k in range(m + 1):
                shift = one_fewer[k] < own[k]
                own[k] = (one_fewer[k] if shift else own[k]) + loss
                since[k] = t if shift else since[k]
            for k in range(m + 1):
                better = own[k] < best[k]
                best[k] = own[k] if better else best[k]
                expert[k] = j if better else expert[k]
                start[k] = since[k] if better else start[k]
    path, t = np.zeros(n_rows, np.int64), n_rows - 1
    while t >= 0 and m >= 0:
        for row in range(ends[t, 1, m], t + 1):
            path[row] = ends[t, 0, m]
        t, m = ends[t, 1, m] - 1, m - 1
    return best, path


@public("skagg.oracles")
def best_shifts(
    X: Table,
    y: ArrayLike,
    *,
    max_shifts: int,
    loss: _LossLike = "squared_error",
    awake: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> Bunch:
    """The best sequence of awake experts that changes at most `max_shifts` times.

    Rows are taken in the order given. `weights` has a row for each row of X, and
    `curve[m]` is the least mean loss with at most m shifts: inf where sleepers force
    more. It takes 8 bytes of memory per row and shift.
    """
    check_count("max_shifts", max_shifts, 0)
    p = Problem.read(X, y, loss, awake, sample_weight)
    counts = p.weight > 0
    m = min(int(max_shifts), len(p.y) - 1)
    check_memory(
        8 * len(p.y) * (m + 1), f"max_shifts={max_shifts}", "Ask for fewer shifts."
    )
    totals, path = _best_sequence()(np.ascontiguousarray(p.scored().expert_losses()), m)
    if totals[-1] == np.inf:
        raise ValueError(
            "No sequence of awake experts has as few as "
            f"max_shifts={max_shifts} shifts."
        )
    experts = path[np.maximum(np.cumsum(counts) - 1, 0)]
    return p.following(experts, curve=totals / p.weight.sum())
