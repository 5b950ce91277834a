"""The report, its fair rival, and plans that do not jump."""

import re
import sys

import numpy as np
import pandas as pd
import pytest
from frames import actuals_of, cv_frame
from helpers import stream
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

import skagg
from skagg import ForecastCombiner, OnlineAggregator, plot
from skagg._html.verdict import finding

X, Y = stream(asleep=0.3)


def plain_best_so_far(F, y, is_known):
    """`is_known(i)` marks the rows whose outcomes row i may use."""
    losses, chosen = F.sub(y, axis=0) ** 2, []
    for i, row in F.iterrows():
        means = losses[is_known(i)].mean()[row.notna()].dropna()
        chosen.append(row[means.idxmin()] if len(means) else row.mean())
    return (np.array(chosen) - y) ** 2


@pytest.mark.parametrize("delay", [0, 2])
def test_the_best_so_far_equals_a_plain_version(delay):
    time = np.arange(90) // 3
    model = OnlineAggregator(delay=delay).fit(X, Y, time=time)
    losses = plain_best_so_far(pd.DataFrame(X), Y, lambda i: time < time[i] - delay)
    for last, rows in (None, losses), (5, losses[-15:]):
        assert model.summary(last=last).loss["best so far"] == pytest.approx(
            rows.mean()
        )


@pytest.mark.parametrize("lag", [0, 2])
def test_a_combiners_best_so_far_waits_for_the_outcomes(lag):
    cv = cv_frame(2).assign(naive=lambda f: f.naive.where(f.cutoff > 4, f.y + 0.1))
    F = cv[["naive", "good", "biased"]]
    losses = plain_best_so_far(F, cv.y, lambda i: cv.ds + lag <= cv.cutoff[i])
    table = ForecastCombiner(lag=lag).fit(cv).summary()
    assert table.loss["best so far"] == pytest.approx(losses.mean())


@pytest.mark.parametrize("in_order", [False, True])
def test_the_best_so_far_has_no_hindsight(in_order):
    ratios, time = [], np.arange(20) if in_order else None
    for seed in range(10):
        noise = np.random.default_rng(seed).normal(size=(20, 31))
        loss = (
            OnlineAggregator()
            .fit(noise[:, 1:], noise[:, 0] / 9, time=time)
            .summary()
            .loss
        )
        ratios.append(loss["best so far"] / loss.filter(like="x").min())
    assert np.mean(ratios) > 1.5


def test_the_verdict_seldom_claims_a_gain_where_there_is_none():
    """Two experts are equally good, so the first is no better than the second."""
    claims = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        errors = rng.normal(size=(32, 2)).cumsum(axis=0)
        errors = errors[2:] - errors[:-2]  # they overlap, as those of two horizons do
        model = OnlineAggregator(rule="uniform", prior=[1, 0])
        row = model.fit(errors, np.zeros(30), time=range(30)).summary().loc["x1"]
        claims.append(finding("it", row, 30).kind == "ahead")
    assert np.mean(claims) <= 0.1


def test_stability_blends_with_what_was_issued_before():
    cv = cv_frame()
    plain, model = (
        ForecastCombiner(level=[80]),
        ForecastCombiner(level=[80], stability=0.4),
    )
    before, after = plain.fit_predict(cv), model.fit_predict(cv)
    by_outcome = [cv.unique_id, cv.ds]
    expected = before.skagg.groupby(by_outcome).transform(
        lambda f: f.ewm(alpha=0.6, adjust=False).mean()
    )
    assert_allclose(after.skagg, expected)
    assert_allclose(*(each["skagg-hi-80"] - each.skagg for each in (before, after)))
    revision = after.skagg.groupby(by_outcome).diff().abs().mean()
    assert model.summary().revision["skagg"] == pytest.approx(revision)

    live, actuals = ForecastCombiner(level=[80], stability=0.4), actuals_of(cv)
    for cutoff, rows in cv.groupby("cutoff"):
        live.observe(actuals[actuals.ds <= cutoff]).issue(rows.assign(good=rows.naive))
        assert_allclose(live.issue(rows).skagg, after.skagg[rows.index])
    moved = (after.skagg - before.skagg)[rows.index].mean()
    assert live.explain(rows)["previous plan"]["offset"] == pytest.approx(moved)
    with pytest.raises(ValueError, match="stability"):
        ForecastCombiner(stability=1).fit(cv)


def test_explain_compares_the_same_times():
    cv = cv_frame()
    cv[["naive", "good", "biased"]] = (
        cv.groupby(["unique_id", "ds"]).transform("first").iloc[:, -3:]
    )
    model = ForecastCombiner().fit(cv[cv.cutoff < 11])
    assert_allclose(model.explain(cv[cv.cutoff == 11], versus=10).from_experts, 0)


def test_a_rare_specialist_ranks_above_a_useless_expert():
    rng, is_hard = np.random.default_rng(0), np.arange(900) % 30 == 0
    y, noise = rng.normal(size=900), rng.normal(size=(900, 4))
    table = pd.DataFrame(
        y[:, None] + noise * [1, 1, 4, 0.3], columns=[*"ab", "useless", "rare"]
    )
    table.iloc[:, :3] += 6 * (is_hard * rng.normal(size=900))[:, None]
    model = OnlineAggregator().fit(
        table.assign(rare=table.rare.where(is_hard)), y, time=range(900)
    )
    rank = model.importance()["rank"]
    assert rank["rare"] < rank["useless"]


