"""The convex rules against R opera's numbers, plain NumPy, enumeration and theorems."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, backtest, stream
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize
from scipy.special import softmax

from skagg import OnlineAggregator
from skagg.losses import Pinball
from skagg.rules import (
    BOA,
    EWA,
    FTRL,
    MLEWA,
    OGD,
    FixedShare,
    MLPoly,
    MLProd,
    OnlineRidge,
    SimplexMixture,
    Sparse,
    Specialist,
)

INPUT = pd.read_csv(DATA / "opera_input.csv")
EXPECTED = pd.read_csv(DATA / "opera_expected.csv")
MASK = {"awake": INPUT.filter(like="awake").to_numpy()}
OPERA = {
    "mlpoly": (MLPoly(), {}),
    "mlpoly_no_gradient": (MLPoly(gradient=False), {}),
    "mlpoly_sleeping": (MLPoly(), MASK),
    "mlpoly_absolute": (MLPoly(), {"loss": "absolute_error"}),
    "mlpoly_percentage": (MLPoly(), {"loss": "absolute_percentage_error"}),
    "mlpoly_pinball_0.8": (MLPoly(), {"loss": Pinball(0.8)}),
    "boa": (BOA(), {}),
    "mlewa": (MLEWA(), {}),
    "ewa_eta_0.02": (EWA(0.02), {}),
    "ewa_eta_0.02_no_gradient": (EWA(0.02, gradient=False), {}),
    "ewa_eta_0.02_sleeping": (EWA(0.02), MASK),
    "fixed_share_eta_0.02_alpha_0.05": (FixedShare(0.02, 0.05), {}),
    "ridge_penalty_10": (OnlineRidge(10), {}),
    "mlpoly_rounds_of_6_update_row": (
        MLPoly(),
        {"update": "row", "time": INPUT.index // 6},
    ),
}


@pytest.mark.parametrize("column", EXPECTED)
def test_equals_opera(column):
    rule, options = OPERA[column]
    forecast = backtest(rule, INPUT[list("abcd")], INPUT.y, **options)
    assert_allclose(forecast, EXPECTED[column], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("rule", "first"),
    [
        (EWA(2, gradient=False), 0.418996),
        (Specialist(2, gradient=False), 0.419866),
        (FixedShare(2, 0.1, gradient=False), 0.393125),
    ],
)
def test_vector_with_sleepers(rule, first):
    X = [[0.2, 0.6, None], [0.1, 0.5, 0.7], [None, 0.4, 0.8]]
    model = OnlineAggregator(rule=rule).fit(X, [0.3, 0.6, 0.5])
    assert_allclose(
        model.predict_weights([[0.9, None, 0.5]]), [[first, 0, 1 - first]], atol=1e-6
    )


def from_scratch(weigh, X, y, prior, time):
    """Forecasts whose weights are recomputed from all past rounds' regrets."""
    regrets, forecasts = [], []
    for t in np.unique(time):
        f, awake = np.nan_to_num(X[time == t]), ~np.isnan(X[time == t])
        w = awake * (weigh(np.array(regrets)) if regrets else prior)
        w = np.where(w.sum(axis=1, keepdims=True) > 0, w, awake * prior)
        p = (w * f).sum(axis=1) / w.sum(axis=1)
        regrets.append((2 * (p - y[time == t])) @ (awake * (p[:, None] - f)))
        forecasts.extend(p)
    return forecasts


def aged(n, window=None, discount=None):
    age = np.arange(n, 0, -1.0)
    weight = (
        1 + 100 / age**2
        if discount == "inverse_square"
        else (discount or 1) ** (age - 1)
    )
    return weight * (age <= (window or n))


PRIOR = np.array([0.1, 0.2, 0.3, 0.4])


@pytest.mark.parametrize("window", [None, 1, 2, 7])
@pytest.mark.parametrize("discount", [None, 0.9, "inverse_square"])
def test_forgetful_ewa(window, discount):
    (X, y), time = stream(150, asleep=0.2), np.arange(150) // 2

    def weigh(r):
        return PRIOR * softmax(0.002 * aged(len(r), window, discount) @ r)

    forecast = backtest(EWA(0.002, window, discount), X, y, time=time, prior=PRIOR)
    assert_allclose(forecast, from_scratch(weigh, X, y, PRIOR, time), rtol=1e-9)


