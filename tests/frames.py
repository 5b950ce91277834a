"""Cross-validation frames, and the live loop that a backtest must equal."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import skagg
from skagg import ForecastCombiner

KEYS = ["unique_id", "ds"]


def cv_frame(n_series=3, n_cutoffs=12, horizon=3, seed=0):
    """Random walks of unlike sizes. The models' errors grow with the horizon."""
    rng = np.random.default_rng(seed)
    walks = 50 + rng.normal(size=(n_series, n_cutoffs + horizon + 1)).cumsum(axis=1)
    series, cutoff, h = np.indices((n_series, n_cutoffs, horizon)).reshape(3, -1)
    ds, size = cutoff + h + 1, 10.0 ** (series % 3)
    y, noise = walks[series, ds], rng.normal(size=(3, len(ds)))
    models = {
        "naive": walks[series, cutoff],
        "good": y + 0.5 * noise[0] * np.sqrt(h + 1),
        "biased": y + 1 + noise[1],
    }
    keys = {"unique_id": [f"s{k}" for k in series], "ds": ds, "cutoff": cutoff}
    return pd.DataFrame(keys | {k: size * v for k, v in {"y": y, **models}.items()})


def actuals_of(cv):
    return cv[[*KEYS, "y"]].dropna().drop_duplicates()


def combiner(lag=0, level=None, **options):
    return ForecastCombiner(lag=lag, level=level, **{"revisable": 0} | options)


def live_loop(model, cv, lag=0, between=lambda model: model):
    """Each cutoff gets the outcomes known by then, and only the columns in use."""
    actuals, parts = actuals_of(cv), []
    for cutoff, rows in cv.groupby("cutoff"):
        model = between(model.observe(actuals[actuals.ds + lag <= cutoff]))
        parts.append(model.issue(rows.drop(columns="y").dropna(axis=1, how="all")))
        model = between(model)
    return model, pd.concat(parts).loc[cv.index]


def ragged(seed):
    """Rows, cutoffs, outcomes and forecasts go missing, and a model joins late."""
    cv, rng = cv_frame(seed=seed), np.random.default_rng(seed)
    cv["late"] = (cv.y + rng.normal(size=len(cv))).where(cv.cutoff >= 5)
    cv["biased"] = cv.biased.where(rng.random(len(cv)) > 0.2)
    cv["y"] = cv.y.where(cv.ds != rng.integers(12))
    kept = (rng.random(len(cv)) > 0.2) & (cv.cutoff != rng.integers(12))
    return cv[kept & ((cv.unique_id != "s0") | (cv.cutoff > 3))].sample(
        frac=1, random_state=0
    )


def saved_and_loaded(model):
    if "_fitted" not in vars(model):
        return model
    with tempfile.TemporaryDirectory() as folder:
        skagg.save(model, Path(folder, "model"))
        return skagg.load(Path(folder, "model"))
