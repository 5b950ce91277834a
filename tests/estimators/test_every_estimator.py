"""What all the public estimators share. A newly exported one is picked up by itself."""

import pickle
import uuid
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import assert_refused, stream
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import SGDRegressor

import skagg
from skagg import OnlineAggregator, plot

pytestmark = pytest.mark.filterwarnings("ignore:Wild values")

X, Y = stream(122)
X = pd.DataFrame(X, columns=list("abcd"))
TIME, SHOP = np.arange(122) // 2, np.arange(122) % 2
PAST, NEXT = TIME < 60, TIME == 60
CHANCE = 1 / (1 + np.exp(Y.mean() - X))


class Case(NamedTuple):
    make: Callable  # from the settings
    table: Callable = lambda X, y: X
    y: np.ndarray | None = Y

    def fit(self, rows=PAST, X=X, y=Y, **settings):
        model, table = self.make(**settings), self.table(X, y)[rows]
        if self.y is None:
            return model.fit(table)
        return model.fit(table, (y if self.y is Y else self.y)[rows], time=TIME[rows])

    @property
    def next(self):
        return self.table(X, Y)[NEXT]

    def forecast(self, model):
        name = next(
            n for n in ("predict_proba", "transform", "predict") if hasattr(model, n)
        )
        result = getattr(model, name)(self.next)
        return result.skagg.to_numpy() if self.y is None else result


def around(kind, **arguments):
    return lambda **settings: kind(OnlineAggregator(**settings), **arguments)


CASES = {
    "OnlineAggregator": Case(OnlineAggregator),
    "OnlineAggregatorClassifier": Case(
        skagg.OnlineAggregatorClassifier, lambda X, y: CHANCE, Y.mean() < Y
    ),
    "GroupedAggregator": Case(
        around(skagg.GroupedAggregator, by="shop"), lambda X, y: X.assign(shop=SHOP)
    ),
    "QuantileAggregator": Case(around(skagg.QuantileAggregator, quantiles=[0.2, 0.5])),
    "AggregationTransformer": Case(around(skagg.AggregationTransformer)),
    "ForecastCombiner": Case(
        skagg.ForecastCombiner,
        lambda X, y: X.assign(unique_id=SHOP, ds=TIME, cutoff=TIME - 1, y=y),
        None,
    ),
}
OF_NUMBERS = [name for name in CASES if "Classifier" not in name]


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def test_no_estimator_is_left_out():
    exported = [getattr(skagg, name) for name in skagg.__all__]
    assert {e.__name__ for e in exported if hasattr(e, "summary")} == set(CASES)


def test_nothing_is_reported_before_a_fit(case):
    model = case.make()
    for call in model.summary, model.health, model.replay, lambda: model.forget(1):
        assert_refused(model, call, "not fitted", NotFittedError)
    assert not any(hasattr(model, a) for a in ("weights_", "history_", "set_aside_"))


def test_summary(case):
    model = case.fit()
    table = model.summary()
    assert list(table.index[-4:]) == model.expert_names_ == list("abcd")
    assert (table[["loss", "loss_se"]] > 0).all(axis=None)
    assert_allclose(table.regret, table.loss.iloc[0] - table.loss, atol=1e-12)
    assert (table.regret_se.iloc[1:] > 0).all() and model.n_rounds_ == 60
    assert model.summary(last=7).n_rows.iloc[0] == 14
    halves = model.summary(by=np.arange(120) < 60).loss
    assert_allclose((halves[True] + halves[False]) / 2, table.loss)


def test_importance_and_sample(case):
    model = case.fit()
    table = model.importance(last=30)
    assert list(table["rank"]) == [1, 2, 3, 4] and table.notna().all(axis=None)
    assert table.up_to_here.iloc[2] == table.without.iloc[3]
    if not isinstance(model, skagg.OnlineAggregatorClassifier):
        paths = model.sample(case.next, n_paths=9, random_state=0)
        assert paths.shape == (2, 9) and np.isfinite(paths).all()
        assert_allclose(paths, model.sample(case.next, 9, 0))


def test_a_renamed_expert_keeps_all_that_was_learnt(case):
    settings = {"prior": dict(zip("abcd", [4, 3, 2, 1])), "revisable": 2}
    model, other = case.fit(**settings), case.fit(**settings)
    model = pickle.loads(pickle.dumps(model.rename_expert("b", "z")))
    renamed = case._replace(
        table=lambda X, y: case.table(X, y).rename(columns={"b": "z"})
    )
    assert_allclose(renamed.forecast(model), case.forecast(other))
    assert_allclose(renamed.forecast(model.replay()), case.forecast(other))
    assert model.summary().equals(other.summary().rename({"b": "z"}))
    assert_allclose(renamed.forecast(model.forget(58)), case.forecast(other.forget(58)))
    assert model.remove_expert("z").expert_names_ == list("acd")


