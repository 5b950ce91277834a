"""The folds from which `fit` gets forecasts made without their row's outcome."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import PredefinedSplit, check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from .._input.params import check
from .._input.rows import Rows


def is_prefit(cv: Any) -> bool:
    return isinstance(cv, str) and cv == "prefit"


def check_folds(cv: Any) -> None:
    count = isinstance(cv, Integral) and not isinstance(cv, bool) and int(cv) >= 1
    splits = not isinstance(cv, str) and (
        hasattr(cv, "split") or hasattr(cv, "__iter__")
    )
    check("cv", cv, count or splits, "a positive integer, a splitter", ["prefit"])


def make_folds(
    cv: Any, rows: Rows, order: np.ndarray | None, delay: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Train and test positions in `rows`; `order` has the caller's positions."""
    rounds = rows.rounds()
    if isinstance(cv, Integral):
        return _walk_forward(int(cv), rounds, delay)
    splitter, extra = check_cv(cv), {}
    if get_routing_for_object(splitter).consumes("split", ["groups"]):
        extra["groups"] = rounds
    # Explicit indices refer to the rows as the caller gave them.
    explicit = isinstance(cv, PredefinedSplit) or not hasattr(cv, "split")
    position = (
        np.argsort(order) if explicit and order is not None else np.arange(len(rounds))
    )
    folds = []
    for train, test in splitter.split(rows.X, rows.y, **extra):
        train, test = np.sort(position[train]), np.sort(position[test])
        if np.intersect1d(train, test).size:
            raise ValueError("cv has a fold that trains on rows it then forecasts.")
        if len(train) and len(test) and train[-1] < test[0]:
            # It means to respect time, but knows nothing of rounds or the delay.
            train = train[rounds[train] < rounds[test[0]] - delay]
        if len(test):
            folds.append((train, test))
    return folds


def _walk_forward(n_folds: int, rounds: np.ndarray, delay: int) -> list:
    n_rounds, needed = int(rounds[-1]) + 1, n_folds + 1 + delay
    if n_rounds < needed:
        raise ValueError(
            f"cv={n_folds} with delay={delay} needs at least {needed} rounds to start; "
            f"got {n_rounds} (n_samples={len(rounds)}). Pass more rounds, lower cv, or "
            "use fitted experts with cv='prefit'."
        )
    size = min(n_rounds // (n_folds + 1), (n_rounds - delay - 1) // n_folds)
    starts = n_rounds - size * np.arange(n_folds, 0, -1)
    edges = np.searchsorted(
        rounds, np.column_stack([starts - delay, starts, starts + size])
    )
    return [(np.arange(known), np.arange(start, stop)) for known, start, stop in edges]
