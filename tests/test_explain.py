"""`explain`: the parts add up, and each lands under its own cause."""

import numpy as np
import pandas as pd
import pytest
from frames import combiner, cv_frame
from helpers import RULES, every_rule, stream
from numpy.testing import assert_allclose

from skagg import GroupedAggregator, OnlineAggregator, QuantileAggregator, plot

X, Y = stream(240, asleep=0.1)
X = pd.DataFrame(X, pd.date_range("2024-01-01", periods=240, freq="4h"), list("abcd"))
DAY, PAST, NEXT = X.index.normalize(), slice(234), slice(234, None)
CAUSES = ["lasting bias", "recent errors", "context", "spare weight", "allowed range"]


def assert_parts_add_up(table, now, then):
    assert table.index[-1] == "offset"
    assert_allclose(table.contribution.sum(), np.mean(now))
    change = table.from_experts.sum() + table.from_weights.sum()
    assert_allclose(change, np.mean(now) - np.mean(then), atol=1e-10)
    offset = table.loc["offset"]
    assert_allclose(offset[CAUSES].sum(), offset.contribution, atol=1e-10)


@every_rule
def test_contributions_add_up(name):
    model = OnlineAggregator(rule=RULES[name])
    issued = model.fit_predict(X[PAST], Y[PAST], time=DAY[PAST])
    table = model.explain(X[NEXT], versus="2024-02-01")
    assert_parts_add_up(table, model.predict(X[NEXT]), issued[186:192])
    parts = model.predict_weights(X[NEXT]) * X[NEXT].fillna(0)
    assert_allclose(table.contribution[:4], parts.mean())


@pytest.mark.parametrize(
    "model",
    [
        GroupedAggregator(by="key"),
        GroupedAggregator(by="key", pooling=None),
        OnlineAggregator(context="key", y_range=(0, 19)),
        QuantileAggregator(OnlineAggregator(context="key"), quantiles=[0.2, 0.8]),
    ],
)
@pytest.mark.filterwarnings("ignore:Wild")
def test_contributions_add_up_in_every_aggregator(model):
    table = X.assign(key=X.index.hour % 3)
    issued = model.fit_predict(table[PAST], Y[PAST], time=DAY[PAST])
    parts = model.explain(table[NEXT], versus=DAY[186])
    assert_parts_add_up(parts, model.predict(table[NEXT]), issued[186:192])


@pytest.mark.parametrize("options", [{}, {"rule": "ewa"}, {"level": [80]}])
def test_contributions_add_up_in_a_combiner(options):
    cv, model = cv_frame(), combiner(**options)
    issued, rows = model.fit_predict(cv[cv.cutoff < 11]), cv[cv.cutoff == 11]
    table = model.explain(rows, versus=8)
    assert_parts_add_up(table, model.predict(rows).skagg, issued.skagg[cv.cutoff == 8])


def test_one_expert_moving_is_blamed_alone():
    model = OnlineAggregator(rule="uniform").fit([[1, 5], [2, 6]], [3, 4], time=[0, 1])
    table = model.explain([[2, 16]], versus=1)
    assert table.from_experts.tolist() == [0, 5, 0]
    assert table.from_weights.tolist() == [0, 0, 0]


@pytest.mark.parametrize("cause", CAUSES[:3])
def test_an_offset_lands_under_its_cause(cause):
    rng, n = np.random.default_rng(0), 600
    y, key, drift = 100 + 10 * rng.normal(size=n), rng.integers(2, size=n), np.zeros(n)
    for t in range(1, n):
        drift[t] = 0.9 * drift[t - 1] + rng.normal()
    drift[-4:], key[-1] = 5, 1
    miss = {"lasting bias": 5, "recent errors": drift, "context": 10 * key - 5}[cause]
    F = (y - miss)[:, None] + 0.3 * rng.normal(size=(n, 2))
    table = pd.DataFrame(F).rename(columns=str).assign(key=key.astype(str))
    model = OnlineAggregator(context="key").fit(table[:-1], y[:-1])
    parts = model.explain(table[-1:]).loc["offset", CAUSES[:3]]
    assert parts.abs().idxmax() == cause and parts[cause] > 3


def test_what_moves_with_the_experts_is_in_the_weights():
    parts = np.random.default_rng(0).normal(50, 10, size=(1000, 2))
    model = OnlineAggregator().fit(parts, parts.sum(axis=1))
    assert_allclose(model.weights_, 1, atol=0.05)


def test_a_time_outside_the_history_is_refused():
    model = OnlineAggregator().fit(X, Y, time=DAY)
    with pytest.raises(ValueError, match="versus='2023-01-01' is not in the history"):
        model.explain(X[NEXT], versus="2023-01-01")


def test_the_display_draws_a_day_chosen_by_date():
    model = OnlineAggregator()
    issued = model.fit_predict(X, Y, time=X.index)
    display = plot.ContributionDisplay.from_estimator(model, time="2024-02-01")
    change = issued[186:192].mean() - issued[180:186].mean()
    assert_allclose(display.contributions.to_numpy().sum(), change)
    assert display.title.startswith("2024-01-31 to 2024-02-01")
