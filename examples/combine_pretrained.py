"""Combine a pretrained model with statistical and boosted ones, on house sales.

    python examples/combine_pretrained.py [MODEL]

MODEL is a Chronos model on huggingface.co, or a folder: amazon/chronos-bolt-tiny by
default, or the larger amazon/chronos-2. Needs the `pretrained` extra.
"""

import argparse

from chronos import BaseChronosPipeline
from lightgbm import LGBMRegressor
from mlforecast import MLForecast
from mlforecast.target_transforms import Differences, LocalStandardScaler
from statsforecast import StatsForecast
from statsforecast.models import SeasonalNaive, Theta

from skagg import ForecastCombiner, join_forecasts
from skagg.datasets import load_housing_forecasts

HORIZON = 3


def main(name):
    _, sales = load_housing_forecasts()
    pipeline = BaseChronosPipeline.from_pretrained(name)

    def chronos(past):
        keys = {"id_column": "unique_id", "timestamp_column": "ds", "target": "y"}
        return pipeline.predict_df(past, prediction_length=HORIZON, **keys)

    classic = StatsForecast([Theta(12), SeasonalNaive(12)], "MS")
    boosted = MLForecast(
        {"boosted": LGBMRegressor(n_estimators=50, verbose=-1)},
        "MS",
        lags=[1, 2, 3, 12],
        target_transforms=[Differences([12]), LocalStandardScaler()],
    )
    windows = {"df": sales, "h": HORIZON, "n_windows": 24, "step_size": 1}
    backtests = [model.cross_validation(**windows) for model in (classic, boosted)]
    cutoffs = backtests[0].cutoff.unique()
    backtests.append([chronos(sales[sales.ds <= cutoff]) for cutoff in cutoffs])

    combiner = ForecastCombiner(level=[80]).fit(join_forecasts(backtests, sales))
    print(combiner.summary()[["wape", "wins", "coverage-80"]].round(3))

    forecasts = [model.fit(sales).predict(HORIZON) for model in (classic, boosted)]
    plan = combiner.issue(join_forecasts([*forecasts, chronos(sales)], sales))
    print(plan.filter(regex="unique_id|ds|skagg").head(HORIZON))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("name", nargs="?", default="amazon/chronos-bolt-tiny")
    main(parser.parse_args().name)
