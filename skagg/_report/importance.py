"""What each expert adds: the loss of replays that leave some of them out."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import nnls
from sklearn.utils.parallel import delayed

from .._engine.tasks import progress_bar, run_tasks
from .._input.types import Floats
from .groups import Groups, ratio
from .record import Record
from .scores import Contenders, plain_mean, scores_of

#: An error counts as at most so many times its series' usual one, in the ranking.
_LARGEST_ERROR = 10
#: This share of the least squared error is added to each expert's own, so that twins
#: cannot gain by cancelling each other.
_RIDGE = 0.01


def importance_table(
    record: Record,
    names: Sequence[str],
    replay: Callable[[tuple[str, ...]], Floats],
    last: int | None,
    n_jobs: int | None,
    verbose: bool,
) -> pd.DataFrame:
    """Return the table that an estimator's `importance` gives.

    `replay` takes some experts' names, and returns the record's forecasts as they would
    have been with those alone.
    """
    is_recent = record.is_among_last(last)
    recent = record.take(is_recent)
    if np.isnan(recent.y + recent.forecast).all():
        raise ValueError("importance needs outcomes, but none of these rows has one.")
    order = [names[j] for j in _ranking(recent, names)]
    without = [tuple(other for other in names if other != name) for name in names]
    up_to = [
        tuple(x for x in names if x in order[: order.index(name) + 1]) for name in names
    ]
    sets = [each for each in dict.fromkeys([tuple(names), *without, *up_to]) if each]
    # The replays would only repeat the warnings that these rows drew when first passed.
    with (
        progress_bar(verbose, len(sets), "Replaying", "replay") as progress,
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        tasks = [delayed(replay)(each) for each in sets]
        forecasts = np.column_stack(
            run_tasks(tasks, n_jobs, progress, prefer="threads")
        )

    # Where no expert is left awake, the series' mean outcome stands in.
    table = np.column_stack([forecasts[is_recent], np.full(len(recent), np.nan)])
    mean = pd.Series(recent.y).groupby(recent.series).transform("mean").to_numpy()
    table = np.where(np.isnan(table), (mean + 0 * table[:, 0])[:, None], table)
    labels = [str(each) for each in (*sets, ())]
    losses = scores_of(recent, Contenders(labels, table, 1.0 * ~np.isnan(table))).losses
    samples = recent.samples()
    groups = Groups([], samples.rounds, not record.is_unordered)
    weight = samples.sample_weight[:, None] + 0 * np.nan_to_num(losses)
    means = groups.mean(losses, weight)[0]
    ratios = ratio(means, np.full(len(means), means[0]))
    errors = groups.standard_error(losses - ratios * losses[:, :1], weight)[0]
    ratios, errors = (
        pd.Series(a, labels) for a in (ratios, errors / (means[0] or np.nan))
    )
    columns = {
        "without": ratios[map(str, without)].to_numpy(),
        "without_se": errors[map(str, without)].to_numpy(),
        "rank": [order.index(name) + 1 for name in names],
        "up_to_here": ratios[map(str, up_to)].to_numpy(),
    }
    return pd.DataFrame(columns, pd.Index(names, name="expert")).sort_values("rank")


def _ranking(record: Record, names: Sequence[str]) -> list[int]:
    """Order the experts by forward selection: each adds most to those before it.

    Replaying every candidate would cost too much, so fixed weights stand in.
    """
    F = record.F[:, [record.experts.index(name) for name in names]]
    # A quantile is not meant to be near the outcome, so the aggregate's is its target.
    target = record.forecast if record.levels else record.y
    errors = np.where(record.set_aside[:, -1:], np.nan, F - target[:, None])
    known = ~np.isnan(errors).all(axis=1)
    errors, series = errors[known], record.series[known]
    typical = pd.Series(plain_mean(abs(errors), 1.0 * ~np.isnan(errors)))
    usual = typical.groupby(series).transform("mean").to_numpy()[:, None]
    errors = ratio(errors, usual + 0 * errors).clip(-_LARGEST_ERROR, _LARGEST_ERROR)
    # A sleeper counts as the row's worst expert, since alone it would be of no use.
    worst = np.take_along_axis(errors, np.nan_to_num(abs(errors)).argmax(1)[:, None], 1)
    root = np.sqrt(record.sample_weight[known])[:, None]
    alone = np.nan_to_num(np.where(np.isnan(errors), worst, errors))
    chosen = [int(((root * alone) ** 2).sum(axis=0).argmin())]
    # Beside the first, a sleeper does no harm, so it takes the first one's error.
    errors = root * np.where(np.isnan(errors), alone[:, chosen], errors)
    gram = errors.T @ errors
    gram += (_RIDGE * gram.diagonal().min() + 1e-9) * np.eye(len(gram))

    rest = [j for j in range(len(names)) if j not in chosen]
    while rest:
        losses = [_least_loss(gram[np.ix_([*chosen, j], [*chosen, j])]) for j in rest]
        chosen.append(rest.pop(int(np.argmin(losses))))
    return chosen


def _least_loss(gram: Floats) -> float:
    """Add the least squared errors of two mixes: of shares, and of any signs.

    The second tells experts apart once shares can gain nothing from any of them.
    """
    root = np.linalg.cholesky(gram)
    target = np.linalg.solve(root, np.ones(len(gram)))
    return 1 / nnls(root.T, target)[0].sum() + 1 / (target @ target)
