"""Promotions, seasons and peaks, each beside the fault that looks like it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import expit
from sklearn.metrics import log_loss

import skagg
from skagg import (
    ForecastCombiner,
    GroupedAggregator,
    OnlineAggregator,
    OnlineAggregatorClassifier,
)
from skagg.losses import Pinball
from skagg.rules import Auto, Guarded

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
allow_warnings = pytest.mark.usefixtures("no_user_warnings")


@pytest.fixture
def no_user_warnings():
    """A mark on one test would lose to the module's, which turns them into errors."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        yield


def frame_of(X, y, series="a"):
    times = np.arange(len(y))
    keys = {"unique_id": series, "cutoff": times, "ds": times + 1, "y": y}
    return pd.DataFrame(X).add_prefix("x").assign(**keys)


def alone(X, y, **options):
    return OnlineAggregator(**options).fit_predict(X, y)


def grouped(X, y, **options):
    model = GroupedAggregator(OnlineAggregator(**options), by=-1)
    return model.fit_predict(np.column_stack([X, np.zeros(len(y))]), y)


def combined(X, y, **options):
    return ForecastCombiner(**options).fit_predict(frame_of(X, y)).skagg.to_numpy()


every_way = pytest.mark.parametrize("run", [alone, grouped, combined])


def ending_in(value, deviations=(0.5, 5, 5, 5, 5)):
    """Experts with these errors, and a last row on which the first says `value`."""
    rng = np.random.default_rng(0)
    y = 100 + 5 * rng.normal(size=120)
    X = y[:, None] + rng.normal(size=(120, len(deviations))) * deviations
    X[-1], X[-1, 0], y[-1] = 100, value, np.nan
    return X, y


@every_way
@pytest.mark.parametrize("value", [200, 300])
def test_an_expert_who_has_been_far_the_best_is_believed(run, value):
    assert run(*ending_in(value))[-1] > 100 + 0.8 * (value - 100)


@every_way
@pytest.mark.parametrize("value", [1e5, -9999, 0])
def test_its_codes_and_wrong_units_are_still_kept_out(run, value):
    with pytest.warns(UserWarning, match=r"'x0'.*trusted=.*guard=False"):
        assert run(*ending_in(value))[-1] == pytest.approx(100, abs=2)


@every_way
def test_one_among_equals_is_not_believed_unless_the_user_says_so(run):
    X, y = ending_in(300, [5] * 5)
    with pytest.warns(UserWarning, match="Wild"):
        assert run(X, y)[-1] == pytest.approx(100, abs=2)
    for rule in Auto(trusted="x0"), Auto(guard=False), Guarded(Auto(trusted=["x0"])):
        assert 120 < run(X, y, rule=rule)[-1] < 170
    with pytest.warns(UserWarning, match="Wild"):
        assert run(X, y, rule=Auto(trusted="x1"))[-1] == pytest.approx(100, abs=2)


@every_way
@pytest.mark.parametrize("value", [300, 0])
def test_a_pinned_expert_is_followed_anywhere(run, value):
    rule = Auto(bounds={"x0": (1, 1)})
    assert run(*ending_in(value, [5] * 3), rule=rule)[-1] == pytest.approx(value, abs=2)


@pytest.mark.parametrize(
    "options", [{"trusted": ["nobody"]}, {"trusted": 3}, {"guard": "no"}]
)
def test_bad_settings_of_the_guard_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        alone(*ending_in(100), rule=Auto(**options))


def shops_with_promotions(are_real):
    """Each day one shop is promoted, which only x0 says. Shop 39's turn is the last."""
    rng, frames = np.random.default_rng(0), []
    for shop in range(40):
        y = 100 + 5 * rng.normal(size=40)
        X = y[:, None] + 5 * rng.normal(size=(40, 4))
        X[shop, 0] += 900 * (shop > 10)
        y[shop] += 900 * (shop > 10) * are_real
        frames.append(frame_of(X, y, shop))
    return pd.concat(frames, ignore_index=True)


@allow_warnings
def test_belief_is_earned_on_any_series_and_survives_saving(tmp_path):
    for are_real, (low, high) in {True: (300, 1100), False: (80, 120)}.items():
        frame = shops_with_promotions(are_real)
        skagg.save(ForecastCombiner().fit(frame[frame.cutoff < 39]), tmp_path / "m")
        today = frame[frame.cutoff == 39]
        model = skagg.load(tmp_path / "m")
        assert low < model.predict(today).skagg.iloc[-1] < high
        assert model.predict(today.assign(x0=today.x0 * 1000)).skagg.max() < 150


