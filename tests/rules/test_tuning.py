"""The meta-rules: grid search, the growing grid, and blends."""

import numpy as np
import pandas as pd
import pytest
from helpers import backtest, rmse, stream
from numpy.testing import assert_allclose
from sklearn.model_selection import ParameterGrid

from skagg import OnlineAggregator
from skagg.rules import EWA, Blend, FixedShare, OnlineGridSearch, OnlineRidge
from skagg.rules._fixed_share import ALPHAS


def follow_the_leader(candidates, X, y, time, delay):
    forecasts = np.column_stack(
        [backtest(c, X, y, time=time, delay=delay) for c in candidates]
    )
    totals = pd.DataFrame((forecasts - y[:, None]) ** 2).groupby(time).sum().cumsum()
    leaders = totals.shift(1 + delay).fillna(0).round(9).to_numpy().argmin(axis=1)[time]
    return forecasts[np.arange(len(y)), leaders], leaders, totals.iloc[-1] / len(y)


@pytest.mark.parametrize("delay", [0, 3])
def test_search_follows_the_leader_on_issued_forecasts(delay):
    (X, y), time = stream(200, asleep=0.2), np.arange(200) // 2
    grid = {"eta": [0.001, 0.03, 1.0], "gradient": [True, False], "window": [None, 5]}
    params = list(ParameterGrid(grid))
    expected, leaders, losses = follow_the_leader(
        [EWA(**p) for p in params], X, y, time, delay
    )
    model = OnlineAggregator(rule=OnlineGridSearch("ewa", grid), delay=delay)
    assert_allclose(model.fit_predict(X, y, time=time), expected)
    assert list(model.history_.params.eta) == [params[k]["eta"] for k in leaders]
    assert model.best_params_ == params[losses.argmin()]
    results = pd.DataFrame(model.search_results_)
    assert_allclose(results.mean_loss, losses)
    assert results.rank_loss[losses.argmin()] == 1


def test_auto_alpha_is_a_search_over_the_default_grid():
    X, y = stream(200)
    candidates = [FixedShare(0.05, alpha) for alpha in ALPHAS]
    expected, *_ = follow_the_leader(candidates, X, y, np.arange(200), 1)
    assert_allclose(backtest(FixedShare(0.05), X, y, delay=1), expected)


@pytest.mark.parametrize("first_scale", [1e-5, 1, 5])
def test_grid_finds_the_scale_from_a_misleading_start(first_scale):
    X, y = stream(3000)
    X[0] = y[0] + first_scale * (X[0] - y[0])
    best = min(
        rmse(backtest(EWA(eta), X[1:], y[1:])[500:], y[501:])
        for eta in np.logspace(-4, 1, 11)
    )
    model = OnlineAggregator(rule="ewa")
    assert rmse(model.fit_predict(X, y)[501:], y[501:]) < 1.08 * best
    assert len(model.search_results_["params"]) <= 16
    assert model.best_params_ in model.search_results_["params"]


def test_grid_grows_by_doubling_but_not_on_ties():
    X, y = stream(300)
    tied = OnlineAggregator(rule="ewa").fit(np.repeat(X[:, :1], 2, axis=1), y)
    rates = OnlineAggregator(rule="ewa").fit(X, y).search_results_["param_eta"]
    assert len(rates) > len(tied.search_results_["params"])
    assert_allclose(np.diff(np.log2(rates)), 1)


def test_only_tuned_rules_have_best_params():
    X, y = stream()
    assert set(OnlineAggregator(rule="fixed_share").fit(X, y).best_params_) == {
        "eta",
        "alpha",
    }
    assert set(OnlineAggregator(rule="lasso").fit(X, y).history_.params) == {"penalty"}
    assert not hasattr(OnlineAggregator(rule=EWA(0.1)).fit(X, y), "best_params_")


@pytest.mark.parametrize("top", ["mlpoly", OnlineRidge(fit_intercept=True)], ids=str)
@pytest.mark.parametrize(("delay", "update"), [(0, "round"), (2, "row")])
def test_blend_is_a_rule_over_issued_forecasts(top, delay, update):
    X, y = stream(asleep=0.2)
    options = {"time": np.arange(90) // 3, "delay": delay, "update": update}
    members = [("a", "ewa"), ("b", "ridge"), ("c", "uniform")]
    issued = np.column_stack([backtest(rule, X, y, **options) for _, rule in members])
    blend = Blend([*members, ("d", "drop")], top)
    assert_allclose(
        backtest(blend, X, y, **options), backtest(top, issued, y, **options)
    )


@pytest.mark.parametrize(
    ("rule", "match"),
    [
        (OnlineGridSearch("ewa", {"speed": [1]}), "speed"),
        (OnlineGridSearch("ewa", {"eta": 1}), "param_grid"),
        (
            OnlineGridSearch("ewa", {"eta": range(10**5), "window": range(10**5)}),
            "10,000",
        ),
        (OnlineRidge(window=10**8), "memory"),
        (EWA(window=10**12), "memory"),
        (Blend([]), "non-empty"),
        (Blend([("a", "ewa"), ("a", "boa")]), "unique"),
    ],
)
def test_refusals(rule, match):
    with pytest.raises((ValueError, TypeError), match=match):
        backtest(rule, *stream())
