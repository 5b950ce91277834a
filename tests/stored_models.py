"""The models whose files stand directly in `fixtures/v1`."""

from pathlib import Path

import numpy as np
import pandas as pd
from helpers import EXPORTED, RULES
from sklearn.base import clone

import skagg
from skagg.experts import ColumnExpert, KalmanRegressor

FIXTURES = Path(__file__).parent / "fixtures"
ROWS = np.arange(80)
Y = 10 + np.sin(ROWS / 5)
X = pd.DataFrame(
    {name: Y + k * np.cos(k * ROWS) / 2 for k, name in enumerate("abc", 1)}
)
X.loc[ROWS % 7 == 0, "c"] = np.nan
TIME = pd.date_range("2025-01-01", periods=40, tz="Europe/Paris").repeat(2)
PAST, NEXT = slice(50), slice(48, 80)  # the last round is passed again


def models():
    plain = skagg.OnlineAggregator(delay=1, revisable=2, history=4)
    others = ["convex", "theory", "window", "inverse-square", "free-ogd", "em"]
    found = {
        name: clone(plain).set_params(rule=RULES[name]) for name in [*EXPORTED, *others]
    }
    experts = [("kalman", KalmanRegressor(burn_in=10)), ("feed", ColumnExpert("a"))]
    found["regressors"] = clone(plain).set_params(rule="kao", estimators=experts)
    found["grouped"] = skagg.GroupedAggregator(plain, by="id")
    found["quantile"] = skagg.QuantileAggregator(plain, quantiles=[0.2, 0.8])
    return found


def run(name, model, rows):
    tables = {
        "regressors": X.fillna(10),
        "grouped": X.assign(id=["north", "south"] * 40),
        "quantile": X.to_numpy()[:, None] + [[-0.5], [0.5]],
    }
    return model.partial_fit_predict(
        tables.get(name, X)[rows], Y[rows], time=TIME[rows]
    )
