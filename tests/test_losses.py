"""The compiled losses against their NumPy forms and scikit-learn's metrics."""

import numpy as np
import pytest
from helpers import assert_refused, backtest, stream
from numpy.testing import assert_allclose
from scipy.special import expit, huber
from sklearn import metrics
from sklearn.metrics import mean_poisson_deviance

from skagg import OnlineAggregator
from skagg.losses import Custom, Huber, Pinball, _resolve
from skagg.rules import EWA, MLPoly

LOSSES = {
    "squared_error": metrics.mean_squared_error,
    "absolute_error": metrics.mean_absolute_error,
    "absolute_percentage_error": metrics.mean_absolute_percentage_error,
    "log_loss": lambda y, p: -np.mean(y * np.log(p) + (1 - y) * np.log(1 - p)),
    Pinball(0.8): lambda y, p: metrics.mean_pinball_loss(y, p, alpha=0.8),
    Huber(0.1): lambda y, p: huber(0.1, y - p).mean(),
}
X, Y = (expit(a - 20) for a in stream(40))
every_loss = pytest.mark.parametrize("name", LOSSES, ids=str)


@every_loss
def test_value_and_slope(name):
    loss, p = _resolve(name), X[:, 1]
    assert loss(Y, p).mean() == pytest.approx(LOSSES[name](Y, p))
    assert_allclose(
        loss._slope(Y, p), (loss(Y, p + 1e-8) - loss(Y, p - 1e-8)) / 2e-8, rtol=1e-5
    )


@every_loss
@pytest.mark.parametrize("kind", [MLPoly, EWA])
@pytest.mark.parametrize("gradient", [True, False])
def test_compiled_equals_python(name, kind, gradient):
    loss, rule = _resolve(name), kind(gradient=gradient)
    in_python = Custom(loss._value, loss._slope)
    assert_allclose(
        backtest(rule, X, Y, loss=name), backtest(rule, X, Y, loss=in_python)
    )


@pytest.mark.slow
def test_a_compilable_custom_loss():
    pinball = Custom(
        lambda y, p: max(0.8 * (y - p), 0.2 * (p - y)),
        lambda y, p: np.where(p > y, 0.2, -0.8),
    )
    assert_allclose(
        backtest("boa", X, Y, loss=pinball), backtest("boa", X, Y, loss=Pinball(0.8))
    )


def test_log_loss_survives_certainty():
    forecast = backtest("auto", [[0, 1, 0.5]] * 40, [1, 0] * 20, loss="log_loss")
    assert ((forecast >= 0) & (forecast <= 1)).all()


@pytest.mark.parametrize(
    ("error", "raised"), [(KeyError, ValueError), (KeyboardInterrupt,) * 2]
)
def test_a_failing_custom_loss_changes_nothing(error, raised):
    failures = {0.5: error}

    def gradient(y, p):
        if y in failures:
            raise failures[y]("broken")
        return p - y

    model = OnlineAggregator(rule="mlpoly", loss=Custom(np.subtract, gradient)).fit(
        X, Y
    )
    assert_refused(
        model, lambda: model.partial_fit(X[:3], [0.1, 0.5, 0.1]), "broken", raised
    )
    assert model.partial_fit(X, Y).n_rounds_ == 41


def test_undefined_losses_are_refused():
    with pytest.raises(ValueError, match="not finite"):
        backtest("ewa", X, Y, loss=Custom(lambda y, p: np.log(p - y), lambda y, p: 1.0))
    with pytest.raises(ValueError, match="must not be 0; row 1"):
        backtest("ewa", X[:2], [1, 0], loss="absolute_percentage_error")


QUANTILE = 0.5


def test_a_custom_loss_reads_its_globals_at_each_fit(monkeypatch):
    loss = Custom(
        lambda y, p: (p - y) * ((p > y) - QUANTILE), lambda y, p: (p > y) - QUANTILE
    )
    for level in 0.1, 0.9:
        monkeypatch.setitem(globals(), "QUANTILE", level)
        expected = backtest("boa", X, Y, loss=Pinball(level))
        assert_allclose(backtest("boa", X, Y, loss=loss), expected)


def test_the_poisson_loss_is_scikit_learns_deviance():
    rng = np.random.default_rng(0)
    rate = rng.uniform(0.2, 6, 400)
    X, y = np.column_stack([rate, rate[::-1]]), rng.poisson(rate)
    model = OnlineAggregator(loss="poisson")
    issued = model.fit_predict(X, y)
    assert model.summary().loss["aggregate"] == pytest.approx(
        mean_poisson_deviance(y, issued)
    )
    assert model.weights_[0] > 0.8
    with pytest.raises(ValueError, match="poisson"):
        model.fit(X, y - 1)


def quartic(y_true, y_pred):
    return (y_pred - y_true) ** 4


def test_a_missing_gradient_is_found_and_a_wrong_one_refused():
    X, y = stream()
    given = Custom(quartic, lambda y, f: 4 * (f - y) ** 3)
    found, exact = (backtest("boa", X, y, loss=k) for k in (Custom(quartic), given))
    np.testing.assert_allclose(found, exact, rtol=1e-5)
    with pytest.raises(ValueError, match="points the wrong way"):
        backtest("boa", X, y, loss=Custom(quartic, lambda y, f: 4 * (y - f) ** 3))
