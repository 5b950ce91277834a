"""Intervals and paths where they are hardest: early on, far ahead, and in an outage."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from frames import cv_frame
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import t as student

from skagg import ForecastCombiner, OnlineAggregator
from skagg.rules import Auto

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def is_inside(result, level):
    return result.y.between(result[f"skagg-lo-{level}"], result[f"skagg-hi-{level}"])


def test_the_ends_follow_the_manuals_formula():
    """Skew shows slowly, so the whole width is compared, to within a bin."""
    cv = cv_frame(60, 4, 2).sort_values(
        ["cutoff", "unique_id", "ds"], ignore_index=True
    )
    rows = ForecastCombiner(rule=Auto(guard=False), level=[80]).fit_predict(cv)
    F, h = cv[["naive", "good", "biased"]], cv.ds - cv.cutoff
    guess = 2.3 * F.sub(F.median(axis=1), axis=0).abs().mean(axis=1)
    growth, error = np.sqrt(h * (rows.skagg + guess)), rows.y - rows.skagg
    size, n_dates = guess.copy(), 0.0 * guess
    for row in cv.index:
        past = (cv.unique_id == cv.unique_id[row]) & (cv.ds <= cv.cutoff[row])
        dates = (error.abs() / growth)[past].groupby(cv.ds).mean()
        age = 0.9 ** np.arange(len(dates))[::-1]
        own = (growth[row] * age @ dates + guess[row]) / (age.sum() + 1)
        size[row], n_dates[row] = (own + guess[row]) / 2, age.sum()
    factor = (rows["skagg-hi-80"] - rows["skagg-lo-80"]) / size / 2
    assert_allclose(factor[cv.cutoff == 0], 1.6)
    assert factor.groupby([cv.cutoff, h]).std().max() < 1e-9

    # The next cutoff knows one date, which counts for 0.3 as it had only the guess.
    found = (error / size)[(cv.cutoff == 0) & (h == 1)].abs().quantile(0.8)
    trust = 0.3 / (0.3 + 4 * (1 - 60 / 500))
    expected = trust * found + (1 - trust) * 1.6
    assert factor[(cv.cutoff == 1) & (h == 1)].iloc[0] == pytest.approx(expected, 0.01)


@pytest.mark.parametrize("level", [50, 80, 99])
def test_every_level_covers_skewed_errors(level):
    cv, rng = cv_frame(100, 40, 2), np.random.default_rng(1)
    shocks = (
        rng.lognormal(sigma=0.7, size=(100, 43)) * 10.0 ** (np.arange(100) % 3)[:, None]
    )
    cv["y"] += 3 * shocks[cv.unique_id.str[1:].astype(int), cv.ds]
    late = ForecastCombiner(level=[level]).fit_predict(cv).query("cutoff >= 20")
    assert is_inside(late, level).mean() == pytest.approx(level / 100, abs=0.025)
    if level > 50:
        above, below = (
            abs(late[f"skagg-{end}-{level}"] - late.skagg) for end in ("hi", "lo")
        )
        assert above.sum() > 1.1 * below.sum()


@pytest.mark.parametrize("kind", ["aggregator", "combiner"])
def test_an_outage_of_the_best_expert(kind):
    rng, day = np.random.default_rng(0), np.arange(24 * 200) // 24
    y = 100 + 10 * rng.normal(size=len(day))
    X = y[:, None] + rng.normal(size=(len(y), 3)) * [1, 4, 4]
    outage = (day > 50) & (day % 40 >= 37)
    X[outage, 0] = np.nan
    if kind == "aggregator":
        low, high = OnlineAggregator().fit(X, y, time=day).backtest_interval(0.9).T
        inside = (low <= y) & (y <= high)
    else:
        frame = pd.DataFrame(X).assign(
            y=y, unique_id=np.arange(len(y)) % 24, cutoff=day, ds=day + 1
        )
        inside = is_inside(ForecastCombiner(level=[90]).fit_predict(frame), 90)
    assert 0.82 < inside[outage].mean() < 0.99
    assert inside[~outage & (day > 20)].mean() == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize("time", [None, np.arange(1500)], ids=["no time", "time"])
def test_a_test_set_gets_the_intervals_of_its_steady_forecast(time):
    rng = np.random.default_rng(0)
    y, shared = (
        100 + 10 * rng.normal(size=3000),
        lfilter([1], [1, -0.9], rng.normal(size=3000)),
    )
    X = (y + shared)[:, None] + 0.3 * rng.normal(size=(3000, 3))
    model = OnlineAggregator().fit(X[:1500], y[:1500], time=time)
    low, high = model.predict_interval(X[1500:], 0.9).T
    assert 0.8 < np.mean((low <= y[1500:]) & (y[1500:] <= high)) < 0.97


def windows(n_series, shock):
    """Four windows of six steps. Each window's level has a shock of its own."""
    rng = np.random.default_rng(0)
    series, window, step = np.indices((n_series, 4, 6)).reshape(3, -1)
    y = 100 + shock * rng.normal(size=(n_series, 4))[series, window]
    y += 3 * rng.normal(size=len(y))
    models = {name: 100 + 2 * rng.normal(size=len(y)) for name in "abc"}
    keys = {"unique_id": series, "cutoff": 6 * window, "ds": 6 * window + step + 1}
    frame = pd.DataFrame(keys | {"y": y} | models)
    return frame[window < 3], frame[window == 3]


