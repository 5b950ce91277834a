"""What `health` finds and misses, and what a cap on an expert costs."""

import numpy as np
import pandas as pd
from tables import read, rmse, show

from skagg import OnlineAggregator
from skagg.rules import Auto

WEEK = 7


def _faults(column, y, per_day, rng):
    """By name: the status it should get, and the expert's forecasts over a week."""
    week, error = column[-WEEK * per_day :], rmse(column, y)
    day_before = column[-(WEEK + 1) * per_day : -WEEK * per_day]
    return {
        "absent": ("missing", week * np.nan),
        "one value": ("frozen", np.full(len(week), day_before[-1])),
        "one day again": ("frozen", np.tile(day_before, WEEK)),
        "×1000": ("wild", week * 1000),
        "−9999": ("wild", np.full(len(week), -9999.0)),
        "noise": ("degraded", week + 3 * error * rng.normal(size=len(week))),
        "bias": ("degraded", week + 3 * error),
    }


def _statuses(X, y, time):
    model = OnlineAggregator(rule="uniform").fit(X, y, time=time)
    return model.health(last=WEEK).status.to_numpy()


def health(folder):
    rows, rng = {}, np.random.default_rng(0)
    for name in "victoria_load", "epf_de", "epf_pjm":
        _, X, y, time = read(folder, name)
        per_day, regular = len(y) // len(set(time)), np.flatnonzero(~np.isnan(X).any(0))
        clean, found = [], []
        for k, end in enumerate(range(WEEK * per_day, len(y), WEEK * per_day)):
            clean.append(_statuses(X[:end], y[:end], time[:end]))
            if k < 8 or k % 3:
                continue
            j = regular[k // 3 % len(regular)]
            found.append({})
            for fault, (status, week) in _faults(
                X[:end, j], y[:end], per_day, rng
            ).items():
                F = X[:end].copy()
                F[-len(week) :, j] = week
                statuses = _statuses(F, y[:end], time[:end])
                blamed = np.delete((statuses != "ok") & (clean[-1] == "ok"), j)
                found[-1][fault] = statuses[j] == status and not blamed.any()
        flagged = np.mean(np.array(clean) != "ok")
        rows[name] = {"flagged when clean": flagged, **pd.DataFrame(found).mean()}
    show("health(last=7): the share of weeks in which each fault is named", rows)


def caps(folder):
    data, X, y, time = read(folder, "victoria_load")
    X, rows = data[data.columns[-X.shape[1] :]], {}
    free = rmse(OnlineAggregator().fit_predict(X, y, time=time), y)
    for label, bounds in {"hgb": {"hgb": (0, 0.4)}, "all": (0, 0.4)}.items():
        model = OnlineAggregator(rule=Auto(bounds=bounds))
        error = rmse(model.fit_predict(X, y, time=time), y)
        moves = [
            abs(model.predict(X.assign(hgb=X.hgb + step)) - model.predict(X)).max()
            / abs(step)
            for step in (1, -50, 500, -2000, 1e5)
        ]
        rows[label] = {"RMSE over the default's": error / free, "influence": max(moves)}
    show("victoria_load with a cap of 0.4", rows)
