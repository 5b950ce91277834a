"""`health` names a faulty feed, and no one else."""

import numpy as np
import pandas as pd
import pytest
from frames import combiner, cv_frame
from helpers import stream

from skagg import GroupedAggregator, OnlineAggregator, QuantileAggregator

pytestmark = pytest.mark.filterwarnings("ignore:Wild values")
X, Y = stream(24 * 70)
X, DAY, WEEK = pd.DataFrame(X, columns=list("abcd")), np.arange(len(Y)) // 24, 7 * 24
NOISE = np.random.default_rng(1).normal(size=WEEK)
FAULTS = [
    ("missing", lambda week: week * np.nan),
    ("frozen", lambda week: week * 0 + week[0]),
    ("frozen", lambda week: np.tile(week[:24], 7)),
    ("wild", lambda week: week * 1000),
    ("wild", lambda week: week * 0 - 9999),
    ("degraded", lambda week: week + 3 * NOISE),
    ("degraded", lambda week: week + 3),
]


def flagged(model, X, y=Y):
    status = model.fit(X, y, time=DAY).health(last=7).status
    return status[status != "ok"].to_dict()


@pytest.mark.parametrize(("status", "fault"), FAULTS)
@pytest.mark.parametrize("kind", ["online", "grouped", "quantile"])
def test_each_fault_is_named_in_the_right_expert(kind, status, fault):
    faulty = X.assign(b=np.append(X.b[:-WEEK], fault(X.b.to_numpy()[-WEEK:])))
    model = OnlineAggregator(rule="mlpoly")
    if kind == "grouped":
        model, faulty["key"] = GroupedAggregator(model, by="key"), X.index % 2
    if kind == "quantile":
        model = QuantileAggregator(model, quantiles=[0.3, 0.7])
    assert flagged(model, faulty) == {"b": status}


@pytest.mark.parametrize("shock", [0, 30, 10 * NOISE])
def test_a_hard_week_for_everyone_blames_no_one(shock):
    assert not flagged(OnlineAggregator(), X, np.append(Y[:-WEEK], Y[-WEEK:] + shock))


def test_specialists_sleep_unflagged():
    seasonal, weekend = X.c.where(DAY // 10 % 3 == 1), X.d.where(DAY % 7 > 4)
    assert not flagged(OnlineAggregator(), X.assign(c=seasonal, d=weekend))


def test_a_combiner_judges_its_models():
    cv = cv_frame(n_series=6, n_cutoffs=40)
    assert set(combiner().fit(cv).health().status) == {"ok"}
    cv["biased"] = cv.biased.where(cv.cutoff < 33)
    assert combiner().fit(cv).health(last=7).status.tolist() == ["ok", "ok", "missing"]
