"""The default with context, over the same without."""

import numpy as np
import pandas as pd
from tables import rmse, show, with_baselines

from skagg import OnlineAggregator

FEATURE_TABLES = "bike_sharing_hourly", "france_load_daily", "vic_elec"


def _ratio(X, columns, y, time, delay=0, on=slice(None)):
    places = list(range(X.shape[1], X.shape[1] + columns.shape[1]))
    model = OnlineAggregator(delay=delay, context=places)
    forecast = model.fit_predict(np.c_[X, columns], y, time=time)
    plain = OnlineAggregator(delay=delay).fit_predict(X, y, time=time)
    return rmse(forecast[on], y[on]) / rmse(plain[on], y[on])


def _with_regressors(data, experts):
    """Trained on the first half, and forecasting the second a day at a time."""
    X, y, stamps = data.drop(columns=["time", "y"]), data.y, pd.to_datetime(data.time)
    day = (stamps - stamps[0]).dt.days.to_numpy()
    past, errors = day <= day.max() // 2, []
    for columns in "all", None:
        model = OnlineAggregator(experts, context=columns)
        model.fit(X[past], y[past], time=day[past])
        forecast = model.partial_fit_predict(X[~past], y[~past], time=day[~past])
        errors.append(rmse(forecast, y[~past]))
    return errors[0] / errors[1]


def context_ratios(folder, experts):
    features = {n: pd.read_csv(folder / f"features/{n}.csv.gz") for n in FEATURE_TABLES}
    rows, noise, rng = {}, {}, np.random.default_rng(0)
    for name, base, _, X, y, time in with_baselines(folder):
        columns = rng.normal(size=(len(y), 5))
        noise[name] = {"ratio": _ratio(X, columns, y, time, int(base.delay))}
        if name == "victoria_load":
            known = features["vic_elec"][-len(y) :]
            columns = known[["local_hour", "weekday", "temperature"]].to_numpy()
            rows[name] = _ratio(X, columns, y, time)
            hot = columns[:, 2] > 32
            vendor = y + rng.normal(size=len(y)) * np.where(hot, 60, 500)
            on = hot & (np.arange(len(y)) >= len(y) // 2)
            rows["hot rows"] = _ratio(np.c_[X, vendor], columns[:, 2:], y, time, on=on)
    rows |= {name: _with_regressors(data, experts) for name, data in features.items()}
    show(
        "RMSE with context, over that without",
        {k: {"ratio": v} for k, v in rows.items()},
    )
    show("The same with five columns of noise", noise, {"worst": np.max})
