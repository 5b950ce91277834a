"""The combiner's own settings, names, weights and score."""

import numpy as np
import pytest
from frames import cv_frame
from helpers import assert_refused
from numpy.testing import assert_allclose

from skagg import ForecastCombiner, OnlineAggregator

CV = cv_frame()
PAST, NEXT = CV[CV.cutoff < 11], CV[CV.cutoff == 11]


def test_settings_are_keywords_that_replay_can_change():
    expected = ForecastCombiner(rule="boa").fit(CV).issued_
    model = ForecastCombiner(rule="ewa").fit(CV)
    assert model.replay(rule="boa").issued_.equals(expected)
    with pytest.raises(TypeError, match="positional"):
        ForecastCombiner(OnlineAggregator())


@pytest.mark.parametrize(
    "setting", [{"on_error": "skip"}, {"history": "all"}, {"revisable": -1}]
)
def test_a_wrong_setting_is_named(setting):
    model = ForecastCombiner(**setting)
    assert_refused(model, lambda: model.fit(CV), f"{[*setting][0]} must be")


@pytest.mark.parametrize("level", [None, [80]])
def test_the_record_keeps_its_own_labels(level):
    model = ForecastCombiner(level=level).fit(CV)
    issued, table = model.issued_, model.summary()
    model.set_params(level=[95], id_col=["region", "shop"], scale=None)
    assert model.issued_.equals(issued) and model.summary().equals(table)


def test_names_that_the_tables_use_too():
    cv = CV.rename(columns={"unique_id": "horizon"})
    model = ForecastCombiner(id_col="horizon", alias="mean").fit(cv)
    assert set(model.issued_.horizon) == {"s0", "s1", "s2"}
    assert model.replay().issued_.equals(model.issued_)
    table = model.summary(by="horizon").loc["s1"]
    assert list(table.index[:3]) == ["mean", "(mean)", "median"]


@pytest.mark.parametrize(
    "names", [{"alias": "y"}, {"cutoff_col": "ds"}, {"models": ["y"]}]
)
def test_one_name_for_two_columns_is_refused(names):
    model = ForecastCombiner(**names)
    assert_refused(model, lambda: model.fit(CV), "names (two things|another column)")


@pytest.mark.parametrize("history", [0, "auto"])
def test_weights_by_row_and_by_series(history):
    model, rows = ForecastCombiner(rule="convex", history=history).fit(PAST), NEXT[::-1]
    weights = model.predict_weights(rows)
    assert_allclose(
        (weights * rows[weights.columns]).sum(axis=1), model.predict(rows).skagg
    )
    model.observe(CV).issue(rows)
    assert_allclose(
        model.weights_, model.predict_weights(rows).groupby(rows.unique_id).mean()
    )
    assert list(model.weights_.index) == ["s0", "s1", "s2"]


def test_score_is_minus_the_mean_loss():
    model = ForecastCombiner(loss="absolute_error").fit(PAST)
    assert_allclose(model.score(NEXT), -abs(model.predict(NEXT).skagg - NEXT.y).mean())
    assert_allclose(model.score(PAST), -model.summary().loss["skagg"])
    assert_refused(model, lambda: model.score(NEXT.assign(y=np.nan)), "No row")
