"""Forecast Victoria's electricity demand a day at a time, with five experts.

The data is half-hourly demand in 2014 (AEMO, through the fpp2 package). The experts
are trained on the first half of the year. Temperatures are observed, not forecast.
"""

import numpy as np
from sklearn.ensemble import (
    ExtraTreesRegressor,
    HistGradientBoostingRegressor,
    StackingRegressor,
)
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

from skagg import OnlineAggregator
from skagg.datasets import load_electricity as electricity
from skagg.experts import ColumnExpert

EXPERTS = [
    ("splines", make_pipeline(SplineTransformer(n_knots=8), Ridge())),
    ("boosting", HistGradientBoostingRegressor(max_iter=60, random_state=0)),
    ("forest", ExtraTreesRegressor(20, min_samples_leaf=5, random_state=0)),
    ("neighbours", make_pipeline(StandardScaler(), KNeighborsRegressor(10))),
    ("last_week", ColumnExpert("last_week")),
]


def main():
    X, y, day = electricity()
    past = day < "2014-07-01"
    aggregator = OnlineAggregator(EXPERTS).fit(X[past], y[past], time=day[past])

    issued = []
    for today in day[~past].unique():
        rows = day == today
        issued.extend(aggregator.predict(X[rows]))  # before the day
        aggregator.partial_fit(X[rows], y[rows], time=today)  # and once it is over

    experts = {
        name: model.predict(X[~past])
        for name, model in aggregator.named_estimators_.items()
    }
    stack = StackingRegressor(EXPERTS).fit(X[past], y[past])
    forecasts = {
        "OnlineAggregator": np.array(issued),
        "StackingRegressor": stack.predict(X[~past]),
        "mean of the experts": np.mean(list(experts.values()), axis=0),
        **experts,
    }
    print("RMSE in MW, July to December 2014")
    for name, forecast in forecasts.items():
        print(f"  {name:<20}{np.sqrt(np.mean((forecast - y[~past]) ** 2)):6.0f}")


if __name__ == "__main__":
    main()