def test_a_renamed_regressor():
    experts = [("line", SGDRegressor(random_state=0)), ("mean", DummyRegressor())]
    model, other = (
        OnlineAggregator(experts).fit(X[:99] / 99, Y[:99]) for _ in range(2)
    )
    model.rename_expert("line", "a")
    assert list(model.named_estimators_) == ["a", "mean"] and experts[0][0] == "line"
    assert_allclose(
        *(m.partial_fit_predict(X[99:] / 99, Y[99:]) for m in (model, other))
    )


@pytest.mark.parametrize("name", OF_NUMBERS)
def test_errors_of_numbers(name):
    row, error = CASES[name].fit().summary().loc["b"], (X.b - Y)[PAST]
    expected = error.abs().mean(), np.sqrt((error**2).mean()), error.mean()
    assert_allclose(row[["mae", "rmse", "bias"]], expected)
    assert_allclose(row.wape, error.abs().sum() / abs(Y[PAST]).sum())


@pytest.mark.parametrize("name", ["GroupedAggregator", "ForecastCombiner"])
def test_wins_and_groups_of_series(name):
    model = CASES[name].fit(X=X.assign(d=X.d.where(SHOP == 0, Y)), rule="uniform")
    table = model.summary()
    assert (table.wins["d"], table.wins["c"], table.wins["mean"]) == (0.5, 1, 0)
    for groups in {0: "old", 1: "new"}, pd.Series(["old", "new"]):
        assert model.summary(by=groups).loss["new", "d"] == 0
    assert_refused(model, lambda: model.summary(by={0: "old"}), "no group for .* 1")


def test_explain_and_weights(case):
    model = case.fit(rule="boa")
    table, weights = (
        model.explain(case.next, versus=50),
        model.predict_weights(case.next),
    )
    n_parts = len(getattr(model, "classes_", [0]))
    assert_allclose(table.contribution.sum() / n_parts, case.forecast(model).mean())
    assert_allclose(np.sum(np.asarray(weights), axis=-1), 1)
    assert_allclose(np.sum(np.asarray(model.weights_), axis=-1), 1)


def test_health_names_a_frozen_feed(case):
    table = case.table(X, Y)
    frozen = table.assign(c=table.c.where(TIME < 45, table.c[90]))
    status = case._replace(table=lambda X, y: frozen).fit().health(last=10).status
    assert status.to_dict() == {"a": "ok", "b": "ok", "c": "frozen", "d": "ok"}


def test_clean_data_sets_nothing_aside(case):
    table = case.fit().set_aside_
    assert table.empty and list(table)[-2:] == ["expert", "value"]


@pytest.mark.parametrize("name", OF_NUMBERS)
def test_set_aside_says_where_whose_and_what(name):
    rows = np.arange(122)
    wild_X, wild_y = (
        X.assign(b=X.b.mask(rows == 81, -9999)),
        np.where(rows == 100, 1e7, Y),
    )
    table = CASES[name].fit(X=wild_X, y=wild_y).set_aside_
    time = "ds" if name == "ForecastCombiner" else "time"
    found = table[[time, "expert", "value"]].drop_duplicates().to_numpy().tolist()
    assert found == [[40, "b", -9999], [50, "outcome", 1e7]]


def test_replay_equals_a_fresh_fit(case):
    model = case.fit()
    before, again = pickle.dumps(model), model.replay(rule="ewa")
    assert_allclose(case.forecast(again), case.forecast(case.fit(rule="ewa")))
    assert pickle.dumps(model) == before


def test_forget_equals_never_having_passed_it(case):
    model = case.fit(TIME < 61, revisable=3).forget(59 if case.y is None else 60)
    assert_allclose(case.forecast(model), case.forecast(case.fit(revisable=3)))


def test_a_changed_setting_is_noticed_and_the_record_stays(case):
    model = case.fit()
    table, prefix = model.summary(), "" if hasattr(model, "rule") else "aggregator__"
    model.set_params(**{f"{prefix}rule": "ewa"})
    go_on = (
        model.issue if case.y is None else lambda X: model.partial_fit(X, case.y[NEXT])
    )
    assert_refused(model, lambda: go_on(case.next), "rule changed since learning began")
    assert model.summary().equals(table)


def test_clone_save_and_plot(case, tmp_path):
    model = case.fit()
    assert not clone(model).__sklearn_is_fitted__()
    skagg.save(model, tmp_path / "model")
    assert skagg.load(tmp_path / "model").summary().equals(model.summary())
    if not hasattr(model, "quantiles"):
        for display in plot.WeightsDisplay, plot.RegretDisplay, plot.LossDisplay:
            assert display.from_estimator(model).ax_.has_data()
        pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.parametrize(
    "labels",
    [[uuid.UUID(int=1), uuid.UUID(int=2)], [b"a", b"b"], list(pd.interval_range(0, 2))],
)
def test_series_of_any_name_are_stored_as_plain_data(labels, tmp_path):
    table = X.assign(shop=[labels[k] for k in SHOP])
    skagg.save(skagg.GroupedAggregator(by="shop").fit(table, Y), tmp_path / "model")
    assert b"foreign" not in (tmp_path / "model").read_bytes()
    assert skagg.load(tmp_path / "model").series_ == labels