@allow_warnings
@pytest.mark.parametrize(
    ("are_real", "low", "high"), [(True, 250, 1100), (False, 80, 120)]
)
def test_a_pooled_panel_shares_that_belief_too(are_real, low, high, tmp_path):
    frame = shops_with_promotions(are_real).sort_values("ds", kind="stable")
    X, past = frame.filter(regex="^x|unique_id"), frame.cutoff < 39
    model = GroupedAggregator(by="unique_id")
    skagg.save(model.fit(X[past], frame.y[past], time=frame.ds[past]), tmp_path / "m")
    model, today = skagg.load(tmp_path / "m"), X[~past]
    assert low < model.predict(today)[-1] < high
    assert model.predict(today.assign(x0=today.x0 * 1000)).max() < 150


@pytest.mark.parametrize("kind", ["combiner", "pooled"])
def test_hits_on_very_quiet_series_earn_no_belief_in_a_feed_of_zeros(kind):
    """Temperatures in kelvins, where x0 alone sees each station's one cold day."""
    rng, frames = np.random.default_rng(0), []
    for station in range(30):
        noise = 0.02 if station < 20 else 2
        y = 280 + noise * rng.normal(size=30)
        X = y[:, None] + noise * rng.normal(size=(30, 5))
        y[5 + station % 20] -= 4
        X[5 + station % 20, 0] -= 4
        X[-1, 0] = 0
        frames.append(frame_of(X, y, station))
    frame = pd.concat(frames).sort_values("ds", kind="stable", ignore_index=True)
    with pytest.warns(UserWarning, match="Wild"):
        if kind == "combiner":
            forecast = ForecastCombiner().fit_predict(frame).skagg
        else:
            X, model = frame.filter(regex="^x|id"), GroupedAggregator(by="unique_id")
            forecast = model.fit_predict(X, frame.y, time=frame.ds)
    assert_allclose(forecast[-30:], 280, atol=10)


def seasonal(days_late):
    rng, t = np.random.default_rng(0), np.arange(300)
    y = ((t < 100) | (t >= 200)) * (100 + 5 * rng.normal(size=300))
    is_open = (t < 100 + days_late) | (t >= 200)
    return is_open[:, None] * (100 + 5 * rng.normal(size=(300, 4))), y


@allow_warnings
@every_way
@pytest.mark.parametrize("days_late", [0, 10, 20])
def test_a_reopening_that_all_foresee(run, days_late):
    forecast = run(*seasonal(days_late))
    assert_allclose(forecast[200:205], 100, atol=10)
    assert forecast.min() >= 0 and forecast[125:200].max() < 1


def test_intervals_after_an_off_season():
    result = ForecastCombiner(level=[80]).fit_predict(frame_of(*seasonal(0)))[200:240]
    low, high = result["skagg-lo-80"], result["skagg-hi-80"]
    assert 7 < (high - low).iloc[0] < 25
    assert 0.7 <= result.y.between(low, high).mean() <= 0.95


@every_way
@pytest.mark.parametrize("error", [0.9, 1.1])
def test_nothing_is_carried_from_a_peak_that_all_foresaw(run, error):
    rng, level = np.random.default_rng(1), np.full(150, 100.0)
    level[140:147] *= 20
    y = level * (1 + 0.05 * rng.normal(size=150))
    y[140:147] *= error
    forecast = run(level[:, None] * (1 + 0.03 * rng.normal(size=(150, 4))), y)
    assert_allclose(forecast[147:], 100, atol=16)


def test_a_combiner_forgets_a_peaks_errors_for_the_days_after_it_too():
    errors, level = [], np.where(abs(np.arange(157) - 143) <= 3, 2000.0, 100.0)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        lasting = np.convolve(rng.normal(size=176), np.ones(20) / 20**0.5, "valid")
        y = level * np.exp(0.1 * lasting) * np.where(level > 100, 1.1, 1)
        X = level[:, None] * (1 + 0.03 * rng.normal(size=(157, 4)))
        errors.append([(f - y)[147:] for f in (combined(X, y), X.mean(axis=1))])
    ours, of_mean = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
    assert ours < of_mean


