"""`Stack` against general solvers, and its indifference to the order of the rows."""

import numpy as np
import pytest
from helpers import stream
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog, minimize, nnls
from scipy.special import expit

from skagg import OnlineAggregator
from skagg.losses import Custom, Huber, Pinball
from skagg.rules import Stack

rng = np.random.default_rng(0)
N = 3000
Y = 30 + 5 * rng.normal(size=N)
X = Y[:, None] * [0.8, 1, 1.1] + rng.normal(size=(N, 3)) * [1, 2, 3] + [4, 1, -2]
WEIGHT = rng.uniform(0.2, 3, N)


def at_once(rule, X, y, weight=None, **options):
    model = OnlineAggregator(rule=rule, **options)
    return model.fit(X, y, weight, time=np.zeros(len(y)))


def test_with_many_rows_it_is_non_negative_least_squares():
    F = np.column_stack([X, 60 - Y + rng.normal(size=N)])  # this would go negative
    mean, centre = np.average(F, 0, WEIGHT), np.average(Y, weights=WEIGHT)
    root = np.sqrt(WEIGHT)
    expected = nnls((F - mean) * root[:, None], (Y - centre) * root)[0]
    model = at_once("stack", F, Y, WEIGHT)
    assert_allclose(model.weights_, expected, atol=0.02)
    assert model.weights_[-1] == 0
    assert_allclose(model.predict(F), (F - mean) @ expected + centre, atol=0.2)


LOSSES = {
    "squared_error": ("squared_error", lambda y, f: (y - f) ** 2),
    "percentage": ("absolute_percentage_error", lambda y, f: abs(y - f) / y),
    "absolute_error": ("absolute_error", lambda y, f: abs(y - f)),
    "poisson": ("poisson", lambda y, f: y * np.log(y / f) - y + f),
    "huber": (
        Huber(1.0),
        lambda y, f: np.where(abs(y - f) < 1, (y - f) ** 2 / 2, abs(y - f) - 0.5),
    ),
    "custom": (Custom(lambda y, f: (y - f) ** 4), lambda y, f: (y - f) ** 4),
}


@pytest.mark.parametrize("bounds", [None, {"x0": (0, 0.2), "x2": (0.3, 1)}])
@pytest.mark.parametrize("name", LOSSES)
def test_convex_weights_reach_a_solvers_loss(name, bounds):
    loss, formula = LOSSES[name]

    def mean_loss(w):
        return np.average(formula(Y, X @ w), weights=WEIGHT)

    limits = [(bounds or {}).get(f"x{j}", (0, 1)) for j in range(3)]
    best = minimize(
        lambda w: mean_loss(w) / mean_loss(np.full(3, 1 / 3)),
        [0.2, 0.4, 0.4],
        bounds=limits,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    found = at_once(Stack(True, bounds), X, Y, WEIGHT, loss=loss).weights_
    assert found.sum() == pytest.approx(1)
    assert all(low <= w <= high for w, (low, high) in zip(found, limits))
    assert mean_loss(found) <= 1.003 * mean_loss(best.x)


def test_a_quantile_reaches_the_linear_programs_loss():
    F, y, n = X[:500], Y[:500], 500
    best = linprog(
        np.r_[0, 0, 0, 0, np.full(n, 0.9), np.full(n, 0.1)] / n,
        A_eq=np.column_stack([F, np.ones(n), np.eye(n), -np.eye(n)]),
        b_eq=y,
        bounds=[(0, None)] * 3 + [(None, None)] + [(0, None)] * 2 * n,
    )
    errors = y - at_once("stack", F, y, loss=Pinball(0.9)).predict(F)
    assert np.maximum(0.9 * errors, -0.1 * errors).mean() <= 1.03 * best.fun
    assert np.mean(errors <= 0) == pytest.approx(0.9, abs=0.03)


def test_timid_probabilities_are_sharpened():
    log_odds = 2 * rng.normal(size=N)
    y = 1.0 * (rng.random(N) < expit(log_odds))
    F = expit(np.column_stack([log_odds / 3, rng.normal(size=N)]))
    forecast = at_once("stack", F, y, loss="log_loss").predict(F)
    assert abs(forecast - expit(log_odds)).mean() < 0.02


def test_a_sleeper_has_no_weight_and_the_mean_stands_in():
    model, F = at_once("stack", X, Y), X[:5].copy()
    filled = np.column_stack([F[:, 1:].mean(axis=1), F[:, 1:]])
    F[:, 0] = np.nan
    assert not model.predict_weights(F)[:, 0].any()
    assert_allclose(model.predict(F), model.predict(filled))


def test_the_prior_matters_with_few_rows_alone():
    def gap(n):
        fits = [at_once("stack", X[:n], Y[:n], prior=p) for p in ([8, 1, 1], [1, 1, 8])]
        return fits[0].weights_[0] - fits[1].weights_[0]

    assert gap(3) > 0.2 > 0.02 > abs(gap(N))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    cuts=st.sets(st.integers(1, 59), max_size=4),
    convex=st.booleans(),
    loss=st.sampled_from(["squared_error", "poisson"]),
)
def test_no_order_or_split_changes_the_model(seed, cuts, convex, loss):
    F, y = stream(60, asleep=0.2, seed=seed)
    random = np.random.default_rng(seed)
    weight = random.uniform(0.5, 2, 60)
    whole = OnlineAggregator(rule=Stack(convex), loss=loss).fit(F, y, weight)
    parts = OnlineAggregator(rule=Stack(convex), loss=loss)
    for rows in np.split(random.permutation(60), sorted(cuts)):
        parts.partial_fit(F[rows], y[rows], weight[rows])
    assert_allclose(parts.predict(F), whole.predict(F), rtol=1e-6)
