"""A rule in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from frames import cv_frame
from helpers import assert_refused, backtest, stream
from numpy.testing import assert_allclose

import skagg
from skagg import ForecastCombiner, GroupedAggregator, OnlineAggregator
from skagg.rules import EWA, Blend, Custom

X, Y = stream(asleep=0.2)


def start(prior):
    return np.stack([prior, 0 * prior])


def weights(state, forecasts):
    regret = np.where(np.isnan(forecasts), -np.inf, state[1])
    return state[0] * np.exp(0.05 * (regret - regret.max()))


def update(state, regret):
    state[1] += regret
    return state


RULES = Custom(start, weights, update), EWA(0.05)


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("how", ["round", "row"])
def test_it_spells_out_ewa(delay, how):
    options = {"delay": delay, "update": how, "prior": [1, 2, 3, 4]}
    assert_allclose(
        *(backtest(rule, X, Y, time=np.arange(90) // 3, **options) for rule in RULES)
    )


def test_it_works_wherever_a_rule_does():
    panel = pd.DataFrame(X, columns=list("abcd")).assign(id=[0, 1, 2] * 30)
    for run in [
        lambda r: backtest(Blend([("own", r), ("other", "boa")]), X, Y),
        lambda r: ForecastCombiner(rule=r, n_jobs=2).fit_predict(cv_frame()).skagg,
        lambda r: GroupedAggregator(OnlineAggregator(rule=r), by="id").fit_predict(
            panel, Y, time=np.arange(90) // 3
        ),
    ]:
        assert_allclose(*map(run, RULES))


def test_it_is_saved(tmp_path):
    model = OnlineAggregator(rule=RULES[0]).fit(X, Y)
    skagg.save(model, tmp_path / "model")
    loaded = skagg.load(tmp_path / "model", trusted=[start, weights, update])
    assert_allclose(*(each.partial_fit_predict(X, Y) for each in (model, loaded)))


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("weights", lambda w: w * np.nan, "weights gave.*nan"),
        ("weights", lambda w: w - 5, "not negative"),
        ("weights", lambda w: w[:2], r"weights gave the shape \(2,\)"),
        ("update", lambda s: s * np.nan, "update gave NaN"),
        ("update", lambda s: s[0], "update gave the shape"),
        ("update", lambda s: s[9], "rule raised IndexError"),
    ],
)
def test_bad_results_are_named_and_change_nothing(name, spoil, message):
    good, functions = globals()[name], RULES[0].get_params()
    functions[name] = lambda s, a: spoil(good(s, a)) if s[1].any() else good(s, a)
    if name == "weights":
        functions[name] = lambda s, f: spoil(good(s, f)) if f[0] > 99 else good(s, f)
    model = OnlineAggregator(rule=Custom(**functions)).fit(X[:1], Y[:1])
    call = model.partial_fit_predict
    assert_refused(model, lambda: call(X + 100, Y + 100), message, ValueError)
