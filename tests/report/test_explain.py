"""`explain`: the parts add up, and each lands under its own cause."""

import numpy as np
import pandas as pd
import pytest
from frames import combiner, cv_frame
from helpers import RULES, every_rule, stream
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from skagg import (
    GroupedAggregator,
    OnlineAggregator,
    OnlineAggregatorClassifier,
    QuantileAggregator,
    plot,
)
from skagg.rules import Auto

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


def test_a_change_of_forecasts_and_weights_worked_out_by_hand():
    # The weights go from (1/2, 1/2) to (1, 0), and the result from 3 to 2.
    model = OnlineAggregator(rule="mlpoly").fit([[1, 5]], [1], time=0)
    table = model.explain([[2, 9]], versus=0)
    assert table.from_experts.tolist() == [3 / 4 * 1, 1 / 4 * 4, 0]
    assert table.from_weights.tolist() == [(1.5 - 2.5) / 2, -(7 - 2.5) / 2, 0]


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
    model = OnlineAggregator(context="key").fit(table[:-1], y[:-1], time=range(n - 1))
    parts = model.explain(table[-1:]).loc["offset", CAUSES[:3]]
    assert parts.abs().idxmax() == cause and parts[cause] > 3


def test_what_moves_with_the_experts_is_in_the_weights():
    parts = np.random.default_rng(0).normal(50, 10, size=(1000, 2))
    model = OnlineAggregator().fit(parts, parts.sum(axis=1))
    assert_allclose(model.weights_, 1, atol=0.05)


def drifting_frame(cause):
    """Two models that both miss by an amount with this cause."""
    rng, cv = np.random.default_rng(0), cv_frame(6, 150, 2)
    drift = lfilter([1], [1, -0.9], rng.normal(size=200))
    drift[146:] = 4
    cv = cv.assign(
        y=100 + 10 * rng.normal(size=200)[cv.ds], key=(cv.ds % 2).astype(str)
    )
    miss = {"recent errors": drift[cv.ds], "context": 8 * (cv.ds % 2) - 4}.get(cause, 4)
    models = {name: cv.y - miss + 0.3 * rng.normal(size=len(cv)) for name in "ab"}
    return cv.drop(columns=["naive", "good", "biased"]).assign(**models)


def test_a_combiners_context_is_the_change_that_its_column_makes():
    cv = drifting_frame("context")
    model, row = (
        combiner(context="key").fit(cv[cv.cutoff < 149]),
        cv[cv.cutoff == 149][:1],
    )
    rows = row, row.assign(key="1")
    offsets = [model.explain(each).loc["offset"] for each in rows]
    change = np.diff([model.predict(each).skagg.item() for each in rows])
    assert change > 0.5
    assert_allclose(offsets[1]["context"] - offsets[0]["context"], change, rtol=0.05)
    assert offsets[1]["recent errors"] == offsets[0]["recent errors"]


def test_a_combiners_recent_errors_are_what_its_latest_outcomes_change():
    cv = drifting_frame("recent errors").drop(columns="key")
    rows, forecasts, offsets = cv[cv.cutoff == 149], [], []
    for more in 0, 1:
        model = combiner().fit(
            cv.assign(y=cv.y + more * (cv.ds == 149))[cv.cutoff < 149]
        )
        forecasts.append(model.predict(rows).skagg.mean())
        offsets.append(model.explain(rows).loc["offset"])
    assert offsets[0]["recent errors"] > 2 and offsets[0]["context"] == 0
    change = offsets[1]["recent errors"] - offsets[0]["recent errors"]
    assert_allclose(change, forecasts[1] - forecasts[0], rtol=0.1)


@pytest.mark.parametrize(
    "options", [{}, {"rule": "ridge"}, {"rule": Auto(bounds={"good": 0.3})}]
)
def test_a_combiners_weights_are_how_far_each_model_moves_it(options):
    cv = cv_frame(3, 80)
    model, rows = combiner(**options).fit(cv[cv.cutoff < 79]), cv[cv.cutoff == 79]
    weights, size = (
        model.explain(rows).weight,
        10.0 ** rows.unique_id.str[1].astype(int),
    )
    for name in "naive", "good", "biased":
        moved = model.predict(rows.assign(**{name: rows[name] + 1e-4 * size})).skagg
        slope = ((moved - model.predict(rows).skagg) / (1e-4 * size)).mean()
        assert_allclose(weights[name], slope, atol=0.1)


def test_each_class_is_explained_by_itself():
    rng = np.random.default_rng(0)
    P = rng.dirichlet([1, 1, 1], size=(200, 2)).swapaxes(1, 2)
    model = OnlineAggregatorClassifier().fit(P[:-1], P[:-1, :, 0].argmax(axis=1))
    table = model.explain(P[-1:], versus=100)
    assert_allclose(
        table.contribution.groupby("class").sum(), model.predict_proba(P[-1:])[0]
    )
    assert_allclose(table.forecast.xs("x1", level="expert"), P[-1, :, 1])
    weights = table.weight.unstack()
    assert (weights.x0 > weights.x1 + 0.5).all()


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
