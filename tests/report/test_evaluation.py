"""Summary tables and plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import backtest, stream
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from skagg import (
    GroupedAggregator,
    OnlineAggregator,
    QuantileAggregator,
    compare,
    oracles,
    plot,
)
from skagg._report.groups import Groups

NAMES = ["$a_$b", "<b>", "_c", "mean"]
X, Y = stream(120, asleep=0.2)
FRAME = pd.DataFrame(X, columns=NAMES)
DAYS = pd.date_range("2024-01-01", periods=40).repeat(3)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_summary_by_hand():
    model = OnlineAggregator()
    forecast = model.fit_predict(FRAME, Y, time=DAYS)
    table = model.summary(threshold=20)
    own = (forecast - Y) ** 2
    theirs = (X[:, 1] - Y) ** 2
    assert list(table.index) == ["aggregate", "(mean)", "median", "best so far", *NAMES]
    assert table.rmse["aggregate"] == pytest.approx(own.mean() ** 0.5)
    assert table.loss["(mean)"] == pytest.approx(
        np.mean((np.nanmean(X, axis=1) - Y) ** 2)
    )
    expected = {
        "loss": np.nanmean(theirs),
        "awake": np.isfinite(theirs).mean(),
        "regret": np.nanmean(own - theirs),
        "weight": model.weights_[1],
        "hits": np.sum((X[:, 1] > 20) & (Y > 20)),
        "misses": np.sum((X[:, 1] <= 20) & (Y > 20)),
        "false_alarms": np.sum((X[:, 1] > 20) & (Y <= 20)),
    }
    assert table.loc["<b>", list(expected)].to_dict() == pytest.approx(expected)

    january = DAYS.month == 1
    part = model.summary(by=lambda time: time.month).loc[(1, "aggregate")]
    assert part.loss == pytest.approx(own[january].mean())
    assert part.abs_error_q90 == pytest.approx(
        np.quantile(abs(forecast - Y)[january], 0.9)
    )


@pytest.mark.parametrize(("rho", "repeats"), [(0, 1), (0.8, 1), (0, 10)])
def test_standard_errors_match_the_spread_of_many_runs(rho, repeats):
    runs = lfilter(
        [1], [1, -rho], np.random.default_rng(0).normal(size=(1000, 400)), axis=0
    )
    values, rounds = runs.repeat(repeats, axis=0), np.arange(1000).repeat(repeats)
    groups, weight = Groups([], rounds), np.ones_like(values)
    mean, error = groups.mean(values, weight), groups.standard_error(values, weight)
    assert error.mean() == pytest.approx(mean.std(), rel=0.15)


def test_compare():
    table = compare(
        FRAME, Y, {"quick": "ewa"}, time=DAYS, delay=1, loss="absolute_error"
    )
    forecast = backtest("ewa", X, Y, time=DAYS, delay=1, loss="absolute_error")
    assert table.loss["quick"] == pytest.approx(abs(forecast - Y).mean())
    assert table.loss["best_convex"] == pytest.approx(
        oracles.best_convex(X, Y, loss="absolute_error").loss
    )
    assert table.kind.value_counts().to_dict() == {
        "expert": 4,
        "oracle": 3,
        "rule": 1,
        "mean": 1,
    }
    assert compare(X, Y, by=np.arange(120) % 3).loc[2].index[0] == "auto"


def test_an_empty_history_is_named():
    model = OnlineAggregator(history=0).fit(X, Y)
    for call in (
        model.summary,
        model.backtest_interval,
        lambda: plot.WeightsDisplay.from_estimator(model),
    ):
        with pytest.raises(ValueError, match="history"):
            call()


def models():
    rule = OnlineAggregator(rule="fixed_share")
    yield GroupedAggregator(rule, by="id").fit(
        FRAME.assign(id=[0, 1, 2] * 40), Y, time=DAYS.to_period("D")
    )
    yield rule.fit(FRAME, Y, time=DAYS.tz_localize("Asia/Tokyo"))
    yield OnlineAggregator(rule="ewa").fit(*stream(40, 40, asleep=0.5))


@pytest.mark.slow
@pytest.mark.parametrize("name", plot.__all__)
def test_every_display_renders(name):
    for model in models():
        display = getattr(plot, name).from_estimator(model)
        display.figure_.canvas.draw()  # names with "$" fail here if read as maths
        assert display.ax_.has_data()
        assert len(display.ax_.get_yticklabels()) <= 26


def test_displays_show_the_history():
    model = OnlineAggregator()
    model.fit_predict(FRAME, Y)
    history, lines = model.history_, plot.WeightsDisplay.from_estimator(model)
    assert [text.get_text() for text in lines.ax_.get_legend().get_texts()] == NAMES
    assert_allclose(lines.weights, history.weights.mask(np.isnan(X)))
    cells = (
        plot.WeightsDisplay.from_estimator(model, kind="heatmap")
        .ax_.collections[0]
        .get_array()
    )
    assert (cells.mask == np.isnan(X).T).all()

    regret = plot.RegretDisplay.from_estimator(model).regret.iloc[-1]
    table = model.summary()
    assert_allclose(regret, (table.regret * table.awake * 120)[regret.index])
    parts = plot.ContributionDisplay.from_estimator(
        model, start=10, end=50, max_experts=2
    ).contributions
    assert parts.to_numpy().sum() == pytest.approx(
        history.forecast[50] - history.forecast[10]
    )
    by_key = plot.LossDisplay.from_estimator(model, by=["$x", "y$"] * 60)
    by_key.figure_.canvas.draw()
    assert_allclose(
        by_key.ax_.lines[0].get_ydata(),
        model.summary(by=[0, 1] * 60).rmse[:, "aggregate"],
    )
    with pytest.raises(ValueError, match="tunes no parameter"):
        plot.TuningDisplay.from_estimator(model)


def test_fan_and_calibration():
    model = QuantileAggregator(quantiles=[0.1, 0.5, 0.9]).fit(
        X[:, None] + [[-1], [0], [1]], Y
    )
    forecast = model.history_.forecast
    assert_allclose(
        plot.ForecastDisplay.from_estimator(model).bands["10–90%"], forecast[[0.1, 0.9]]
    )
    assert_allclose(
        plot.CoverageDisplay.from_estimator(model).observed,
        forecast.ge(Y, axis=0).mean(),
    )