def test_the_total_over_a_lead_time_is_covered():
    past, future = windows(1000, shock=6)
    paths = ForecastCombiner().fit(past).sample(future, 300, random_state=0)
    totals = paths.reshape(1000, 6, -1).sum(axis=1)
    is_met = future.y.to_numpy().reshape(1000, 6).sum(axis=1) <= np.quantile(
        totals, 0.9, 1
    )
    assert 0.85 < is_met.mean() < 0.95


def test_the_sum_over_independent_series_is_not_too_wide():
    past, future = windows(300, shock=0)
    paths = ForecastCombiner(level=[80]).fit(past).sample(future, random_state=0)
    deviation = paths.reshape(300, 6, -1).sum(axis=0).std(axis=1)
    assert_allclose(deviation, 3.2 * np.sqrt(300), rtol=0.5)


def test_ends_and_paths_keep_to_the_inferred_floor():
    rng, (series, cutoff) = (
        np.random.default_rng(0),
        np.indices((30, 12)).reshape(2, -1),
    )
    models = {name: rng.uniform(0.5, 2, 360) for name in "abc"}
    frame = pd.DataFrame(
        {"unique_id": series, "cutoff": cutoff, "ds": cutoff + 1} | models
    )
    frame["y"] = rng.exponential(size=360)
    model = ForecastCombiner(level=[95])
    assert model.fit_predict(frame)["skagg-lo-95"][cutoff > 0].min() == 0
    assert model.sample(frame[cutoff == 11], random_state=0).min() == 0
    X, one = frame[list("abc")], OnlineAggregator()
    one.fit_predict(X, frame.y)
    assert one.backtest_interval()[20:].min() == one.predict_interval(X[:3]).min() == 0
    assert one.sample(X[:1], random_state=0).min() == 0


def with_own_intervals(cv, models, levels):
    ends = {
        f"{name}-{end}-{level}": cv[name]
        + sign * student.ppf(0.5 + level / 200, 9) * cv[name] / 40
        for name in models
        for level in levels
        for end, sign in {"lo": -1, "hi": 1}.items()
    }
    return pd.concat([cv, pd.DataFrame(ends)], axis=1)


def test_units_do_not_matter_with_the_models_own_intervals():
    cv = with_own_intervals(cv_frame(6, 20), ["good", "naive"], [80])
    values = cv.columns[3:]
    small, large = (
        ForecastCombiner(level=[80])
        .fit_predict(cv.assign(**cv[values] * unit))
        .filter(like="skagg")
        / unit
        for unit in (1, 1000)
    )
    assert_allclose(small, large, rtol=1e-6)


def test_models_may_begin_to_bring_intervals():
    cv = with_own_intervals(cv_frame(4, 12), ["good"], [80])
    cv.loc[cv.cutoff < 6, ["good-lo-80", "good-hi-80"]] = np.nan
    expected, live = (
        ForecastCombiner(level=[80]).fit_predict(cv),
        ForecastCombiner(level=[80]),
    )
    for cutoff, rows in cv.groupby("cutoff"):
        live.observe(cv[cv.ds <= cutoff][["unique_id", "ds", "y"]].drop_duplicates())
        issued = live.issue(rows.dropna(axis=1))
        assert_allclose(issued["skagg-hi-80"], expected["skagg-hi-80"][rows.index])


def test_no_room_is_taken_for_quantiles_that_no_model_has():
    cv = cv_frame(50, 10)
    cv = pd.concat(
        [cv, pd.DataFrame({f"m{k}": cv.good * (1 + k / 999) for k in range(47)})],
        axis=1,
    )
    peaks = []
    for level in [80], list(range(45, 100, 5)):
        ForecastCombiner(level=level).fit(cv[:30])
        tracemalloc.start()
        ForecastCombiner(level=level).fit(cv)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_too_many_levels_are_refused(monkeypatch):
    monkeypatch.setenv("SKAGG_MAX_MEMORY_GIB", "0.01")
    with pytest.raises(ValueError, match="99 levels.*`level`"):
        ForecastCombiner(level=list(range(1, 100))).fit(cv_frame(100))
