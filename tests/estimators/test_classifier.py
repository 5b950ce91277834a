"""`OnlineAggregatorClassifier`."""

import numpy as np
import pandas as pd
import pytest
from helpers import RULES, assert_refused, every_rule
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.datasets import load_digits, make_classification
from sklearn.ensemble import StackingClassifier
from sklearn.linear_model import LogisticRegression, RidgeClassifier, SGDClassifier
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.naive_bayes import GaussianNB
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from xgboost import XGBClassifier

import skagg
from skagg import AggregationTransformer, OnlineAggregator, plot
from skagg import OnlineAggregatorClassifier as Classifier
from skagg.rules import EWA


def probabilities(n=90, n_classes=3, seed=0):
    """Three experts, of which the first is the best, and the labels."""
    rng = np.random.default_rng(seed)
    scores = 2 * rng.normal(size=(n, n_classes))
    y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    noise = rng.normal(size=(n, n_classes, 3)) * [0.2, 1.5, 3]
    return softmax(scores[..., None] + noise, axis=1), y


def as_frame(P, labels="xyz"):
    return pd.DataFrame(
        {(e, c): P[:, k, j] for j, e in enumerate("abc") for k, c in enumerate(labels)}
    )


P, Y = probabilities()
P[::4, :, 2] = np.nan
DAY = np.arange(90) // 3
X, LABELS = make_classification(
    400, 6, n_informative=4, n_classes=3, class_sep=1.5, random_state=0
)
EXPERTS = [("linear", LogisticRegression()), ("bayes", GaussianNB())]


def assert_probabilities(table):
    assert (table > 0).all()
    assert_allclose(table.sum(axis=1), 1)


@every_rule
@pytest.mark.slow
def test_backtest_equals_live_loop(name):
    options = {"rule": RULES[name], "loss": "brier_score", "delay": 1}
    model, live = Classifier(**options), Classifier(**options)
    issued = model.fit_predict_proba(P, Y, time=DAY)
    assert_probabilities(issued)
    for day in range(2, 30):
        known = day - 2 == DAY
        live.partial_fit(P[known], Y[known], time=day - 2, classes=[0, 1, 2])
        assert_allclose(
            live.predict_proba(P[day == DAY]), issued[day == DAY], atol=1e-12
        )
    history = model.history_
    mixed = (history.weights * history.experts).T.groupby("class").sum().T
    assert_allclose(mixed + history.offset, issued, atol=1e-12)


@pytest.mark.parametrize("rule", ["auto", "convex", "median", "ewa"])
def test_a_label_changes_no_forecast_before_it_is_known(rule):
    other = np.where(np.arange(90) >= 50, (Y + 1) % 3, Y)
    a, b = (Classifier(rule=rule, delay=2).fit_predict_proba(P, y) for y in (Y, other))
    assert_array_equal(a[:53], b[:53])
    assert rule == "median" or (a[53:] != b[53:]).any()


@pytest.mark.parametrize("rule", ["auto", "convex", "median"])
def test_random_labels_are_no_better_than_chance(rule):
    P, y = probabilities(3000)[0], np.random.default_rng(1).integers(3, size=3000)
    issued = Classifier(rule=rule).fit_predict_proba(P, y)
    assert (
        log_loss(y, issued) > np.log(3) and (issued.argmax(axis=1) == y).mean() < 0.36
    )


def test_two_classes_equal_the_regression_of_one():
    P, y = probabilities(n_classes=2)
    own = Classifier(rule=EWA(0.3)).fit_predict_proba(P[:, 1], y)
    twin = OnlineAggregator(rule=EWA(0.3), loss="log_loss").fit_predict(P[:, 1], y)
    assert_allclose(own[:, 1], twin, atol=1e-6)


@pytest.mark.parametrize("labels", [list("xyz"), [-3, 10, 11], [0.0, 2.0, 5.0]])
def test_frames_labels_and_row_order(labels):
    order, y = np.random.default_rng(0).permutation(30).repeat(3), np.array(labels)[Y]
    order = 3 * order + np.tile([0, 1, 2], 30)
    frame = as_frame(P, labels).iloc[order, [2, 0, 1, 3, 4, 5, 8, 7, 6]]
    model = Classifier()
    issued = model.fit_predict_proba(frame, y[order], time=DAY[order])
    assert_allclose(issued, Classifier().fit_predict_proba(P, Y, time=DAY)[order])
    assert model.classes_.tolist() == labels and model.expert_names_ == list("abc")
    assert model.score(frame, y[order]) == (model.predict(frame) == y[order]).mean()
    assert model.history_.outcome.tolist() == y.tolist()


def test_missing_labels_and_classes():
    frame = pd.DataFrame({("a", "x"): 0.5, ("a", "y"): 0.5, ("b", "z"): [1.0, 1.0]})
    model = Classifier(rule="uniform")
    issued = model.fit_predict_proba(frame, ["x", None], classes=list("wxyz"))
    assert_allclose(issued, [[0, 0.25, 0.25, 0.5]] * 2, atol=1e-8)
    assert_refused(
        model, lambda: model.partial_fit(frame, ["v", "x"]), "'v'.*`classes`"
    )
    assert_refused(model, lambda: model.predict(frame * 100), "'a' has 50.*percent")
    with pytest.warns(UserWarning, match="No expert is awake on 2 row"):
        assert model.predict(frame * np.nan).tolist() == [None, None]