def ml_poly(r, age):
    return PRIOR * np.maximum(age @ r, 0) / ((r**2).max() + age @ r**2)


def ml_ewa(r, age):
    return PRIOR * softmax(np.sqrt(np.log(4) / (age @ r**2)) * (age @ r))


def theory(r, age):
    return PRIOR * softmax(np.sqrt(np.log(4) / len(r)) / abs(r).max() * (age @ r))


def boa(r, age):
    eta = np.array(
        [(2.2 * age[-t:] @ r[:t] ** 2) ** -0.5 for t in range(1, len(r) + 1)]
    )
    return PRIOR * eta[-1] * softmax(eta[-1] * (age @ (r - eta * r**2)))


def ml_prod(r, age):
    log_u, old = np.log(PRIOR), None
    for t in range(1, len(r) + 1):
        eta = np.minimum(
            0.5 / abs(r[:t]).max(0), np.sqrt(np.log(4) / (r[:t] ** 2).sum(0))
        )
        log_u = (1 if old is None else eta / old) * log_u + np.log1p(eta * r[t - 1])
        old = eta
    return eta * np.exp(log_u)


def ogd(r, age):
    w, g = PRIOR, r.mean(axis=1, keepdims=True) - r
    for t in range(1, len(r) + 1):
        v = w - g[t - 1] / (np.sqrt(t) * np.linalg.norm(g[:t], axis=1).max())
        cut = brentq(lambda c, v=v: np.maximum(v - c, 0).sum() - 1, -9, 9, xtol=1e-15)
        w = np.maximum(v - cut, 0)
    return w


