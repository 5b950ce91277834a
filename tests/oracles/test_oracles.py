"""The oracles against brute force."""

from itertools import product

import numpy as np
import pytest
from helpers import stream
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit
from test_losses import every_loss

from skagg import oracles
from skagg.losses import Huber, Pinball, _resolve

sleepers = pytest.mark.parametrize("asleep", [0, 0.3])


def problem(asleep, n_rows=25):
    X, y = (expit(a - 20) for a in stream(n_rows, 3, asleep))
    X[:, 0] = 0.7 * X[:, 0] + 0.2
    return X, y, np.random.default_rng(0).uniform(0.5, 2, n_rows)


def mean_loss(q, X, y, weight, loss):
    """As Devaine et al. define it."""
    share = ~np.isnan(X) @ q
    on = share > 0
    forecast = np.nan_to_num(X[on]) @ q / share[on]
    return np.average(_resolve(loss)(y[on], forecast), weights=(share * weight)[on])


@every_loss
@sleepers
def test_best_expert_and_convex(name, asleep):
    X, y, weight = problem(asleep)
    options = {"loss": name, "sample_weight": weight}
    expert = oracles.best_expert(X, y, **options)
    convex = oracles.best_convex(X, y, **options)
    assert expert.loss == pytest.approx(
        min(mean_loss(q, X, y, weight, name) for q in np.eye(3))
    )
    grid = [np.array([a, b, 50 - a - b]) / 50 for a in range(51) for b in range(51 - a)]
    brute = min(mean_loss(q, X, y, weight, name) for q in grid)
    assert 0.99 * brute < convex.loss <= brute * (1 + 1e-9)
    assert convex.loss == pytest.approx(mean_loss(convex.weights, X, y, weight, name))
    assert convex.weights.min() >= 0 and convex.weights.sum() == pytest.approx(1)


@every_loss
@sleepers
def test_best_linear(name, asleep):
    X, y, weight = problem(asleep)
    filled = np.where(np.isnan(X), np.nanmean(X, axis=1, keepdims=True), X)
    found = oracles.best_linear(X, y, loss=name, sample_weight=weight)

    def objective(u):
        return np.average(_resolve(name)(y, filled @ u), weights=weight)

    brute = min(
        minimize(objective, u, method="Nelder-Mead", tol=1e-10).fun for u in np.eye(3)
    )
    assert found.loss == pytest.approx(objective(found.weights))
    assert found.loss <= brute * (1 + 1e-7)


@every_loss
@sleepers
def test_best_shifts_and_prescient(name, asleep):
    X, y, weight = problem(asleep, 7)
    losses = np.nan_to_num(_resolve(name)(y[:, None], X), nan=np.inf) * weight[:, None]
    paths = np.array(list(product(range(3), repeat=7)))
    totals = losses[range(7), paths].sum(axis=1)
    shifts = np.count_nonzero(np.diff(paths), axis=1)
    curve = [totals[shifts <= m].min() / weight.sum() for m in range(7)]
    for m in range(7):
        found = oracles.best_shifts(X, y, max_shifts=m, loss=name, sample_weight=weight)
        assert_allclose(found.curve, curve[: m + 1])
        assert found.loss == pytest.approx(curve[m])
        assert np.count_nonzero(np.diff(found.weights.argmax(axis=1))) <= m
    assert oracles.prescient(
        X, y, loss=name, sample_weight=weight
    ).loss == pytest.approx(curve[-1])


@pytest.mark.parametrize("kind", ["expert", "convex"])
def test_best_per_partition(kind):
    X, y, _ = problem(0.4, 60)
    total = 0
    for pattern in np.unique(np.isnan(X), axis=0):
        at = (np.isnan(X) == pattern).all(axis=1)
        total += (
            at.sum() * getattr(oracles, f"best_{kind}")(X[at][:, ~pattern], y[at]).loss
        )
    assert oracles.best_per_partition(X, y, kind=kind).loss == pytest.approx(total / 60)


def test_prescient_linear_is_least_squares_by_round():
    (X, y), time = stream(40), np.arange(40) % 4
    total = sum(
        np.linalg.lstsq(X[time == t], y[time == t], rcond=None)[1][0] for t in range(4)
    )
    assert oracles.prescient(X, y, kind="linear", time=time).loss == pytest.approx(
        total / 40
    )


def test_unscored_rows_and_a_perfect_expert():
    X, y = stream(30)
    X[:, 2], X[3], y[5] = y, np.nan, np.nan
    for oracle in (
        oracles.best_expert,
        oracles.best_convex,
        oracles.best_linear,
        oracles.best_per_partition,
    ):
        found = oracle(X, y)
        assert found.loss < 1e-20
        assert_array_equal(np.isnan(found.predictions), np.arange(30) == 3)
    assert oracles.best_shifts(X, y, max_shifts=10**9).loss == 0


def test_refusals():
    with pytest.raises(ValueError, match="as few as max_shifts=0"):
        oracles.best_shifts([[1, None], [None, 1]], [1, 1], max_shifts=0)
    with pytest.raises(ValueError, match="GiB of memory"):
        oracles.best_shifts(*stream(100_000), max_shifts=90_000)
    with pytest.raises(ValueError, match="No row"):
        oracles.best_convex([[1, 2]], [np.nan])


@pytest.mark.parametrize("oracle", [oracles.best_convex, oracles.best_linear])
@pytest.mark.parametrize("loss", ["squared_error", "absolute_error", Huber(1.0)])
def test_one_wild_forecast_costs_only_its_expert(oracle, loss):
    X, y = stream(500)
    X[7, 1] = 1e20
    others = oracle(np.delete(X, 1, axis=1), y, loss=loss).loss
    assert 0.98 * others < oracle(X, y, loss=loss).loss < others * (1 + 1e-6)


@pytest.mark.parametrize("asleep", [0, 0.3])
@pytest.mark.parametrize("loss", ["absolute_error", Pinball(0.9)])
def test_merging_rows_leaves_the_linear_programme_exact(loss, asleep, monkeypatch):
    X, y = stream(6000, asleep=asleep)
    merged = oracles.best_convex(X, y, loss=loss).loss
    monkeypatch.setattr("skagg.oracles._solvers._DIRECT", 10_000)
    assert_allclose(merged, oracles.best_convex(X, y, loss=loss).loss, rtol=1e-9)
