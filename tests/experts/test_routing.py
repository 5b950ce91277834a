"""Weights, groups and fit parameters reach whom they should; or there is a warning."""

import numpy as np
import pandas as pd
import pytest
from helpers import rmse, stream
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import NotFittedError, UnsetMetadataPassedError
from sklearn.linear_model import BayesianRidge, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skagg
from skagg import AggregationTransformer, OnlineAggregator, QuantileAggregator
from skagg.experts import SleepingExpert

X, Y = np.arange(60.0)[:, None], np.arange(60.0)
ORDER = np.random.default_rng(0).permutation(60)


class Witness(RegressorMixin, BaseEstimator):
    """Checks that what goes by row belongs to its rows, and keeps what it got."""

    def fit(self, X, y, sample_weight=None, tag=None, note=None):
        if tag is not None:
            assert_array_equal(tag, -y)
        self.got_ = {"sample_weight": sample_weight, "tag": tag, "note": note}
        return self

    def predict(self, X):
        return np.zeros(len(X))


class OnlineWitness(Witness):
    def partial_fit(self, X, y, sample_weight=None, tag=None, note=None):
        return self.fit(X, y, sample_weight, tag, note)


def always(X):
    return np.ones(len(X), bool)


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize("kind", [Witness, OnlineWitness])
@pytest.mark.parametrize("routed", [False, True])
def test_parameters_follow_their_rows_through_folds_refits_and_files(
    kind, routed, tmp_path
):
    prefix, first, later = (
        "" if routed else "w__",
        ORDER[ORDER < 40],
        ORDER[ORDER >= 40],
    )
    with config_context(enable_metadata_routing=routed):
        expert = kind().set_fit_request(tag=True, note=True) if routed else kind()
        model = OnlineAggregator(
            [("w", expert), ("r", Ridge())], delay=1, refit_every=10, refit_window=30
        )
        for rows in first, later:
            params = {f"{prefix}tag": -Y[rows], f"{prefix}note": "hello"}
            model.partial_fit(X[rows], Y[rows], time=rows, **params)
            skagg.save(model, tmp_path / "m")
            model = skagg.load(tmp_path / "m", trusted=[kind])
    got = model.named_estimators_.w.got_
    assert got["note"] == "hello"
    assert_array_equal(got["tag"], -Y[30:] if kind is Witness else [-59])


def test_requests_are_obeyed(routing):
    experts = [
        ("yes", Witness().set_fit_request(sample_weight=True)),
        ("no", OnlineWitness().set_fit_request(sample_weight=False)),
        ("alias", Witness().set_fit_request(sample_weight="other")),
        (
            "asleep",
            SleepingExpert(Witness().set_fit_request(sample_weight="other"), always),
        ),
    ]
    model = OnlineAggregator(experts).fit(X, Y, Y + 1, other=Y + 2)
    yes, no, alias, asleep = model.partial_fit(X, Y, Y + 1).estimators_
    assert_array_equal(yes.got_["sample_weight"], Y + 1)
    assert no.got_["sample_weight"] is None
    assert_array_equal(alias.got_["sample_weight"], Y + 2)
    assert_array_equal(asleep.estimator_.got_["sample_weight"], Y + 2)


def test_what_no_one_has_asked_for(routing):
    model = OnlineAggregator([("w", Witness())])
    with pytest.warns(UserWarning, match="'w' gets sample_weight, though"):
        assert model.fit(X, Y, Y + 1).estimators_[0].got_["sample_weight"] is not None
    with pytest.raises(TypeError, match="tiem"):
        model.fit(X, Y, tiem=Y)
    with pytest.raises((TypeError, UnsetMetadataPassedError), match="tag"):
        model.fit(X, Y, tag=-Y)
    with pytest.raises(UnsetMetadataPassedError, match="sample_weight"):
        OnlineAggregator([("p", make_pipeline(StandardScaler(), Ridge()))]).fit(X, Y, Y)


def test_parameters_pass_through_outer_routers(routing):
    model = OnlineAggregator([("w", Witness().set_fit_request(note=True))], cv=KFold(2))
    pipe = make_pipeline(AggregationTransformer(model), Ridge()).fit(X, Y, note="a")
    assert pipe[0].aggregator_.estimators_[0].got_["note"] == "a"
    search = GridSearchCV(model, {"rule": ["ewa"]}, cv=2).fit(X, Y, note="b")
    assert search.best_estimator_.estimators_[0].got_["note"] == "b"


def test_weights_reach_a_pipeline_in_a_search_or_draw_a_warning():
    search = GridSearchCV(make_pipeline(StandardScaler(), Witness()), {}, cv=2)
    model = OnlineAggregator([("s", search), ("k", KNeighborsRegressor(1))])
    with pytest.warns(UserWarning, match="'k' takes no sample_weight"):
        model.fit(X, Y, Y + 1)
    got = model.estimators_[0].best_estimator_[-1].got_
    assert_array_equal(got["sample_weight"], Y + 1)
    with pytest.raises(TypeError, match="'tag'.*name__parameter"):
        model.fit(X, Y, tag=Y)


