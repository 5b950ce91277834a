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

#: Fewer rows than this may be sorted, or in blocks, by chance.
_FEWEST_TO_JUDGE = 20


def is_prefit(cv: Folds) -> bool:
    return isinstance(cv, str) and cv == "prefit"


def check_folds(cv: Folds) -> None:
    count = isinstance(cv, Integral) and not isinstance(cv, bool) and int(cv) >= 1
    splits = not isinstance(cv, str) and (
        hasattr(cv, "split") or hasattr(cv, "__iter__")
    )
    check("cv", cv, count or splits, "a positive integer, a splitter", ["prefit", None])


def follows_order(cv: Folds) -> bool:
    """Tell whether `cv` takes the rows as they come, as no splitter was chosen."""
    return cv is None or isinstance(cv, Integral) or is_prefit(cv)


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


def are_in_blocks(labels: np.ndarray) -> bool:
    """Tell a file sorted by its labels from a series whose labels merely persist.

    Both change label far less often than chance would. But a sorted file has only a
    few blocks, or lacks a common class in one of its halves.
    """
    labels = labels[labels >= 0].astype(int)
    if len(labels) < _FEWEST_TO_JUDGE:
        return False
    shares, n_changes = (
        np.bincount(labels) / len(labels),
        np.count_nonzero(np.diff(labels)),
    )
    common = np.flatnonzero(shares >= 0.05)
    lacks = any(not np.isin(common, half).all() for half in np.array_split(labels, 2))
    by_chance = len(labels) * (1 - shares @ shares)
    return bool(4 * n_changes < by_chance and (lacks or n_changes <= 3 * len(shares)))


def shuffled_folds(cv: Folds, labels: np.ndarray) -> list[Fold]:
    """Return stratified folds for labels that come in blocks, and say so."""
    warn(
        f"The labels come in blocks, as in a sorted file, so cv={cv!r} uses shuffled, "
        "stratified folds and ignores the rows' order. To silence this, pass a "
        "splitter as cv; or pass `time` if the rows are in time order."
    )
    n_folds = max(cv, 2) if isinstance(cv, int) else 5
    # Rare classes are dealt out like the others, where StratifiedKFold would refuse.
    order = np.lexsort((np.random.default_rng(0).random(len(labels)), labels))
    numbers = np.argsort(order) % min(n_folds, len(labels))
    return [
        (np.flatnonzero(numbers != k), np.flatnonzero(numbers == k))
        for k in np.unique(numbers)
    ]


def drifts(y: np.ndarray) -> bool:
    """Tell whether outcomes resemble their neighbours, as those of a series do.

    That is when the last outcome forecasts the next one better than their mean does.
    """
    y = y[~np.isnan(y)]
    if len(y) < _FEWEST_TO_JUDGE or not y.any():
        return True
    y = y / abs(y).max()  # squares of huge outcomes would overflow
    return bool(np.mean(np.diff(y) ** 2) <= y.var())


def warn_if_sorted(cv: Folds, y: np.ndarray) -> None:
    steps = np.diff(y[~np.isnan(y)])
    if (
        len(steps) >= _FEWEST_TO_JUDGE
        and steps.any()
        and min((steps > 0).sum(), (steps < 0).sum()) <= np.count_nonzero(steps) / 100
    ):
        warn(
            f"y is sorted, but with cv={cv!r} the rows are taken to be in time order. "
            "If they are, pass `time` to silence this. If their order means nothing, "
            "pass cv=KFold(5, shuffle=True)."
        )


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
    # A splitter of the user's own may read groups without declaring it.
    if "groups" in params and not _reads_groups(cv) and _is_stock(cv):
        warn(f"cv={cv!r} ignores groups, so a group may be in training and in test.")
    if cv is None or isinstance(cv, Integral):
        return _walk_forward(int(cv or 5), rounds, delay)
    splitter = check_cv(cv)
    if _reads_groups(cv) and "groups" not in params:
        params = params | {"groups": rounds}
        if rows.times is None:
            warn(
                f"cv={cv!r} got neither groups nor time, so each row is a group of its "
                "own. Pass fit(..., groups=...)."
            )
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
