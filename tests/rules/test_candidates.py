"""The default's own candidates against plain NumPy, written from their descriptions."""

import numpy as np
import pytest
from helpers import backtest, stream
from numpy.testing import assert_allclose

from skagg.rules import Blend
from skagg.rules._default.correction import Correction
from skagg.rules._default.regression import Regression
from skagg.rules._default.skill import Skill
from skagg.rules._default.tracking import Tracking

X, Y = stream(60, 4, asleep=0.15)
AWAKE, F = ~np.isnan(X), np.nan_to_num(X)


def alone(candidate, X=X, y=Y):
    return backtest(Blend([("only", candidate)], "uniform"), X, y)


def mixed(weights, t):
    return np.average(F[t], weights=weights * AWAKE[t])


def recent_mean(values, discount):
    return np.average(values, weights=discount ** np.arange(len(values))[::-1])


@pytest.mark.parametrize(("eta", "alpha"), [(0.15, 0.005), (1, 0)])
def test_tracking(eta, alpha):
    w, recent, calmed, expected = np.full(4, 0.25), None, [], []
    for t, y in enumerate(Y):
        expected.append(forecast := mixed(w, t))
        regret = AWAKE[t] * 2 * (forecast - y) * (forecast - F[t])
        if AWAKE[t].sum() > 1:
            size = np.mean(regret[AWAKE[t]] ** 2)
            recent = size if recent is None else 0.8 * recent + 0.2 * size
            calmed.append(size / recent**0.5)
            scale = sum(calmed) / (t + 1 if alpha else 1)
            w = w * np.exp(eta * regret / recent**0.25 / scale**0.5)
        w = (1 - alpha) * w / w.sum() + alpha / 4
    assert_allclose(alone(Tracking(eta=eta, alpha=alpha)), expected)


@pytest.mark.parametrize("growing", [False, True])
@pytest.mark.parametrize(("power", "discount", "doubt"), [(4, 1, 5), (8, 0.9, 1)])
def test_skill(power, discount, doubt, growing):
    of_mean = (np.nanmean(X, axis=1) - Y) ** 2
    recent = of_mean.copy()
    for t in range(1, len(Y)):
        recent[t] = 0.8 * recent[t - 1] + 0.2 * of_mean[t]
    expected = [mixed(np.ones(4), 0)]
    for t in range(1, len(Y)):
        age = discount ** np.arange(t)[::-1]
        counts = age / np.sqrt(recent[:t]) if growing else age
        own = counts @ (AWAKE * (F - Y[:, None]) ** 2)[:t]
        reference = counts @ (AWAKE * of_mean[:, None])[:t]
        start = doubt * counts @ of_mean[:t] / age.sum()
        skill = (reference + start) / (own + start * own.sum() / reference.sum())
        expected.append(mixed(skill ** (power * age.sum() ** (growing / 2)), t))
    candidate = Skill(power=power, discount=discount, doubt=doubt, growing=growing)
    assert_allclose(alone(candidate), expected)


@pytest.mark.parametrize(
    "settings",
    [
        {"penalty": 3},
        {"penalty": 0.1, "weighted": False},
        {"penalty": 3, "discount": 0.98, "with_memory": True},
        {"penalty": 2, "discount": 0.95, "with_memory": True, "with_shape": True},
    ],
)
def test_correction(settings):
    rule, mean, spread = Correction(**settings), np.nanmean(X, 1), np.nanstd(X, 1)
    error, gaps = Y - mean, np.nan_to_num(X - mean[:, None])
    features, weights, expected = [], [], []
    for t in range(len(Y)):
        past = [0.0] * 5
        if t:
            past = [
                mean[t] - mean[:t].mean(),
                error[t - 1],
                recent_mean(error[:t], 0.7),
            ]
            past += [mean[t] - mean[t - 1], spread[t] - spread[:t].mean()]
        shape = [np.nanmedian(X[t]) - mean[t], past[4]]
        common = [1, past[0], *past[1:4] * rule.with_memory, *shape * rule.with_shape]
        z, shift = np.append(common, gaps[t]), 0.0
        if t:
            Z, age = np.array(features), rule.discount ** np.arange(t)[::-1]
            gram = Z.T * (age * weights) @ Z
            sizes = gram.diagonal().copy()
            sizes[-4:] = sizes[-4:].sum() / 2  # one penalty for all gaps, over √N
            used = sizes > 0
            system = (gram + np.diag(rule.penalty / age.sum() * sizes))[used][:, used]
            b = np.zeros(len(z))
            b[used] = np.linalg.solve(system, (Z.T * (age * weights) @ error[:t])[used])
            worst, widest = abs(error[:t]).max(), abs(gaps[t]).max()
            shift = b[-4:] @ z[-4:] + np.clip(b[:-4] @ z[:-4], -worst, worst)
            shift = np.clip(shift, -worst - widest, worst + widest)
        noisiness = spread[t] ** 2 / recent_mean(spread[:t] ** 2, 0.98) if t else 0
        expected.append(mean[t] + shift)
        features.append(z)
        weights.append(1 / (1 + rule.weighted * noisiness))
    assert_allclose(alone(rule), expected)


@pytest.mark.parametrize(("penalty", "discount"), [(0.1, 1), (0.3, 0.9)])
def test_regression(penalty, discount):
    Z, y, expected = F - 20 * AWAKE, Y - 20, [0.0]
    for t in range(1, len(y)):
        weighted = Z[:t].T * discount ** np.arange(t)[::-1]
        system = weighted @ Z[:t] + penalty * np.eye(4)
        expected.append(Z[t] @ np.linalg.solve(system, weighted @ y[:t]))
    assert_allclose(
        alone(Regression(penalty=penalty, discount=discount), Z, y), expected
    )
    assert not alone(Regression(penalty=np.inf), Z, y).any()