@pytest.mark.parametrize(
    "expert",
    [
        LogisticRegression(),
        GaussianNB(),
        RidgeClassifier(),
        SGDClassifier(random_state=0),
        XGBClassifier(n_estimators=5, n_jobs=1),
    ],
    ids=lambda expert: type(expert).__name__,
)
def test_a_class_that_the_folds_have_not_seen(expert):
    rows = np.r_[np.flatnonzero(LABELS[:200]), 200:400]
    X_, y = X[rows], np.array(["late", "one", "two"])[LABELS[rows]]
    model, day = Classifier([("e", expert)], refit_every=10), np.arange(len(y)) // 10
    model.partial_fit(X_[:100], y[:100], time=day[:100], classes=["two", "one", "late"])
    issued = model.partial_fit_predict_proba(X_[100:], y[100:], time=day[100:])
    assert_probabilities(issued)
    assert (model.predict(X_[y == "late"]) == "late").mean() > 0.4


def test_level_with_stacking_on_unordered_data():
    experts = [("linear", LogisticRegression()), ("svc", SVC())]
    experts += [("tree", DecisionTreeClassifier(random_state=0))]
    X, y = load_digits(return_X_y=True)
    X = X / 16
    own, stack = (
        log_loss(y[800:], model.fit(X[:800], y[:800]).predict_proba(X[800:]))
        for model in (
            Classifier(experts, cv=StratifiedKFold()),
            StackingClassifier(experts),
        )
    )
    assert own < 1.03 * stack


def test_prefit_experts_are_read_by_their_classes():
    y = np.array(list("xyz"))[LABELS]
    expert = GaussianNB().fit(X[y != "x"], y[y != "x"])
    model = Classifier([("e", expert)], cv="prefit", rule="uniform").fit(X, y)
    assert_allclose(model.predict_proba(X)[:, 0], 0, atol=1e-8)
    assert (model.predict(X) == y)[y != "x"].mean() > 0.7


def test_context_finds_who_is_good_when():
    P, y = probabilities(2000)
    night = np.arange(2000) % 5 < 2
    P[night] = P[night][..., ::-1]
    frame = as_frame(P, [0, 1, 2])
    plain = log_loss(y, Classifier().fit_predict_proba(frame, y))
    frame["night", ""] = night
    model = Classifier(context="night")
    assert log_loss(y, model.fit_predict_proba(frame, y)) < 0.95 * plain
    assert_array_equal(model.history_.context.night, night)


@pytest.mark.parametrize("loss", ["log_loss", "brier_score"])
def test_summary_tuning_and_plots(loss):
    model = Classifier(rule="ewa", loss=loss, history=60)
    issued = model.fit_predict_proba(P, Y, time=DAY)[30:]
    table = model.summary(last=20)
    brier = ((issued - np.eye(3)[Y[30:]]) ** 2).sum(axis=1).mean()
    expected = log_loss(Y[30:], issued) if loss == "log_loss" else brier
    assert_allclose(table.loss["aggregate"], expected)
    assert_allclose(
        table.accuracy["x0"], (P[30:, :, 0].argmax(axis=1) == Y[30:]).mean()
    )
    assert table.weight.idxmax() == "x0" and table.awake["x2"] == 0.75
    assert len(model.summary(by=lambda day: day % 2, last=20)) == 12
    assert model.best_params_["eta"] > 0
    assert plot.WeightsDisplay.from_estimator(model).weights.iloc[-1].idxmax() == "x0"
    assert_allclose(
        plot.LossDisplay.from_estimator(model).scores.loss["aggregate"], expected
    )


def test_revisions_replay_newcomers_and_files(tmp_path):
    frame, y = as_frame(P), np.array(list("xyz"))[Y]
    right = Classifier(revisable=3).fit(frame, y, time=DAY)
    model = Classifier(revisable=3).fit(frame, [*y[:84], *y[:6]], time=DAY)
    skagg.save(model, tmp_path / "model")
    model = skagg.load(tmp_path / "model").partial_fit(
        frame[84:], y[84:], time=DAY[84:]
    )
    for same in model, model.replay():
        assert_allclose(same.predict_proba(frame), right.predict_proba(frame))
    model.remove_expert("a").add_expert("d")
    frame = frame[["b", "c", "a"]].rename(columns={"a": "d"})
    model.partial_fit(frame, y, time=DAY + 29)
    assert model.expert_names_[model.weights_.argmax()] == "d"


def test_in_a_search_and_a_pipeline():
    search = GridSearchCV(
        Classifier(EXPERTS, revisable=2, delay=1),
        {"linear__C": [1e-9, 1], "bayes": ["drop"]},
        scoring="neg_log_loss",
        cv=2,
    ).fit(X, LABELS)
    assert search.best_params_["linear__C"] == 1
    step = AggregationTransformer(Classifier())
    issued = step.fit_transform(P, Y, time=range(len(Y)))
    assert_allclose(issued, Classifier().fit_predict_proba(P, Y))
    assert step.get_feature_names_out()[-1] == "forecast_2"
