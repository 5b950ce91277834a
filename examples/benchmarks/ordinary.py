"""Ordinary tables: against stacking, voting, selection and a grid search.

    python examples/benchmarks/ordinary.py [numbers classes grids pools growth]

It needs the `test` extra, and nothing else. The output is Markdown.
"""

import sys
import tracemalloc
from time import perf_counter
from timeit import timeit

import numpy as np
import ordinary_tables as data
import pandas as pd
from joblib import Parallel, delayed
from lightgbm import LGBMRegressor
from scipy.stats import gmean
from sklearn.compose import TransformedTargetRegressor
from sklearn.datasets import make_friedman1
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    StackingClassifier,
    StackingRegressor,
)
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    RandomizedSearchCV,
    StratifiedKFold,
    cross_val_predict,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor
from tables import rmse, show

from skagg import OnlineAggregator, OnlineAggregatorClassifier
from skagg.experts import default_classifiers, default_regressors, grid

SUMMARY = {"geometric mean": gmean, "worst": np.max}
GRIDS = {
    "boosting": (
        LGBMRegressor(n_estimators=60, verbose=-1, n_jobs=1),
        {
            "learning_rate": [0.03, 0.1, 0.3],
            "num_leaves": [4, 12, 31],
            "min_child_samples": [5, 20],
        },
    ),
    "SVR": (
        TransformedTargetRegressor(
            make_pipeline(StandardScaler(), SVR()), transformer=StandardScaler()
        ),
        {
            "regressor__svr__C": [0.1, 1, 10, 100],
            "regressor__svr__gamma": [0.001, 0.01, 0.1, 1],
        },
    ),
    "ridge": (
        make_pipeline(StandardScaler(), Ridge()),
        {"ridge__alpha": np.logspace(-3, 5, 17)},
    ),
    "trees": (
        DecisionTreeRegressor(random_state=0),
        {"max_depth": [2, 4, 7, None], "min_samples_leaf": [1, 3, 10, 30]},
    ),
}


def greedy_weights(folds, loss, n_steps=50):
    """Caruana and others' selection with replacement, on the folds' forecasts."""
    counts, each = np.zeros(folds.shape[-1]), np.eye(folds.shape[-1])
    for step in range(1, n_steps + 1):
        counts[np.argmin([loss(folds @ (counts + one) / step) for one in each])] += 1
    return counts / n_steps


def one_split(X, y, X_test, y_test, are_classes):
    experts, method = (
        data.experts(are_classes),
        "predict_proba" if are_classes else "predict",
    )
    stacking, ours, splitter = (
        (StackingClassifier, OnlineAggregatorClassifier, StratifiedKFold)
        if are_classes
        else (StackingRegressor, OnlineAggregator, KFold)
    )
    cv = splitter(5, shuffle=True, random_state=0)

    def loss(forecast, truth=y):
        return (
            log_loss(truth, forecast.clip(0, 1))
            if are_classes
            else rmse(forecast, truth)
        )

    models = {
        "stacking": stacking(experts, cv=cv),
        "skagg": ours(experts, cv=cv),
        "stacking, no cv": stacking(experts),
        "skagg, no cv": ours(experts),
    }
    forecasts = {k: getattr(m.fit(X, y), method)(X_test) for k, m in models.items()}
    each = np.stack(
        [getattr(e, method)(X_test) for e in models["skagg"].estimators_], -1
    )
    folds = np.stack(
        [cross_val_predict(e, X, y, cv=cv, method=method) for _, e in experts], -1
    )
    forecasts["voting"] = each.mean(axis=-1)
    forecasts["best expert"] = each @ greedy_weights(folds, loss, 1)
    forecasts["greedy"] = each @ greedy_weights(folds, loss)
    return {name: loss(forecast, y_test) for name, forecast in forecasts.items()}


def against_stacking(title, tables, are_classes):
    rows = {}
    for name, columns in tables.items():
        splits = data.splits(*data.read(name, columns), are_classes)
        found = Parallel(-1)(delayed(one_split)(*each, are_classes) for each in splits)
        mean = {key: np.mean([each[key] for each in found]) for key in found[0]}
        rows[name] = {
            k: mean[k] / mean["stacking"]
            for k in ("skagg", "voting", "best expert", "greedy")
        }
        rows[name]["skagg, renamed"] = mean["skagg, no cv"] / mean["stacking, no cv"]
    show(title, rows, SUMMARY)


