"""Bounds hold on real influence, or the rule that would break them is refused."""

import numpy as np
import pandas as pd
import pytest
from frames import combiner, cv_frame
from helpers import assert_adds_up, rmse, stream
from numpy.testing import assert_allclose

from skagg import GroupedAggregator, OnlineAggregator, QuantileAggregator
from skagg.rules import (
    FTRL,
    Auto,
    Blend,
    Guarded,
    KalmanCorrected,
    OnlineGridSearch,
    Sparse,
)

pytestmark = pytest.mark.filterwarnings("ignore:Wild values")
X, Y = stream(400)
X = pd.DataFrame(X, columns=list("abcd"))  # a is by far the best
CAPPED = Auto(bounds={"a": (0, 0.3)})


@pytest.mark.parametrize("step", [0.01, -1, 5, 1e4])
@pytest.mark.parametrize(
    "model",
    [
        OnlineAggregator(rule=CAPPED, context="key"),
        OnlineAggregator(rule=Auto(True, CAPPED.bounds), context="key", delay=2),
        GroupedAggregator(OnlineAggregator(rule=CAPPED), by="key"),
        QuantileAggregator(
            OnlineAggregator(rule=CAPPED, context="key"), quantiles=[0.2, 0.8]
        ),
    ],
)
def test_a_capped_expert_moves_the_result_by_its_cap_at_most(model, step):
    table = X.assign(key=X.index % 2)
    before = model.fit(table, Y).predict(table)
    moved = abs(model.predict(table.assign(a=X.a + step)) - before).max()
    assert 0.1 * min(abs(step), 1) < moved <= 0.3 * abs(step) + 1e-9


GOOD = Auto(bounds={"good": (0, 0.2)})
WRAPPED = [
    GOOD,
    Guarded(GOOD),
    Blend([("only", GOOD)]),
    Blend([("free", Guarded(GOOD)), ("shares", FTRL(bounds={"good": 0.1}))]),
    OnlineGridSearch(GOOD, {"convex": [True, False]}),
]


@pytest.mark.parametrize("rule", WRAPPED)
def test_the_cap_holds_in_a_combiner_however_it_is_wrapped(rule):
    cv, model = cv_frame(n_cutoffs=30), combiner(rule=rule)
    rows = cv[cv.cutoff == 29]
    before = model.fit(cv[cv.cutoff < 29]).predict(rows).skagg
    moved = model.predict(rows.assign(good=rows.good + 0.1)).skagg - before
    assert 0.01 < moved.max() <= 0.02 + 1e-9


@pytest.mark.parametrize("rule", WRAPPED)
def test_the_cap_holds_in_a_panel_however_it_is_wrapped(rule):
    table = X.rename(columns={"a": "good"}).assign(key=np.arange(400) % 4)
    model = GroupedAggregator(OnlineAggregator(rule=rule), by="key").fit(table, Y)
    moved = model.predict(table.assign(good=table.good + 0.1)) - model.predict(table)
    assert 0.01 < moved.max() <= 0.02 + 1e-9


def test_equal_ends_pin_a_weight():
    model = OnlineAggregator(rule=Auto(bounds={"d": (0.2, 0.2)})).fit(X, Y)
    assert_allclose(model.history_.weights.d, 0.2)
    assert_adds_up(model.history_)


def test_corrections_stay_under_a_cap():
    forecast = OnlineAggregator(rule=CAPPED).fit_predict(X - 4, Y)
    assert rmse(forecast[100:], Y[100:]) < 0.8


@pytest.mark.parametrize("wrap", [KalmanCorrected, lambda rule: Sparse(rule, top_k=1)])
@pytest.mark.parametrize("kind", [FTRL, Auto])
def test_rules_that_would_break_a_cap_refuse_it(wrap, kind):
    with pytest.raises(ValueError, match="bounds"):
        OnlineAggregator(rule=wrap(kind(bounds={"a": (0, 0.2)}))).fit(X, Y)


@pytest.mark.parametrize("kind", [FTRL, Auto])
def test_caps_that_sleepers_make_impossible_draw_a_warning(kind):
    model = OnlineAggregator(rule=kind(bounds=(0, 0.4))).fit(X, Y)
    with pytest.warns(UserWarning, match="cap"):
        model.predict(X[:1].assign(b=np.nan, c=np.nan))
