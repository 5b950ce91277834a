"""The filter against Gaussian conditioning, and the rules built on it."""

import numpy as np
import pytest
from helpers import backtest, rmse, stream
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.linear_model import Ridge

from skagg import OnlineAggregator
from skagg.experts import KalmanRegressor
from skagg.experts._kalman import _em
from skagg.rules import KAO, KalmanCorrected


def drifting(n=300, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    theta = 1 + np.cumsum(rng.normal(size=(n, 2)) * [0.2, 0], axis=0)
    return X, (X * theta).sum(axis=1) + 0.5 * rng.normal(size=n)


def test_vector():
    X, y = np.array([[1, 2], [1, -1], [1, 0.5]]), [3, 0, 1]
    model = KalmanRegressor([0.1, 0.01], noise_variance=1.0, fit_intercept=False)
    for t, expected in enumerate([(-0.5, 2.943333), (1.157701, 1.495535)]):
        mean, std = model.partial_fit(X[[t]], y[t : t + 1]).predict(
            X[[t + 1]], return_std=True
        )
        assert_allclose([mean[0], std[0] ** 2], expected, atol=1e-6)


def test_static_filter_is_ridge():
    X, y = drifting()
    model = KalmanRegressor(0, fit_intercept=False).fit(X, y)
    assert_allclose(model.coef_, Ridge(fit_intercept=False).fit(X, y).coef_)


def covariance(X, Q, variance, start, K):
    """Of all the outcomes, straight from the model's definition."""
    n, states = len(X), [start]
    for _ in range(n):
        states.append(K @ states[-1] @ K.T + Q)
    lower = np.zeros((n, n))
    for t, s in zip(*np.tril_indices(n)):
        lower[t, s] = X[t] @ np.linalg.matrix_power(K, t - s) @ states[s] @ X[s]
    return lower + np.tril(lower, -1).T + variance * np.eye(n)


def test_equals_gaussian_conditioning():
    (X, y), q = drifting(25), np.array([[0.3, 0.1], [0.1, 0.2]])
    K = np.array([[0.9, 0.2], [0, 0.8]])
    y[[4, 5, 24]] = np.nan
    C, seen = covariance(X, 2 * q, 2, 2 * np.eye(2), K), np.flatnonzero(~np.isnan(y))
    gain = np.linalg.solve(C[np.ix_(seen, seen)], C[seen, 24])
    model = KalmanRegressor(q, 2.0, K, fit_intercept=False).fit(X[:24], y[:24])
    mean, std = model.predict(X[24:], return_std=True)
    assert_allclose(
        [mean[0], std[0] ** 2], [gain @ y[seen], C[24, 24] - gain @ C[seen, 24]]
    )


def test_em_never_lowers_the_likelihood():
    X, y = drifting(60)
    y[10:13] = np.nan
    seen, likelihoods = np.flatnonzero(~np.isnan(y)), []
    for n_iterations in *range(8), 50:
        q = np.full(2, 0.001)
        variance = _em()(X, y, q, 3.0, 10.0, n_iterations, True, True)
        C = covariance(X, np.diag(q * variance), variance, 10 * np.eye(2), np.eye(2))
        likelihoods.append(
            multivariate_normal(cov=C[np.ix_(seen, seen)]).logpdf(y[seen])
        )
    assert (np.diff(likelihoods) > 0).all()


def test_em_finds_what_drifts_whatever_the_units():
    X, y = drifting(600)
    model = KalmanRegressor().fit(X, y)
    assert model.state_noise_[0, 0] > 20 * model.state_noise_[1, 1]
    assert 0.15 < model.noise_variance_ < 0.45
    scaled = KalmanRegressor().fit(1e4 * X + 7, 1e3 * y + 5)
    assert_allclose(scaled.predict(1e4 * X + 7), 1e3 * model.predict(X) + 5, rtol=1e-6)


def test_chunks_equal_one_pass():
    X, y = drifting(120)
    model = KalmanRegressor(burn_in=50)
    whole = clone(model).fit(X, y)
    for at in np.split(np.arange(120), [1, 2, 30, 70]):
        model.partial_fit(X[at], y[at])
    assert_allclose(
        model.predict(X, return_std=True), whole.predict(X, return_std=True)
    )


@pytest.mark.parametrize(
    ("params", "match"),
    [
        ({"transition": 0.9 * np.eye(3)}, "EM.*identity"),
        ({"transition": np.eye(2), "state_noise": 0}, "transition"),
        ({"state_noise": -1}, "state_noise"),
        ({"noise_variance": 0}, "noise_variance"),
    ],
)
def test_bad_parameters(params, match):
    with pytest.raises(ValueError, match=match):
        KalmanRegressor(**params).fit(*drifting())


class Stated(RegressorMixin, BaseEstimator):
    """Reads its forecast and its risk from X."""

    def __init__(self, j):
        self.j = j

    def fit(self, X, y):
        self.fitted_ = True
        return self

    def predict(self, X, return_std=False):
        return (X[:, self.j], np.sqrt(X[:, 3 + self.j])) if return_std else X[:, self.j]


@pytest.mark.parametrize(
    ("variant", "expected"),
    [
        ("selection", [0.386271, 0.367432, 0.246297]),
        ("aggregation", [0.374542, 0.336783, 0.288675]),
        ("multiple", [0.379882, 0.330220, 0.289898]),
        ("adaptive", [0.412905, 0.127583, 0.459513]),
    ],
)
def test_kao_vector(variant, expected):
    X = np.array([[1, 2, 4, 1, 2, 3], [2, 1, 3, 1.5, 1, 4]])
    experts = [(f"e{j}", Stated(j).fit(X, None)) for j in range(3)]
    model = OnlineAggregator(experts, rule=KAO(variant, 0.1), cv="prefit").fit(
        X, [0, 9]
    )
    assert_allclose(model.weights_, expected, atol=1e-6)


def corrected(f, y, q, delay):
    """One expert's tuning-free correction, written from its definition."""
    theta, P, noise, thetas, result = np.zeros(3), np.eye(3), np.zeros(2), [], []
    for t in range(len(y)):
        known = np.flatnonzero(~np.isnan(y[: max(t - delay, 0)]))
        x, errors = np.array([1.0, 0, 0]), (y - f)[known]
        if len(known):
            x[1] = (f[t] - f[known].mean()) / (f[known].std() or np.inf)
            x[2] = errors[-1] / np.sqrt(np.mean(errors**2))
        x = x.clip(-3, 3)
        thetas.append(theta)
        result.append(f[t] + x @ thetas[max(t - delay, 0)])
        if not np.isnan(y[t]):
            F, v = 1 + x @ P @ x, y[t] - f[t] - x @ theta
            limit = (
                3 * np.sqrt(noise[0] / noise[1] * F)
                if np.isfinite(y[:t]).sum() >= 10
                else np.inf
            )
            theta = theta + P @ x * np.clip(v, -limit, limit) / F
            P, noise = P - np.outer(P @ x, P @ x) / F, 0.98 * noise + [v * v / F, 1]
        P = P + q * np.eye(3)
    return np.array(result)


@pytest.mark.parametrize("delay", [0, 2])
def test_correction_equals_its_definition(delay):
    X, y = stream(80, 1)
    y[30:33], y[50] = np.nan, y[50] + 20
    pool = [X[:, 0], *(corrected(X[:, 0], y, q, delay) for q in (1e-4, 1e-2))]
    forecast = backtest(KalmanCorrected("uniform"), X, y, delay=delay)
    assert_allclose(forecast, np.mean(pool, axis=0))


@pytest.mark.parametrize("method", ["auto", "em"])
def test_correction_removes_a_drifting_bias(method):
    X, y = stream(600)
    X += 4 + 2 * np.sin(np.arange(600) / 40)[:, None]
    fixed = backtest(KalmanCorrected("mlpoly", method, 150), X, y)
    assert rmse(fixed[200:], y[200:]) < 0.3 * rmse(
        backtest("mlpoly", X, y)[200:], y[200:]
    )