def numbers():
    against_stacking("RMSE over stacking's", data.NUMBERS, False)
    against_stacking("The same on other tables", data.UNSEEN_NUMBERS, False)


def classes():
    against_stacking("Log loss over stacking's", data.CLASSES, True)
    against_stacking("The same on other tables", data.UNSEEN_CLASSES, True)


def one_search(estimator, settings, X, y, X_test, y_test):
    cv = KFold(5, shuffle=True, random_state=0)
    models = (
        OnlineAggregator(grid(estimator, settings), cv=cv, max_experts=4),
        GridSearchCV(estimator, settings, cv=cv, scoring="neg_mean_squared_error"),
    )
    ours, theirs = (
        [
            timeit(lambda m=m: m.fit(X, y), number=1),
            min(timeit(lambda m=m: m.predict(X_test), number=1) for _ in range(10)),
            rmse(m.predict(X_test), y_test),
        ]
        for m in models
    )
    return np.divide(ours, theirs)


def grids():
    tables = [
        data.read(*pair) for pair in data.NUMBERS.items() if "sorted" not in pair[0]
    ]
    splits = [next(data.splits(X, y, False)) for X, y in tables if len(y) < 5000]
    one_search(*GRIDS["trees"], *splits[0])  # this compiles
    rows = {}
    for name, search in GRIDS.items():
        found = np.array([one_search(*search, *split) for split in splits])
        fit, predict, error = gmean(found)
        rows[name] = {
            "RMSE": error,
            "worst RMSE": found[:, 2].max(),
            "time to fit": fit,
            "time to predict": predict,
        }
    show("max_experts=4, over GridSearchCV", rows, {"geometric mean": gmean})


BOOSTING = {
    "learning_rate": [0.03, 0.06, 0.1, 0.2],
    "max_leaf_nodes": [7, 15, 31, 63],
    "min_samples_leaf": [5, 10, 20, 40],
    "l2_regularization": [0, 0.1, 1, 10],
}


def one_pool(name, columns, are_classes):
    """Return the pool's error and time over the search's, which gets only numbers."""
    raw, y = data.read(name, columns, raw=True)
    train, _, test, _ = next(data.splits(np.arange(len(y)), y, are_classes))
    kind, boosting, experts, scoring = (
        (
            OnlineAggregatorClassifier,
            HistGradientBoostingClassifier,
            default_classifiers,
            "neg_log_loss",
        )
        if are_classes
        else (
            OnlineAggregator,
            HistGradientBoostingRegressor,
            default_regressors,
            "neg_mean_squared_error",
        )
    )
    search = RandomizedSearchCV(
        boosting(random_state=0),
        BOOSTING,
        n_iter=12,
        cv=3,
        scoring=scoring,
        random_state=0,
    )
    found = []
    for model, X in (kind(experts()), raw), (search, pd.get_dummies(raw).astype(float)):
        began = perf_counter()
        model.fit(X.iloc[train], y[train])
        seconds, rows = perf_counter() - began, X.iloc[test]
        error = (
            log_loss(y[test], model.predict_proba(rows))
            if are_classes
            else rmse(model.predict(rows), y[test])
        )
        found.append([error, seconds])
    return dict(zip(["error", "time"], np.divide(*found)))


def pools():
    numbers, classes = (
        data.NUMBERS | data.UNSEEN_NUMBERS,
        data.CLASSES | data.UNSEEN_CLASSES,
    )
    for title, tables in {"RMSE": numbers, "Log loss": classes}.items():
        found = Parallel(-1)(
            delayed(one_pool)(*pair, tables is classes) for pair in tables.items()
        )
        show(
            f"{title}: the default pool over a random search",
            dict(zip(tables, found)),
            SUMMARY,
        )


def growth():
    found = []
    for n_rows in 10_000, 100_000:
        X, y = make_friedman1(n_rows, random_state=0)
        tracemalloc.start()
        seconds = timeit(
            lambda X=X, y=y: OnlineAggregator(default_regressors()).fit(X, y), number=1
        )
        found.append([seconds, tracemalloc.get_traced_memory()[1]])
        tracemalloc.stop()
    ratios = dict(zip(["time", "memory"], np.divide(found[1], found[0])))
    show("The default pool", {"100,000 rows over 10,000": ratios})


if __name__ == "__main__":
    parts = {f.__name__: f for f in (numbers, classes, grids, pools, growth)}
    for name in sys.argv[1:] or parts:
        parts[name]()
