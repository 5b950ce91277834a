"""Data and rules that the tests share."""

import inspect
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin

from skagg import OnlineAggregator, rules

ROOT = Path(__file__).parent.parent
DATA = Path(__file__).parent / "data"

# Arguments for the rules that cannot be built without any.
REQUIRED = {
    "Blend": {"rules": [("a", "ewa"), ("b", "boa")]},
    "Guarded": {"rule": "boa"},
    "KalmanCorrected": {"rule": "mlpoly"},
    "OnlineGridSearch": {"rule": "mlpoly", "param_grid": {"discount": [None, 0.8]}},
    "SimplexMixture": {"n_samples": 60},
    "Sparse": {"rule": "boa", "top_k": 2},
}
EXPORTED = {
    name: getattr(rules, name)(**REQUIRED.get(name, {}))
    for name in rules.__all__
    if name != "Custom"  # it has no formula, and so has tests of its own
}
RULES = {
    **EXPORTED,
    **{
        f"{name}-no-gradient": type(rule)(
            **{**rule.get_params(False), "gradient": False}
        )
        for name, rule in EXPORTED.items()
        if inspect.signature(type(rule)).parameters.get("gradient") and rule.gradient
    },
    "convex-stack": rules.Stack(convex=True),
    "convex": rules.Auto(convex=True),
    "theory": rules.EWA("theory"),
    "window": rules.EWA(window=5),
    "inverse-square": rules.BOA(discount="inverse_square"),
    "free-ogd": rules.OGD(simplex=False),
    "ridge-intercept": rules.OnlineRidge(fit_intercept=True, window=9, discount=0.9),
    "lasso-intercept": rules.OnlineLasso(fit_intercept=True, discount="inverse_square"),
    "em": rules.KalmanCorrected("kao", "em", burn_in=20),
    **{f"kao-{v}": rules.KAO(v) for v in ("selection", "aggregation", "multiple")},
}
NOT_CONVEX = {"Auto", "KalmanCorrected", "OnlineRidge", "OnlineLasso", "em", "free-ogd"}
NOT_CONVEX |= {"Stack", "ridge-intercept", "lasso-intercept"}
every_rule = pytest.mark.parametrize("name", RULES)


def stream(n_rows=90, n_experts=4, asleep=0.0, seed=0):
    """Biased, noisy forecasts of a wandering series. The first is best and awake."""
    rng = np.random.default_rng(seed)
    y = 20 + np.cumsum(rng.normal(size=n_rows)) / 3
    noise = rng.normal(size=(n_rows, n_experts)) * np.linspace(0.5, 2, n_experts)
    X = y[:, None] + noise + np.linspace(0.2, -0.8, n_experts)
    X[:, 1:][rng.random((n_rows, n_experts - 1)) < asleep] = np.nan
    return X, y


def backtest(rule, X, y, *, time=None, awake=None, sample_weight=None, **options):
    model = OnlineAggregator(rule=rule, **options)
    return model.fit_predict(X, y, sample_weight, time=time, awake=awake)


def rmse(forecast, y):
    return np.sqrt(np.mean((np.asarray(forecast) - y) ** 2))


def assert_adds_up(history):
    mixed = (history.weights * history.experts.fillna(0)).sum(axis=1) + history.offset
    assert_allclose(mixed, history.forecast, rtol=1e-10, atol=1e-10)


def assert_refused(model, call, match, error=(ValueError, TypeError)):
    """The call fails with this message, and leaves the model as it was."""
    before = cloudpickle.dumps(model)
    with pytest.raises(error, match=match):
        call()
    assert cloudpickle.dumps(model) == before


class Latest(RegressorMixin, BaseEstimator):
    """Forecasts the greatest outcome it was trained on, which shows what it knew."""

    def fit(self, X, y):
        self.seen_ = np.array(y, float)
        return self

    def predict(self, X):
        return np.full(len(X), self.seen_.max())


class LatestOnline(Latest):
    def partial_fit(self, X, y):
        return self.fit(X, np.append(getattr(self, "seen_", []), y))


def is_high(X):
    return X["a"] > 10
