"""A naive forecast equals the outcome at its cutoff, so it shows if cutoffs are right.

Each test needs its library, which the extra `peers` brings for all but AutoGluon.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from skagg import join_forecasts

MONTHS = pd.date_range("2020-01", periods=39, freq="MS", name="ds")
WIDE = pd.DataFrame(
    100 + np.random.default_rng(0).normal(size=(39, 2)).cumsum(0), MONTHS, ["b", "a"]
)
LONG = WIDE.melt(var_name="unique_id", value_name="y", ignore_index=False).reset_index()


class Last(LinearRegression):
    """Repeats the first lag."""

    def fit(self, X, y):
        super().fit(X, y)
        self.coef_, self.intercept_ = np.eye(len(self.coef_))[0], 0.0
        return self


def statsforecast(series, stride):
    from statsforecast import StatsForecast
    from statsforecast.models import Naive

    windows = {"h": 3, "n_windows": 1 + 6 // stride, "step_size": stride, "level": [80]}
    model, long = StatsForecast([Naive()], "MS"), LONG[LONG.unique_id.isin(series)]
    return model.cross_validation(df=long, **windows), model.forecast(df=long, h=3)


def mlforecast(series, stride):
    from mlforecast import MLForecast

    model, long = (
        MLForecast([Last()], "MS", lags=[1]),
        LONG[LONG.unique_id.isin(series)],
    )
    backtest = model.cross_validation(long, 1 + 6 // stride, 3, step_size=stride)
    return backtest, model.fit(long).predict(3)


def sktime(series, stride):
    from sktime.forecasting.model_evaluation import evaluate
    from sktime.forecasting.naive import NaiveForecaster
    from sktime.performance_metrics.forecasting import MeanAbsoluteError
    from sktime.performance_metrics.forecasting.probabilistic import EmpiricalCoverage
    from sktime.split import ExpandingWindowSplitter

    y = WIDE.to_period("M")[series]
    y = y.squeeze() if len(series) == 1 else y.unstack().sort_index().to_frame("y")
    splitter = ExpandingWindowSplitter([1, 2, 3], 30, stride)
    scoring = [MeanAbsoluteError(), EmpiricalCoverage(coverage=0.8)]
    backtest = evaluate(
        NaiveForecaster(), splitter, y, scoring=scoring, return_data=True
    )
    return backtest, NaiveForecaster().fit(y).predict([1, 2, 3])


def darts(series, stride):
    from darts import TimeSeries
    from darts.models import NaiveSeasonal

    each = TimeSeries.from_group_dataframe(LONG, "unique_id", "ds", "y")
    each = [TimeSeries.from_series(WIDE.b)] if len(series) == 1 else each
    options = {"start": 30, "forecast_horizon": 3, "last_points_only": False}
    given = each[0] if len(series) == 1 else each
    backtest = NaiveSeasonal().historical_forecasts(given, stride=stride, **options)
    return backtest, [NaiveSeasonal().fit(one).predict(3) for one in each]


def skforecast(series, stride):
    from skforecast import model_selection, recursive

    folds = model_selection.TimeSeriesFold(
        3, 30, fold_stride=stride, allow_incomplete_fold=False
    )
    model, y = recursive.ForecasterRecursive(Last(), lags=1), WIDE.b
    backtest = model_selection.backtesting_forecaster
    if len(series) > 1:
        model, y = recursive.ForecasterRecursiveMultiSeries(Last(), lags=1), WIDE
        backtest = model_selection.backtesting_forecaster_multiseries
    _, table = backtest(model, y, folds, "mean_absolute_error", show_progress=False)
    model.fit(y)
    return table, model.predict(3)


def autogluon(series, stride):
    from autogluon.timeseries import TimeSeriesDataFrame, TimeSeriesPredictor

    long = LONG[LONG.unique_id.isin(series)]
    data = TimeSeriesDataFrame.from_data_frame(long, "unique_id", "ds")
    predictor = TimeSeriesPredictor(target="y", prediction_length=3, verbosity=0)
    predictor.fit(data, hyperparameters={"Naive": {"n_jobs": 1}}, enable_ensemble=False)
    windows = {"num_val_windows": 1 + 6 // stride, "val_step_size": stride}
    return predictor.backtest_predictions(data, **windows), predictor.predict(data)


@pytest.mark.parametrize("stride", [1, 2, 3])
@pytest.mark.parametrize("series", [["b"], ["a", "b"]], ids=len)
@pytest.mark.parametrize(
    "library", [statsforecast, mlforecast, sktime, darts, skforecast, autogluon]
)
def test_a_naive_forecast_is_the_outcome_at_its_cutoff(
    library, series, stride, tmp_path, monkeypatch
):
    pytest.importorskip(library.__name__)
    monkeypatch.chdir(tmp_path)
    actuals = LONG[LONG.unique_id.isin(series)]
    y = actuals.set_index(["unique_id", "ds"]).y
    for output, n_windows in zip(library(series, stride), (1 + 6 // stride, 1)):
        frame = join_forecasts({"naive": output}, actuals)
        assert len(frame) == 3 * n_windows * len(series)
        assert_allclose(frame.naive, y[list(zip(frame.unique_id, frame.cutoff))], 1e-6)
        assert_allclose(frame.y, y.reindex(list(zip(frame.unique_id, frame.ds))))
        if library in (statsforecast, sktime, autogluon) and n_windows > 1:
            assert (frame["naive-lo-80"] < frame.naive).all()
        alone = join_forecasts([output]).cutoff
        assert list(alone.astype(str).str[:7]) == list(frame.cutoff.astype(str).str[:7])