@pytest.mark.parametrize("routed", [False, True])
def test_a_memorising_expert_cannot_see_its_group(routed):
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.arange(400) % 40)
    X, y = rng.normal(size=(40, 5))[groups], rng.normal(size=40)[groups]
    experts = [("memory", KNeighborsRegressor(1)), ("mean", DummyRegressor())]
    model = OnlineAggregator(experts, rule="mlpoly", cv=GroupKFold(5))
    with config_context(enable_metadata_routing=routed):
        model.fit(X, y, groups=groups, time=rng.permutation(400))
    assert model.weights_[0] < 0.5
    with pytest.raises(ValueError, match="needs groups"):
        model.fit(X, y)
    with pytest.warns(UserWarning, match="cv=5 ignores groups"):
        model.set_params(cv=5).fit(X, y, groups=groups)


def test_scores_use_the_mask_or_warn():
    F, y = stream(300, 3)
    awake = np.ones(F.shape)
    awake[::2, 0], F[::2, 0] = 0, 0
    model, params = OnlineAggregator(rule="mlpoly"), {"awake": awake}
    right = cross_val_score(model, np.where(awake, F, np.nan), y)
    with config_context(enable_metadata_routing=True):
        assert_allclose(cross_val_score(model, F, y, params=params), right)
    for scoring in None, "r2":
        with pytest.warns(UserWarning, match="scored without it"):
            cross_val_score(model, F, y, params=params, scoring=scoring)


def test_an_expert_that_needs_a_series():
    class Rolling(Witness):
        def fit(self, X, y):
            assert y.index.equals(X.index) and y.name == "sales"
            return super().fit(X, y.rolling(1).mean())

    frame = pd.DataFrame(X, ORDER)
    model = OnlineAggregator([("r", Rolling())], refit_every=5)
    for _ in range(2):
        model.partial_fit(frame, pd.Series(Y, ORDER, name="sales"))
    assert model.n_rounds_ == 120


def test_a_dropped_expert_keeps_its_place_in_prior_and_awake():
    experts = [
        (f"e{c}", DummyRegressor(strategy="constant", constant=c)) for c in (0, 9, 4)
    ]
    model = OnlineAggregator(experts, rule="uniform", prior=[1, 2, 3])
    model.set_params(e9="drop").fit(X, Y)
    assert model.predict(X[:1]) == 3 and model.predict(X[:1], awake=[0, 1, 1]) == 4


def test_prefit_experts():
    class Plain:
        def fit(self, X, y):
            return self

        def predict(self, X):
            return X[:, 0]

    model = OnlineAggregator([("plain", Plain())], cv="prefit")
    assert_allclose(model.fit(X, Y).replay(rule="ewa").predict(X), Y)
    model.set_params(estimators=[("ridge", Ridge().fit(X, Y))])
    with pytest.raises(NotFittedError, match="FrozenEstimator"):
        cross_val_score(model, X, Y, error_score="raise")


@pytest.mark.parametrize("stated", [0.0, 0.01, 0.4])
def test_kao_checks_stated_risks_against_errors(stated):
    class Boaster(DummyRegressor):
        def predict(self, X, return_std=False):
            return super().predict(X), np.full(len(X), stated)

    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 1))
    y = 4 * X[:, 0] + rng.normal(size=900) / 2
    model = OnlineAggregator([("b", Boaster()), ("r", BayesianRidge())], rule="kao")
    assert rmse(model.fit_predict(X, y)[450:], y[450:]) < 0.55


@pytest.mark.parametrize("library", ["lightgbm", "xgboost", "catboost"])
def test_quantile_experts_of_other_libraries(library):
    module, rng = pytest.importorskip(library), np.random.default_rng(0)
    name, options = {
        "lightgbm": ("LGBMRegressor", {"verbose": -1, "n_jobs": 1}),
        "xgboost": ("XGBRegressor", {"n_jobs": 1}),
        "catboost": ("CatBoostRegressor", {"verbose": 0, "allow_writing_files": False}),
    }[library]
    expert = getattr(module, name)(n_estimators=15, max_depth=2, **options)
    X, y = rng.normal(size=(500, 1)), rng.normal(size=500)
    inner = OnlineAggregator([("e", expert)], rule="uniform", cv=2)
    model = QuantileAggregator(inner, quantiles=[0.1, 0.9]).fit(X, y)
    assert_allclose((y[:, None] < model.predict(X)).mean(axis=0), [0.1, 0.9], atol=0.04)
