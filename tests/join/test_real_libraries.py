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


def uneven(freq, ids):
    """Series of unequal lengths, which end on different dates, in no order."""
    times, rng = (
        pd.date_range("2015-03-01", periods=30, freq=freq),
        np.random.default_rng(0),
    )
    parts = (
        pd.DataFrame({"shop": key, "ds": times[3 * k : 30 - k], "y": 100.0 * (k + 1)})
        for k, key in enumerate(ids)
    )
    long = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=1)
    return long.assign(y=long.y + rng.normal(size=len(long)))


def by_sktime(long, freq):
    from sktime.forecasting.trend import TrendForecaster

    periods = long.ds.dt.to_period(freq[0])
    y = long.assign(ds=periods).set_index(["shop", "ds"]).sort_index()
    output = TrendForecaster().fit(y).predict([1, 2, 3])
    return output, {key: rows.y.to_numpy() for key, rows in output.groupby(level=0)}


def by_darts(long, freq):
    from darts import TimeSeries
    from darts.models import NaiveDrift

    each = TimeSeries.from_group_dataframe(long.sort_values("ds"), "shop", "ds", "y")
    output = [NaiveDrift().fit(one).predict(3) for one in each]
    keys = sorted(long.shop.unique())
    return output, {key: one.values().ravel() for key, one in zip(keys, output)}


def by_skforecast(long, freq):
    from skforecast.recursive import ForecasterRecursive

    output = {}
    for key, rows in long.groupby("shop"):
        model = ForecasterRecursive(LinearRegression(), lags=2)
        model.fit(rows.set_index("ds").y.sort_index().asfreq(freq))
        output[key] = model.predict(3)
    return output, {key: one.to_numpy() for key, one in output.items()}


@pytest.mark.parametrize(
    "ids", [[30, 4, 100], ["c", "a", "b"]], ids=["numbers", "text"]
)
@pytest.mark.parametrize("freq", ["MS", "QS-MAR", "W-WED"])
@pytest.mark.parametrize("library", [by_sktime, by_darts, by_skforecast])
def test_each_value_is_the_librarys_own(library, freq, ids):
    pytest.importorskip(library.__name__[3:])
    output, values = library(long := uneven(freq, ids), freq)
    frame = join_forecasts({"m": output}, long, id_col="shop")
    assert set(frame.shop) == set(ids)
    for key, rows in frame.groupby("shop"):
        times = pd.date_range(long.ds[long.shop == key].max(), periods=4, freq=freq)
        assert list(rows.ds) == list(times[1:]) and set(rows.cutoff) == {times[0]}
        assert_allclose(rows.m, values[key])


def test_what_darts_leaves_open_is_read_by_name_or_refused():
    darts = pytest.importorskip("darts")
    from darts.models import NaiveDrift

    long = uneven("MS", [1, 2]).assign(land="x").sort_values("ds")
    each = darts.TimeSeries.from_group_dataframe(long, ["land", "shop"], "ds", "y")
    output = [NaiveDrift().fit(one).predict(3) for one in each]
    frame = join_forecasts([output], long, id_col=["land", "shop"])
    assert_allclose(frame.darts[frame.shop == 2], output[1].values().ravel())
    with pytest.raises(ValueError, match="does not name its 2 series"):
        join_forecasts(
            [output], long.drop(columns="land").rename(columns={"shop": "id"})
        )
    assert join_forecasts([output]).unique_id.nunique() == 2
    options = {"start": 20, "forecast_horizon": 3, "overlap_end": True}
    points = NaiveDrift().historical_forecasts(each[0], **options)
    with pytest.raises(ValueError, match="last_points_only=False"):
        join_forecasts([points], each[0])


def test_update_predict_is_refused_with_a_line_that_works():
    pytest.importorskip("sktime")
    from sktime.forecasting.naive import NaiveForecaster
    from sktime.split import ExpandingWindowSplitter

    y, splitter = WIDE.b.to_period("M"), ExpandingWindowSplitter([1, 2], 1)
    table = NaiveForecaster().fit(y[:30]).update_predict(y[30:], splitter)
    with pytest.raises(ValueError, match="update_predict") as error:
        join_forecasts([table], y)
    frame = join_forecasts([eval(str(error.value).split("Pass ")[1][:-1])], y)
    assert_allclose(frame.value, y[frame.cutoff])
