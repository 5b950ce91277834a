"""The short way for one row of floats, against the general way that lists take."""

import pickle

import numpy as np
import pytest
from helpers import RULES, assert_refused, stream
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from skagg import OnlineAggregator
from skagg._schedule.rounds import runner

X, Y = stream(80, asleep=0.1)
X[50, 1], Y[60], Y[65], X[70] = -9999, 1e7, np.nan, np.nan


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("options", [{}, {"delay": 2, "history": 7}, {"history": 0}])
@pytest.mark.parametrize("name", ["Auto", "EWA", "OnlineRidge", "Stack", "Sparse"])
def test_arrays_and_lists_give_the_same_model(name, options):
    quick, general = (
        OnlineAggregator(rule=RULES[name], **options).fit(X[:2], Y[:2]) for _ in "ab"
    )
    row, outcome = np.empty((1, 4)), np.empty(1)  # reused, as callers do
    for row[0], outcome[0] in zip(X[2:], Y[2:]):
        assert_array_equal(quick.predict(row), general.predict(row.tolist()))
        issued = quick.partial_fit_predict(row, outcome)
        assert_array_equal(issued, general.partial_fit_predict(row.tolist(), outcome))
        issued[:] = 0
    assert_array_equal(quick.predict_interval(X[:3]), general.predict_interval(X[:3]))
    if options.get("history") != 0:
        assert_frame_equal(quick.history_.weights, general.history_.weights)
        assert_frame_equal(quick.summary(), general.summary())
        assert len(pickle.dumps(quick)) == pytest.approx(
            len(pickle.dumps(general)), 0.01
        )


def test_a_plain_row_takes_it_and_a_bad_one_is_still_refused(monkeypatch):
    model = OnlineAggregator()
    model.fit_predict(X[:40], Y[:40])
    bad = np.full((1, 4), np.inf)
    assert_refused(model, lambda: model.partial_fit(bad, Y[:1]), "infinite in row 0")
    assert_refused(model, lambda: model.partial_fit(X[:1], bad[0, :1]), "y is infinite")
    assert_refused(model, lambda: model.predict(X[:1, :3]), "3 features")
    with pytest.warns(UserWarning, match="Wild"):
        model.predict(X[50:51])
    monkeypatch.delattr(runner, "_drive")
    assert model.partial_fit(X[40:41], Y[40:41]).predict(X[41:42]) > 0
