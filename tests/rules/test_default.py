"""The default against its NumPy version, and against experts that could ruin it."""

import numpy as np
import pandas as pd
import pytest
import reference_default
from helpers import assert_adds_up, backtest, rmse, stream
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.metrics import log_loss

from skagg import (
    ForecastCombiner,
    GroupedAggregator,
    OnlineAggregator,
    OnlineAggregatorClassifier,
)
from skagg.experts import KalmanRegressor
from skagg.rules import Auto, Guarded

pytestmark = pytest.mark.filterwarnings(
    "ignore:Wild values", "ignore:.*never been near"
)


def eventful(seed):
    """A stream with sleepers, faults, spikes, and a useless and a biased expert."""
    (X, y), rng = stream(260, 4, asleep=0.1, seed=seed), np.random.default_rng(seed)
    noise = rng.normal(size=(260, 2)) * [40, 0.1]
    X = np.c_[X, y[:, None] + noise + [0, 15]]
    X[60:64, 1], X[200, :3] = 1e5, -9999
    y[[90, 110]] += 12, 1e6
    y[[130, 150, 170]] += 40  # only one expert foresees these
    X[[130, 150, 170], 0] += 40
    return X, y


@pytest.mark.parametrize("convex", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_compiled_default_equals_the_numpy_one(seed, convex):
    X, y = eventful(seed)
    expected = reference_default.backtest(X, y, convex)
    assert_allclose(backtest(Auto(convex), X, y), expected, rtol=1e-6)


def frame_of(X, y, n_series=1):
    times, series = np.divmod(np.arange(len(y)), n_series)
    keys = {"unique_id": series, "cutoff": times, "ds": times + 1, "y": y}
    return pd.DataFrame(X).add_prefix("x").assign(**keys)


def alone(X, y, **options):
    return OnlineAggregator(**options).fit_predict(X, y)


def grouped(X, y, **options):
    times, series = np.divmod(np.arange(len(y)), 2)
    model = GroupedAggregator(OnlineAggregator(**options), by=-1)
    return model.fit_predict(np.c_[X, series], y, time=times)


def combined(X, y, **options):
    return ForecastCombiner(**options).fit_predict(frame_of(X, y)).skagg.to_numpy()


every_way = pytest.mark.parametrize("run", [alone, grouped, combined])


def demand(errors, n=600):
    rng = np.random.default_rng(0)
    y = 100 + 10 * np.sin(np.arange(n) / 15) + 3 * rng.normal(size=n)
    return y[:, None] + rng.normal(size=(n, len(errors))) * errors, y


def useless(y):
    rng = np.random.default_rng(1)
    return {
        "noise": y + 30 * rng.normal(size=len(y)),
        "much noise": y + 1000 * rng.normal(size=len(y)),
        "constant": np.full(len(y), 100.0),
        "shuffled": rng.permutation(y),
        "diverging": y + np.r_[np.zeros(300), 1.1 ** np.arange(len(y) - 300)],
    }


@every_way
@pytest.mark.parametrize("kind", [*useless(np.ones(301)), "all"])
def test_a_useless_expert_costs_next_to_nothing(run, kind):
    X, y = demand([1, 1, 1.5, 2])
    more = useless(y) | {"diverging": useless(y)["diverging"] + X[:, 0] - y}
    more = np.column_stack(list(more.values()) if kind == "all" else [more[kind]])
    clean, dirty = (rmse(run(F, y)[2:], y[2:]) for F in (X, np.c_[X, more]))
    assert dirty < (1.15 if kind == "all" else 1.08) * clean


@pytest.mark.parametrize("rule", ["stack", Guarded("ridge"), Guarded("ewa")], ids=str)
def test_other_rules_have_the_same_screen(rule):
    X, y = demand([1, 2, 3])
    more = np.c_[X, useless(y)["much noise"], y + 1.1 ** np.arange(600)]
    clean, dirty = (rmse(alone(F, y, rule=rule)[100:], y[100:]) for F in (X, more))
    assert dirty < 1.1 * clean


def test_a_trained_regressor_that_diverges_is_left_out():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 3))
    X[500:, 0] *= 30
    y = X @ [1, 2, 3] + rng.normal(size=900)
    sgd = SGDRegressor(learning_rate="constant", random_state=0)
    experts = [("ridge", Ridge()), ("kalman", KalmanRegressor()), ("sgd", sgd)]
    model = OnlineAggregator(experts).fit(X[:400], y[:400], time=np.arange(400))
    assert rmse(model.partial_fit_predict(X[400:], y[400:]), y[400:]) < 1.1


def test_a_class_expert_who_is_confidently_wrong():
    rng = np.random.default_rng(0)
    scores = 2 * rng.normal(size=(1500, 3))
    y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    P = softmax(scores[..., None] + 0.5 * rng.normal(size=(1500, 3, 3)), axis=1)
    wrong = softmax(-20 * scores, axis=1)[..., None]
    clean, dirty = (
        log_loss(y, OnlineAggregatorClassifier().fit_predict_proba(table, y))
        for table in (P, np.concatenate([P, wrong], axis=2))
    )
    assert dirty < 1.03 * clean


@every_way
def test_a_mended_expert_is_soon_back(run):
    X, y = demand([0.1, 1, 1])
    X[:300, 0] += 1000 * np.random.default_rng(1).normal(size=300)
    model = OnlineAggregator().fit(X[:320], y[:320], time=range(320))
    assert model.history_.weights.x0.iloc[-1] > 0.3
    assert rmse(run(X, y)[400:], y[400:]) < 0.4


