"""Ridge and lasso against scikit-learn's batch solutions."""

import numpy as np
import pytest
from helpers import backtest, rmse, stream
from numpy.testing import assert_allclose
from sklearn.linear_model import LassoLars, Ridge
from test_references import aged

from skagg import OnlineAggregator
from skagg.rules import KAO, OnlineLasso, OnlineRidge

memories = pytest.mark.parametrize(
    ("window", "discount"),
    [(None, None), (6, None), (None, 0.9), (None, "inverse_square"), (6, 0.8)],
)


def batch(fit, X, y, time, window, discount):
    """Each round's forecast from a fit on its past."""
    X = np.where(np.isnan(X), np.nanmean(X, axis=1, keepdims=True), X)
    forecasts = [X[time == 0].mean(axis=1)]
    for t in range(1, time.max() + 1):
        weight = aged(t, window, discount)[time[time < t]]
        past = np.flatnonzero(weight)
        forecasts.append(fit(X[past], y[past], weight[past], X[time == t]))
    return np.concatenate(forecasts)


@memories
@pytest.mark.parametrize("intercept", [False, True])
def test_ridge(window, discount, intercept):
    def fit(X, y, weight, new):
        model = Ridge(3.0, fit_intercept=intercept).fit(X, y - X.mean(axis=1), weight)
        return new.mean(axis=1) + model.predict(new)

    (X, y), time = stream(60, asleep=0.2), np.arange(60) // 2
    forecast = backtest(OnlineRidge(3.0, intercept, window, discount), X, y, time=time)
    assert_allclose(forecast, batch(fit, X, y, time, window, discount), rtol=1e-8)


@memories
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("penalty", [0.5, 30])
def test_lasso(window, discount, intercept, penalty):
    def fit(X, y, weight, new):
        centre, level = (
            intercept * np.average(a, axis=0, weights=weight) for a in (X, y)
        )
        root = np.sqrt(weight)
        model = LassoLars(penalty / (2 * len(y)), fit_intercept=False)
        return level + model.fit(
            (X - centre) * root[:, None], (y - level) * root
        ).predict(new - centre)

    (X, y), time = stream(60, 6), np.arange(60) // 2
    forecast = backtest(
        OnlineLasso(penalty, intercept, window, discount), X, y, time=time
    )
    assert_allclose(forecast, batch(fit, X, y, time, window, discount), rtol=1e-6)


@pytest.mark.parametrize("rule", [OnlineRidge(1e-6), OnlineLasso(1e-6)], ids=str)
def test_large_collinear_experts(rule):
    rng = np.random.default_rng(0)
    X = 1e5 + 1e3 * rng.normal(size=(3000, 1)) + 0.01 * rng.normal(size=(3000, 4))
    y = X @ [2, -1.5, 0.5, 0] + 0.001 * rng.normal(size=3000)
    exact = np.linalg.lstsq(X, y, rcond=None)[0]
    assert_allclose(OnlineAggregator(rule=rule).fit(X, y).weights_, exact, atol=2e-5)


def test_lasso_drops_useless_experts():
    X, y = stream(500, 6)
    X[:, 0] = y + 0.01
    assert (
        np.count_nonzero(OnlineAggregator(rule=OnlineLasso(2000)).fit(X, y).weights_)
        <= 2
    )


@pytest.mark.parametrize("rule", ["ridge", "lasso"])
def test_debiases_a_single_expert(rule):
    _, y = stream(300)
    assert rmse(backtest(rule, 0.8 * y[:, None], y)[100:], y[100:]) < 0.02


def test_retiring_is_as_if_never_there():
    X, y = stream()
    model = OnlineAggregator(rule=OnlineRidge(2.0, True, window=20)).fit(X[:50], y[:50])
    model.remove_expert("x0").partial_fit(X[50:60, 1:], y[50:60])
    never = OnlineAggregator(rule=model.rule).fit(X[:60, 1:], y[:60])
    assert_allclose(model.predict(X[60:, 1:]), never.predict(X[60:, 1:]))


@pytest.mark.parametrize("rule", [OnlineRidge(), OnlineLasso(), KAO()], ids=str)
def test_other_losses_are_refused(rule):
    with pytest.raises(ValueError, match="squared_error.*absolute_error"):
        backtest(rule, *stream(), loss="absolute_error")
