"""Intervals by series and horizon, and quantiles as experts come and go."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from frames import cv_frame, live_loop, ragged, saved_and_loaded
from helpers import assert_refused, stream
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss

from skagg import (
    ForecastCombiner,
    GroupedAggregator,
    OnlineAggregator,
    QuantileAggregator,
    plot,
)

pytestmark = pytest.mark.filterwarnings("ignore:Wild values", "ignore:No expert")
ENDS = ["skagg-lo-90", "skagg-lo-50", "skagg", "skagg-hi-50", "skagg-hi-90"]
LEVELS = [0.1, 0.5, 0.9]


def banded(lag=0, **options):
    return ForecastCombiner(**options, level=[50, 90], lag=lag)


def with_intervals(cv):
    return cv.assign(**{"good-lo-90": cv.good - 2, "good-hi-90": cv.good + 3})


@pytest.mark.slow
@settings(max_examples=5)
@given(seed=st.integers(0, 99), lag=st.integers(0, 1), save=st.booleans())
def test_backtest_equals_live_loop_and_never_crosses(seed, lag, save):
    cv = with_intervals(ragged(seed))
    expected = banded(lag).fit_predict(cv)[ENDS]
    between = saved_and_loaded if save else lambda model: model
    assert_allclose(live_loop(banded(lag), cv, lag, between)[1][ENDS], expected, 1e-9)
    assert (np.diff(expected.dropna()) >= 0).all()


def test_an_outcome_moves_no_interval_issued_before_it():
    cv = with_intervals(cv_frame())
    other = cv.assign(y=cv.y + 3 * (cv.ds == 7))
    first, second = (banded().fit_predict(frame)[ENDS] for frame in (cv, other))
    assert_array_equal(first[cv.cutoff < 7], second[cv.cutoff < 7])
    assert not first[cv.cutoff == 7].equals(second[cv.cutoff == 7])


def test_intervals_start_at_once_and_stay_in_range():
    cv = cv_frame()
    low, high = cv.y.quantile([0.2, 0.8])
    ends = banded(y_range=(low, high)).fit_predict(cv.assign(y=cv.y.clip(low, high)))
    assert ((ends[ENDS] >= low) & (ends[ENDS] <= high)).all(axis=None)


def skewed_frame():
    """Sizes span a factor of 10,000, and errors grow with the horizon."""
    index = pd.MultiIndex.from_product(
        [range(40), range(60), range(1, 4)], names=["unique_id", "cutoff", "h"]
    )
    cv, rng = index.to_frame(index=False), np.random.default_rng(0)
    size, h = 10 ** (cv.unique_id / 10), cv.pop("h")
    cv = cv.assign(ds=cv.cutoff + h, y=100 * size)
    cv["y"] += size * rng.normal(size=(40, 64))[cv.unique_id, cv.ds]
    shared = h * (rng.exponential(size=len(cv)) - 1)
    for name in "ab":
        cv[name] = cv.y - size * (shared + 0.2 * rng.normal(size=len(cv)))
    return cv


def test_coverage_holds_by_horizon_and_size_and_follows_the_skew():
    model = ForecastCombiner(rule="convex", level=[80])
    cv = model.fit_predict(skewed_frame()).query("cutoff >= 20")
    low, high = cv["skagg-lo-80"], cv["skagg-hi-80"]
    for key in cv.ds - cv.cutoff, cv.unique_id // 10:
        assert_allclose(cv.y.between(low, high).groupby(key).mean(), 0.8, atol=0.04)
    assert ((high - cv.skagg) / (cv.skagg - low)).median() > 1.15


def test_summary_has_coverage_and_the_weighted_interval_score():
    model = banded()
    cv = model.fit_predict(with_intervals(cv_frame()))
    row, levels = model.summary().loc["skagg"], [0.05, 0.25, 0.5, 0.75, 0.95]
    losses = [mean_pinball_loss(cv.y, cv[c], alpha=q) for c, q in zip(ENDS, levels)]
    assert row.wis == pytest.approx(2 * np.mean(losses))
    assert row["coverage-90"] == cv.y.between(cv[ENDS[0]], cv[ENDS[-1]]).mean()


@pytest.mark.parametrize(
    ("display", "options"),
    [
        (plot.CoverageDisplay, {"by": "horizon"}),
        (plot.LossDisplay, {"by": "horizon"}),
        (plot.WeightsDisplay, {"by": "horizon"}),
        (plot.ForecastDisplay, {"series": "s1", "horizon": 2}),
        (plot.RegretDisplay, {}),
    ],
)
def test_displays_draw_a_combiner(display, options):
    ax = display.from_estimator(banded().fit(cv_frame()), **options).ax_
    assert ax.has_data() and ax.get_xlabel()
    plt.close("all")


def test_width_follows_the_place_in_the_round_and_the_disagreement():
    rng, hour = np.random.default_rng(0), np.tile(np.arange(6), 400)
    day, unsure = np.arange(len(hour)) // 6, rng.choice([1, 3], len(hour))
    y = rng.normal(size=len(hour)) * (1 + hour / 2) * unsure
    X = np.outer(unsure, [-1, 1])
    model = OnlineAggregator(rule="uniform").fit(X, y, time=day)
    low, high = model.backtest_interval(0.8).T
    inside = pd.Series((low <= y) & (y <= high))[day >= 60]
    # One width for all rows misses by over 0.12.
    assert_allclose(inside.groupby(hour[day >= 60]).mean(), 0.8, atol=0.06)
    # Half of the size comes from the row, and half from the record.
    width = pd.Series(high - low)[day >= 60].groupby(unsure[day >= 60]).mean()
    assert width[3] / width[1] == pytest.approx((3 * 2.3 + 3.6) / (2.3 + 3.6), 0.1)
    # Rows that are no whole round have no known place.
    assert np.ptp(model.predict_interval(np.ones((4, 1)) * [-1, 1])[:, 1]) == 0


def test_quantiles_from_point_forecasts_are_calibrated():
    X, y = stream(2000)
    model = QuantileAggregator(quantiles=LEVELS)
    quantiles = model.fit_predict(pd.DataFrame(X, columns=list("abcd")), y)
    assert_allclose((y[:, None] <= quantiles).mean(axis=0), LEVELS, atol=0.02)
    assert model.expert_names_ == list("abcd")
    assert_allclose(model.replay().history_.forecast, quantiles)
    cube = np.stack([X] * 3, axis=1)
    assert_refused(model, lambda: model.predict(cube), "learnt point forecasts")


def quantile_table(n=90):
    X, y = stream(n)
    columns = {
        (name, q): X[:, j] + 2 * (q - 0.5)
        for j, name in enumerate("abc")
        for q in LEVELS
    }
    return pd.DataFrame(columns), y


def test_quantile_summary_agrees_with_scikit_learn():
    X, y = quantile_table()
    model = QuantileAggregator(quantiles=LEVELS)
    own = pd.DataFrame(model.fit_predict(X, y), columns=LEVELS)
    odd = np.arange(len(y)) % 2 == 1
    for name, table in {"aggregate": own, "b": X["b"]}.items():
        row, table = model.summary(by=odd).loc[True, name], table[odd]
        losses = [mean_pinball_loss(y[odd], table[q], alpha=q) for q in LEVELS]
        assert row.loss == pytest.approx(np.mean(losses))
        inside = (table[0.1] <= y[odd]) & (y[odd] <= table[0.9])
        assert row.coverage == pytest.approx(inside.mean())


@pytest.mark.parametrize("rule", ["auto", "boa"])
def test_quantile_experts_join_and_retire(rule):
    X, y = quantile_table()
    model = QuantileAggregator(OnlineAggregator(rule=rule), quantiles=LEVELS)
    before = model.fit(X[["a", "b"]][:50], y[:50]).predict(X[["a", "b"]][50:])
    assert_refused(model, lambda: model.add_expert("a"), "already")
    assert_refused(model, lambda: model.remove_expert("z"), "not among")
    model = saved_and_loaded(model.add_expert("c"))
    if rule == "boa":  # while the newcomer sleeps, the others keep what they learnt
        asleep = X[50:].mask(np.tile(X.columns.get_level_values(0) == "c", (40, 1)))
        assert_allclose(model.predict(asleep), before, atol=0.05)
    model.remove_expert("a").partial_fit(X[["b", "c"]][50:], y[50:])
    experts = model.history_.experts
    assert model.expert_names_ == ["b", "c"] and model.weights_.shape == (3, 2)
    assert_array_equal(experts["c"][50:], X["c"][50:])
    assert experts["a"][50:].isna().all(axis=None)
    assert model.summary().awake.loc["c"] == pytest.approx(40 / 90)


def test_a_quantile_regressor_joins_at_every_level():
    X, y = stream(90)
    experts = [
        (name, QuantileRegressor(alpha=a)) for name, a in {"a": 0, "b": 1}.items()
    ]
    inner = OnlineAggregator(experts, cv=2, refit_every=10)
    model = QuantileAggregator(inner, quantiles=LEVELS).fit(X[:60], y[:60])
    model.add_expert("c", QuantileRegressor(alpha=0.01)).remove_expert("a")
    model.partial_fit(X[60:], y[60:])
    expected = [f"{name}@{q}" for q in LEVELS for name in "bc"]
    assert list(dict.keys(model.named_estimators_)) == expected
    assert [e.quantile for e in model.estimators_] == list(np.repeat(LEVELS, 2))


def test_nesting_points_to_the_combiner():
    X, y = stream(20)
    for model in (
        GroupedAggregator(QuantileAggregator(quantiles=LEVELS), by=0),
        QuantileAggregator(GroupedAggregator(by=0), quantiles=LEVELS),
    ):
        with pytest.raises(ValueError, match="ForecastCombiner"):
            model.fit(X, y)
