"""The folds from which `fit` gets forecasts made without their row's outcome."""

from numbers import Integral

import numpy as np
from sklearn.model_selection import PredefinedSplit, TimeSeriesSplit, check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from .._input.caller import warn
from .._input.params import check
from .._input.rows import Rows
from .._input.types import Folds

Fold = tuple[np.ndarray, np.ndarray]  # the positions of the training and the test rows


def is_prefit(cv: Folds) -> bool:
    return isinstance(cv, str) and cv == "prefit"


def check_folds(cv: Folds) -> None:
    count = isinstance(cv, Integral) and not isinstance(cv, bool) and int(cv) >= 1
    splits = not isinstance(cv, str) and (
        hasattr(cv, "split") or hasattr(cv, "__iter__")
    )
    check("cv", cv, count or splits, "a positive integer, a splitter", ["prefit", None])


def is_splitter(cv: Folds) -> bool:
    return not (cv is None or isinstance(cv, Integral) or is_prefit(cv))


def is_known_to_ignore_order(cv: Folds) -> bool:
    """Tell by its type alone, for a start that has too few rows to ask the splitter."""
    in_order = isinstance(cv, TimeSeriesSplit | PredefinedSplit)
    return hasattr(cv, "get_n_splits") and _is_stock(cv) and not in_order


def train_on_later_rows(folds: list[Fold]) -> bool:
    return any(len(train) and train[-1] > test[0] for train, test in folds)


def fold_of_rows(folds: list[Fold], n_rows: int) -> np.ndarray:
    """Return the last fold that forecasts each row, or -1."""
    numbers = np.full(n_rows, -1)
    for k, (_, test) in enumerate(folds):
        numbers[test] = k
    return numbers


def plain_folds(
    cv: Folds, y: np.ndarray, are_classes: bool, trains: bool
) -> list[Fold]:
    """Return the folds that an integer means in scikit-learn's stacking.

    Where no expert is trained, any number of rows will do, so the folds adapt to it.
    """
    n_folds = max(int(cv), 2) if isinstance(cv, Integral) else 5
    if trains:
        return list(check_cv(n_folds, y, classifier=are_classes).split(y, y))
    numbers = np.arange(len(y)) * min(n_folds, len(y)) // len(y)
    if are_classes:  # each class is dealt out evenly
        numbers = np.argsort(np.argsort(y, kind="stable")) % n_folds
    return list(PredefinedSplit(numbers).split())


def check_splitter(cv: Folds, rows: Rows, params: dict[str, object]) -> None:
    """Refuse a splitter that needs groups and has none, and warn of unused ones."""
    if _reads_groups(cv) and "groups" not in params and rows.times is None:
        raise ValueError(f"cv={cv!r} needs groups. Pass fit(..., groups=...), or time.")
    # A splitter of the user's own may read groups without declaring it.
    if "groups" in params and not _reads_groups(cv) and _is_stock(cv):
        warn(f"cv={cv!r} ignores groups, so a group may be in training and in test.")


def _is_stock(cv: Folds) -> bool:
    return not hasattr(cv, "split") or type(cv).__module__.startswith("sklearn.")


def _reads_groups(cv: Folds) -> bool:
    if not hasattr(cv, "split"):
        return False
    return bool(get_routing_for_object(cv).consumes("split", ["groups"]))


def make_folds(
    cv: Folds,
    rows: Rows,
    order: np.ndarray | None,
    delay: int,
    params: dict[str, object],
) -> list[Fold]:
    """Return each fold's training and test positions in `rows`.

    `order` has the caller's positions, and `params` the splitter's arguments.
    """
    rounds = rows.rounds()
    if cv is None or isinstance(cv, Integral):
        return _walk_forward(int(cv or 5), rounds, delay)
    splitter = check_cv(cv)
    if _reads_groups(cv) and "groups" not in params:
        params = params | {"groups": rounds}
    # Explicit indices refer to the rows as the caller gave them.
    explicit = isinstance(cv, PredefinedSplit) or not hasattr(cv, "split")
    position = (
        np.argsort(order) if explicit and order is not None else np.arange(len(rounds))
    )
    folds = []
    for train, test in splitter.split(rows.X, rows.y, **params):
        train, test = np.sort(position[train]), np.sort(position[test])
        if np.intersect1d(train, test).size:
            raise ValueError("cv has a fold that trains on rows it then forecasts.")
        if len(train) and len(test) and train[-1] < test[0]:
            # It means to respect time, but knows nothing of rounds or the delay.
            train = train[rounds[train] < rounds[test[0]] - delay]
        if len(test):
            folds.append((train, test))
    if not folds:
        raise TypeError(
            "cv gave no folds. A generator can be used once only: pass a list."
        )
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