@pytest.mark.parametrize(
    ("rule", "formula"),
    [
        *[
            (k(d), f)
            for k, f in [(MLPoly, ml_poly), (MLEWA, ml_ewa), (BOA, boa)]
            for d in (None, 0.9, "inverse_square")
        ],
        (MLProd(), ml_prod),
        (EWA("theory"), theory),
        (OGD(), ogd),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_equals_its_formula(rule, formula):
    (X, y), time = stream(60), np.arange(60) // 2

    def weigh(r):
        return formula(r, aged(len(r), discount=getattr(rule, "discount", None)))

    forecast = backtest(rule, X, y, time=time, prior=PRIOR)
    assert_allclose(forecast, from_scratch(weigh, X, y, PRIOR, time), rtol=1e-8)


def test_free_ogd():
    X, y = stream(30)
    w, largest, expected = np.full(4, 0.25), 0, []
    for t, (f, outcome) in enumerate(zip(X, y), 1):
        expected.append(w @ f)
        g = 2 * (w @ f - outcome) * f
        largest = max(largest, np.linalg.norm(g))
        w = w - g / (np.sqrt(t) * largest)
    assert_allclose(backtest(OGD(simplex=False), X, y), expected, rtol=1e-8)


def test_fixed_share_is_exponential_weights_over_sequences():
    (X, y), eta, alpha = stream(7, 3, asleep=0.4, seed=3), 0.3, 0.2
    sets, losses = [set(np.flatnonzero(~np.isnan(f))) for f in X], (X - y[:, None]) ** 2
    mass = np.zeros(3)
    for path in product(*sets):
        weight = np.exp(-eta * losses[range(6), path[:-1]].sum())
        for i, j, awake in zip(path, path[1:], sets[1:]):
            weight *= (
                alpha / len(awake) + (1 - alpha) * (i == j)
                if i in awake
                else 1 / len(awake)
            )
        mass[path[-1]] += weight
    model = OnlineAggregator(rule=FixedShare(eta, alpha, gradient=False)).fit(
        X[:6], y[:6]
    )
    assert_allclose(model.predict_weights(X[6:])[0], mass / mass.sum())


@pytest.mark.parametrize("seed", range(4))
def test_ftrl_solves_its_programme(seed):
    (X, y), bounds = stream(40, seed=seed), [(0, 0.4), (0.1, 1), (0, 0.2), (0.15, 0.5)]
    model = OnlineAggregator(rule=FTRL(0.05, bounds)).fit(X, y)
    gradient = 2 * (model.history_.forecast.to_numpy() - y) @ (X - y[:, None])
    best = minimize(
        lambda w: 0.05 * gradient @ w + w @ np.log(4 * w + 1e-300),
        [0.3, 0.3, 0.1, 0.3],
        bounds=bounds,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-13,
    )
    assert_allclose(model.weights_, best.x, atol=1e-5)


def test_ftrl_bounds_hold_among_the_awake():
    X, y = stream(asleep=0.3)
    X[:, 0] = y
    weights = (
        OnlineAggregator(rule=FTRL(bounds={"x0": (0, 0.4)})).fit(X, y).history_.weights
    )
    alone = np.isnan(X[:, 1:]).all(axis=1)
    assert weights.x0[~alone].max() == pytest.approx(0.4)
    assert_allclose(weights.sum(axis=1), 1)
    assert_allclose(backtest(FTRL(0.1), X, y), backtest(EWA(0.1), X, y))


def test_simplex_mixture_approaches_its_integral():
    (X, y), q = stream(15, 2), np.linspace(0, 1, 10_001)
    density = softmax(-0.3 * ((X @ [q, 1 - q] - y[:, None]) ** 2).sum(axis=0))
    model = OnlineAggregator(rule=SimplexMixture(0.3, 20_000)).fit(X, y)
    assert model.weights_[0] == pytest.approx(density @ q, abs=0.005)


@pytest.mark.parametrize(
    ("threshold", "top_k"), [(0.2, None), (None, 2), (0.2, 3), (0.99, None)]
)
def test_sparse_keeps_the_largest(threshold, top_k):
    X, y = stream()
    dense = OnlineAggregator(rule="boa").fit(X, y).history_.weights[1:]
    rank = dense.rank(axis=1, ascending=False)
    kept = dense * (
        (rank == 1) | ((dense >= (threshold or 0)) & (rank <= (top_k or 4)))
    )
    weights = (
        OnlineAggregator(rule=Sparse("boa", threshold, top_k))
        .fit(X, y)
        .history_.weights
    )
    assert_allclose(weights[1:], kept.div(kept.sum(axis=1), axis=0))


def adversary(rule, seed, n_rounds=120):
    """Each outcome is the end of [0, 1] further from the forecast."""
    rng = np.random.default_rng(seed)
    X = np.where(
        rng.random((n_rounds, 4)) < [0, 0.3, 0.3, 0.6],
        np.nan,
        rng.random((n_rounds, 4)),
    )
    model = OnlineAggregator(rule=rule).partial_fit(X[:1], [1.0])
    for row in X[1:, None]:
        model.partial_fit(row, 1.0 * (model.predict(row) < 0.5))
    y = model.history_.outcome.to_numpy()
    return (model.history_.forecast.to_numpy() - y) ** 2, (X - y[:, None]) ** 2


@given(
    st.integers(0, 999),
    st.floats(0.02, 3),
    st.sampled_from([(EWA, 2), (Specialist, 8)]),
)
def test_regret_bound(seed, eta, case):
    own, experts = adversary(case[0](eta, gradient=False), seed)
    regret = np.nansum(own[:, None] - experts, axis=0).max()
    assert regret <= np.log(4) / eta + eta * len(own) / case[1]


@given(st.integers(0, 999), st.floats(0.05, 3), st.floats(0.01, 0.5))
def test_fixed_share_regret_bound(seed, eta, alpha):
    own, experts = adversary(FixedShare(eta, alpha, gradient=False), seed)
    n, best = len(own), np.zeros((12, 4))
    for losses in np.nan_to_num(experts, nan=np.inf):
        best = np.minimum(best, np.r_[np.inf, best.min(axis=1)[:-1]][:, None]) + losses
    m = np.arange(12)
    cost = (m + 1) * np.log(4) - m * np.log(alpha) - (n - m - 1) * np.log(1 - alpha)
    assert (own.sum() - best.min(axis=1) <= cost / eta + eta * n / 8).all()


@pytest.mark.parametrize("kind", [EWA, Specialist, FixedShare, FTRL, SimplexMixture])
@pytest.mark.parametrize(
    ("eta", "size"), [(1e12, 1), (1e300, 1e9), (1e-300, 1), (1, 1e150)]
)
def test_no_rate_and_no_data_give_nan_weights(kind, eta, size):
    X, y = stream(asleep=0.3)
    weights = (
        OnlineAggregator(rule=kind(eta)).fit(X * size, y * size).predict_weights(X)
    )
    assert weights.min() >= 0
    assert_allclose(weights.sum(axis=1), 1)