def test_errors_outlast_a_fall_where_outcomes_can_be_negative():
    """A temperature that halves is no other level, so a lasting bias still counts."""
    rng = np.random.default_rng(0)
    y = np.tile([-5.0, 20, 8, 3], 50) + rng.normal(size=200)
    X = y[:, None] + 0.3 * rng.normal(size=(200, 4)) + 4
    assert abs(combined(X, y) - y)[100:].mean() < 0.3


@pytest.mark.parametrize("persistence", [0.5, 0.95])
def test_on_one_long_series_the_combiner_is_level_with_the_aggregator(persistence):
    rng, t = np.random.default_rng(0), np.arange(2000)
    y = 10 * np.sin(t / 30) + rng.normal(size=2000)
    shared = lfilter([1], [1, -persistence], rng.normal(size=2000))
    X = (0.7 * y + shared - 9)[:, None] + 0.3 * rng.normal(size=(2000, 5))
    ours, theirs = (np.std((run(X, y) - y)[100:]) for run in (combined, alone))
    assert ours < 1.04 * theirs


@every_way
def test_a_lasting_bias_is_still_corrected(run):
    rng = np.random.default_rng(0)
    y = 100 + 5 * rng.normal(size=150)
    forecast = run(y[:, None] - 30 + rng.normal(size=(150, 4)), y)
    assert abs(forecast - y)[-30:].mean() < 3


def test_a_first_row_at_twice_the_others_is_not_wild():
    assert alone([[1.08, 0.56, 0.565, 0.555]], [0.9]) == pytest.approx(0.56, abs=0.01)


def panel(rng, draw, n_series=150, n_times=12):
    level = rng.uniform(0.05, 1, n_series)
    frames = [
        frame_of(mean * rng.uniform(0.6, 1.4, (n_times, 4)), draw(mean, n_times), k)
        for k, mean in enumerate(level)
    ]
    return pd.concat(frames, ignore_index=True)


@allow_warnings
def test_intervals_of_counts_that_are_mostly_0_after_two_windows():
    rng = np.random.default_rng(0)
    frame = panel(rng, lambda mean, n: rng.poisson(mean, n), 600, 3)
    result = ForecastCombiner(level=[80], y_range=(0, None)).fit_predict(frame)
    last = result[result.cutoff == 2]
    assert 0.72 < last.y.between(last["skagg-lo-80"], last["skagg-hi-80"]).mean() < 0.92


def test_a_pinball_loss_on_point_forecasts_gives_that_quantile():
    rng = np.random.default_rng(0)
    frame = panel(rng, lambda mean, n: mean * (1 + 0.4 * rng.normal(size=n)))
    result = ForecastCombiner(rule=Auto(guard=False), loss=Pinball(0.9)).fit_predict(
        frame
    )
    assert (result.y <= result.skagg)[result.cutoff > 2].mean() == pytest.approx(
        0.9, abs=0.03
    )


def test_without_scaling_the_units_still_do_not_matter():
    X, y = ending_in(100, [3, 5, 5])
    X += 4
    assert_allclose(
        combined(X / 1000, y / 1000, scale=None) * 1000, combined(X, y, scale=None)
    )


def test_a_rare_class_costs_little_over_the_mean_of_calibrated_experts():
    rng = np.random.default_rng(0)
    log_odds = -7.3 + 1.5 * rng.normal(size=5000)
    y = rng.random(5000) < expit(log_odds)
    P = expit(log_odds[:, None] + 0.3 * rng.normal(size=(5000, 4)))
    issued = OnlineAggregatorClassifier().fit_predict_proba(P, y)
    assert log_loss(y, issued) < 1.03 * log_loss(y, P.mean(axis=1))


def test_a_combiner_warns_of_a_trusted_model_that_it_has_not_seen():
    with pytest.warns(UserWarning, match=r"trusts \['nobody'\]"):
        combined(*ending_in(100), rule=Auto(trusted="nobody"))


def test_plain_noise_draws_no_warning():
    for seed in range(200):
        noise = np.random.default_rng(seed).normal(size=(60, 5))
        assert OnlineAggregator().fit(noise[:, 1:], noise[:, 0]).set_aside_.empty
