"""The default on real tables and frames, with useless experts added."""

import numpy as np
import pandas as pd
from horizons import score
from tables import rmse, show, with_baselines

from skagg import ForecastCombiner, OnlineAggregator

SUMMARY = {"median": np.median, "worst": np.max}


def useless_columns(X, y, time, series):
    """Noise is in units of the best regular expert's RMSE on that series."""
    rng, mean, awake = np.random.default_rng(0), np.nanmean(X, axis=1), np.isfinite(X)
    errors = (
        pd.DataFrame((X - y[:, None]) ** 2).groupby(series).transform("mean") ** 0.5
    )
    best = errors.loc[:, awake.mean(axis=0) >= min(0.5, awake.mean(axis=0).max())]
    best = best.min(axis=1).fillna(best.min(axis=1).median()).to_numpy()
    rounds = pd.factorize(time, sort=True)[0]
    return {
        "noise ×30": mean + 30 * best * rng.normal(size=len(y)),
        "noise ×1,000": mean + 1000 * best * rng.normal(size=len(y)),
        "constant": np.full(len(y), np.nanmean(y)),
        "shuffled": rng.permutation(mean),
        "drifting": mean + best * np.expm1(20 * (rounds / rounds.max() - 0.25).clip(0)),
    }


def _ratios(error_with, columns):
    cases = {name: {name: column} for name, column in columns.items()}
    clean = error_with({})
    return {
        k: error_with(more) / clean for k, more in (cases | {"all": columns}).items()
    }


def _on_table(delay, X, y, time):
    def error_with(more):
        table, scored = (
            np.column_stack([X, *more.values()]),
            pd.factorize(time)[0] > delay,
        )
        forecast = OnlineAggregator(delay=delay).fit_predict(table, y, time=time)
        return rmse(forecast[scored], y[scored])

    return _ratios(error_with, useless_columns(X, y, time, np.zeros(len(y))))


def _on_frame(name, frame):
    def error_with(more):
        result = ForecastCombiner().fit_predict(
            frame.drop(columns="scale").assign(**more)
        )
        return score(
            name, frame.assign(skagg=result.skagg)[frame.cutoff >= frame.ds.min()]
        )

    X = frame.drop(columns=["unique_id", "ds", "cutoff", "y", "scale"]).to_numpy(float)
    y, series = frame.y.to_numpy(float), frame.unique_id.to_numpy()
    return _ratios(error_with, useless_columns(X, y, frame.cutoff, series))


def useless(folder):
    rows = {
        name: _on_table(int(base.delay), X, y, time)
        for name, base, _, X, y, time in with_baselines(folder)
    }
    show("Tables: the error with useless experts, over that without", rows, SUMMARY)
    rows = {}
    for path in sorted((folder / "horizons").glob("*.gz")):
        frame, name = pd.read_csv(path), path.name.split(".")[0]
        rows[name] = _on_frame(
            name, frame.drop(columns=frame.filter(regex="-(lo|hi)-"))
        )
    show("Frames: the same", rows, SUMMARY)