@every_way
@pytest.mark.parametrize("bias", [3, 7, 10, 300])
def test_a_biased_but_precise_expert_is_used(run, bias):
    X, y = demand([0.1, 1, 1])
    assert rmse(run(X + [bias, 0, 0], y)[300:], y[300:]) < 0.2


@every_way
def test_closures_that_one_expert_foresees(run):
    X, y = demand([3] * 4)
    closures = np.arange(100, 500, 50)
    X[closures, 0] = y[closures] = 0
    assert run(X, y)[closures[2:]].max() < 15


def test_a_cap_holds_when_the_capped_expert_is_far_the_best():
    X, y = demand([0.01, 1, 1, 1])
    for bounds in {"x0": (0, 0.3)}, (0, 0.3):
        model = OnlineAggregator(rule=Auto(True, bounds)).fit(X, y)
        assert model.history_.weights.x0.max() == pytest.approx(0.3)
        assert_allclose(model.history_.weights.sum(axis=1), 1)


def windows(**columns):
    """Five windows of three steps, for twenty series near 100."""
    rng = np.random.default_rng(0)
    series, cutoff, step = np.indices((20, 5, 3)).reshape(3, -1)
    y = 100 + 10 * rng.normal(size=300)
    keys = {"unique_id": series, "cutoff": 3 * cutoff, "ds": 3 * cutoff + step + 1}
    models = {name: y + 2 * rng.normal(size=300) for name in "abc"}
    return pd.DataFrame(keys | {"y": y} | models | columns)


def test_a_column_that_is_no_forecast_is_named_once():
    frame, model = windows(price=np.linspace(3, 5, 300)), ForecastCombiner()
    with pytest.warns(UserWarning, match="'price' has never been near") as caught:
        assert rmse(model.fit_predict(frame).skagg, frame.y) < 1.4
    assert len(caught) == 1
    assert model.health().status.to_dict() == dict.fromkeys("abc", "ok") | {
        "price": "excluded"
    }

    X, y = demand([1, 2, 3], 60)
    live = OnlineAggregator()
    with pytest.warns(UserWarning, match="'x3' has never been near") as caught:
        for row in range(60):
            live.partial_fit(np.c_[X, y / 25][[row]], y[[row]])
    assert sum("never" in str(each.message) for each in caught) == 1


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", ["noise", "diverging"])
def test_an_excluded_expert_draws_no_warning(kind):
    X, y = demand([1, 2, 3])
    model = OnlineAggregator().fit(np.c_[X, useless(y)[kind] + X[:, 1] - y], y)
    assert model.health().status.tolist() == ["ok", "ok", "ok", "excluded"]
    assert_adds_up(model.history_)


@pytest.mark.filterwarnings("error::UserWarning")
@every_way
def test_solar_power_at_dawn_is_ordinary(run):
    rng, hour = np.random.default_rng(0), np.arange(960) % 24
    y = (np.sin((hour - 6) / 12 * np.pi) * 500).clip(0).round() * rng.uniform(
        0.5, 1, 960
    )
    X = y[:, None] * rng.uniform(0.8, 1.2, (960, 5))
    X[hour == 6, 2:] = rng.uniform(20, 40, (40, 3))
    assert rmse(run(X, y), y) < 1.2 * rmse(X.mean(axis=1), y)


@pytest.mark.filterwarnings("error::UserWarning")
def test_flat_forecasts_of_counts_are_ordinary():
    rng = np.random.default_rng(0)
    y = rng.poisson(5, 300) * 1.0
    assert rmse(alone(5 + 0.05 * rng.normal(size=(300, 3)), y), y) < 1.05 * y.std()


def test_items_that_stop_selling_get_0():
    rng = np.random.default_rng(0)
    y = 100 + 5 * rng.normal(size=800)
    frame = frame_of(0.9 * y[:, None] + rng.normal(size=(800, 3)), y, 20)
    stopped = (frame.unique_id < 4) & (frame.cutoff >= 25)
    frame.loc[stopped, ["y", "x0", "x1", "x2"]] = 0
    assert (ForecastCombiner().fit_predict(frame).skagg[stopped] == 0).all()


def counts_with_negative_forecasts():
    rng = np.random.default_rng(0)
    rate = rng.uniform(0, 3, 400) ** 2
    return rate[:, None] + 1 + 2 * rng.normal(size=(400, 3)), rng.poisson(rate) * 1.0


@every_way
def test_a_floor_at_0_is_inferred_unless_an_outcome_is_negative(run):
    X, y = counts_with_negative_forecasts()
    holds, row = np.median(X, axis=1) >= 0, np.arange(400)
    forecast, free = run(X, y), run(X, y, y_range=(None, None))
    early = holds & (row > 25)
    assert forecast[early].min() == 0 > free[early].min()
    assert forecast[~holds].min() < 0
    y[0] = -1
    assert run(X, y)[early & (row % 2 == 0)].min() < 0


@every_way
def test_with_no_range_a_shift_changes_nothing(run):
    X, y = counts_with_negative_forecasts()
    near, far = (run(X + b, y + b, y_range=(None, None)) - b for b in (0, 1000))
    assert_allclose(near, far, atol=1e-6)