@pytest.mark.parametrize("models", [None, ["naive", "good", "biased"]])
def test_a_model_that_is_spelt_another_way_is_the_same(models):
    cv = cv_frame()
    model, last = (
        ForecastCombiner(models=models).fit(cv[cv.cutoff < 11]),
        cv[cv.cutoff == 11],
    )
    assert_allclose(
        model.predict(last.rename(columns={"good": "Good "})).skagg,
        model.predict(last).skagg,
    )
    assert "Good" in model.set_params(models=None).predict_weights(
        last.assign(Good=last.naive + 1)
    )


@pytest.mark.filterwarnings("error")
def test_lost_thousands_draw_a_warning_but_a_closed_shop_does_not():
    cv, names = cv_frame(9), ["naive", "good", "biased"]
    model, last = ForecastCombiner().fit(cv[cv.cutoff < 11]), cv[cv.cutoff == 11].copy()
    with pytest.warns(UserWarning, match="thousands separator"):
        model.predict(
            last.assign(**last[names].mask(last[names] >= 1000, last[names] / 1000))
        )
    last.loc[last.unique_id == "s2", names] /= 1000
    model.predict(last)


def test_plots_agree_with_the_summary_and_on_colours():
    model = ForecastCombiner(rule="mlpoly").fit(cv_frame())
    regret, weights = (
        d.from_estimator(model) for d in (plot.RegretDisplay, plot.WeightsDisplay)
    )
    row = model.summary().loc["good"]
    assert regret.regret.good.iloc[-1] == pytest.approx(row.regret * row.n_rows)
    assert weights.kind == "areas" and weights.ax_.get_xlabel() == "cutoff"
    line, area = (
        {t.get_text(): h for t, h in zip(box.get_texts(), box.legend_handles)}["good"]
        for box in (regret.ax_.get_legend(), weights.ax_.get_legend())
    )
    assert_allclose(line.get_color(), area.get_facecolor())


@pytest.fixture
def page(tmp_path):
    def written(model):
        skagg.report(model, tmp_path / "report.html")
        return (tmp_path / "report.html").read_text("utf-8")

    return written


def test_the_page_has_the_summarys_figures_and_keeps_names_as_text(page):
    names = {"naive": "<script>", "good": "A&B", "biased": "$x_$"}
    cv = cv_frame(n_cutoffs=20).rename(columns=names)
    model = ForecastCombiner(level=[80]).fit(
        cv.replace({"unique_id": {"s0": "<b>$y^$"}})
    )
    text, row = page(model), model.summary().loc["mean"]
    assert "<script>" not in text and "<b>" not in text and "A&amp;B" in text
    assert "http" not in re.sub(r'base64,[^"]*', "", text)
    assert (
        f"{abs(row.regret) / row.loss:.1%} " in text and f"<td>{row.mae:.4g}<" in text
    )
    by_series = model.summary(by="unique_id").loss["s1"]
    assert (
        f"<th>s1</th><td>{by_series['skagg']:.4g}</td><td>{by_series['mean']:.4g}<"
        in text
    )
    assert re.findall("<h2>(.*)</h2>", text) == [
        *("Errors", "Weights", "Regret", "Error by horizon", "Coverage"),
        *("Where it does worst", "Health of the feeds"),
    ]
    assert "too little to tell" in page(ForecastCombiner().fit(cv_frame(n_cutoffs=3)))


@pytest.mark.slow
def test_every_kind_of_estimator_has_a_report(page):
    time, panel = np.arange(90) // 3, pd.DataFrame(X).assign(id=[0, 1, 2] * 30, k="a")
    P = (X - 15).clip(0.1, 9.9) / 10
    for model in [
        OnlineAggregator().fit(X, Y),
        skagg.OnlineAggregatorClassifier().fit(P, Y > 20, time=time),
        skagg.GroupedAggregator(by=["id", "k"]).fit(panel, Y, time=time),
        skagg.QuantileAggregator(quantiles=[0.1, 0.9]).fit(X, Y, time=time),
        skagg.AggregationTransformer(OnlineAggregator()).fit(X, Y, time=time),
        ForecastCombiner(id_col=None).fit(cv_frame(1).drop(columns="unique_id")),
        ForecastCombiner(id_col=["unique_id", "k"]).fit(cv_frame().assign(k=1)),
    ]:
        assert "the best expert so far" in page(model)


def test_errors_say_what_to_do(page, monkeypatch):
    with pytest.raises(NotFittedError, match="Call 'fit'"):
        page(OnlineAggregator())
    with pytest.raises(ValueError, match="history > 0"):
        page(OnlineAggregator(history=0).fit(X, Y))
    monkeypatch.setitem(sys.modules, "jinja2", None)
    with pytest.raises(ImportError, match="'report' extra"):
        page(OnlineAggregator().fit(X, Y))
