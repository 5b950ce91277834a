"""The combiner's correction and intervals against plain NumPy, from their descriptions.

Each test listens to what the model hands its parts, and computes what those should
have issued from the outcomes that were known at each cutoff.
"""

import numpy as np
import pytest
from frames import cv_frame
from numpy.testing import assert_allclose
from scipy.stats import t as student

from skagg import ForecastCombiner, OnlineAggregator
from skagg._models.combination import Combination
from skagg.rules import Blend

# In the order in which the rows are played.
CV = cv_frame(4, 30).sort_values(["cutoff", "unique_id", "ds"], ignore_index=True)
TIME, CUTOFF, Y = (CV[name].to_numpy() for name in ("ds", "cutoff", "y"))
SERIES, HORIZON = CV.unique_id.factorize()[0], TIME - CUTOFF


OWN_RIDGES = "lifelong ridge", "recent ridge"


def parts_of(model):
    found = {"scale": model.main, **dict(enumerate(model.mixes)), **vars(model)}
    found |= vars(model.corrections) | dict(
        zip(OWN_RIDGES, model.corrections.own_ridges)
    )
    found |= vars(model.intervals) if model.intervals else {}
    return {str(name).replace("_", " "): part for name, part in found.items()}


def heard_in(frame, **settings):
    """By name, each part's rows and what it issued; and the fitted combiner."""
    heard, compute = {}, Combination.compute

    def listening(self, run, rows):
        def listen(part, rows):
            name = next(k for k, each in parts_of(self).items() if each is part)
            heard[name] = rows, run(part, rows)
            return heard[name][1]

        return compute(self, listen, rows)

    # All the cutoffs stay open, so they are played in one piece.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Combination, "compute", listening)
        combiner = ForecastCombiner(revisable=99, **settings).fit(frame)
    assert len(heard["scale"][0].y) == len(frame)
    return heard, combiner


@pytest.fixture(scope="module")
def parts():
    heard, combiner = heard_in(CV, level=[80])
    return heard, combiner.issued_


def known_at(row, same_series=False):
    """The rows whose outcomes were known, in the order in which they arrived."""
    known = (CUTOFF[row] >= TIME) & ((SERIES[row] == SERIES) | (not same_series))
    rows = np.flatnonzero(known)
    return rows[np.lexsort((HORIZON[rows], TIME[rows]))]


def running_mean(values, rate):
    return sum(rate * (1 - rate) ** age * x for age, x in enumerate(values[::-1]))


def scale_of(row, follows_level=False):
    F = CV[["naive", "good", "biased"]].to_numpy()
    centre, level = np.median(F, axis=1), abs(F).mean(axis=1)
    spread, past = abs(F[row] - centre[row]).mean(), known_at(row, True)
    if not len(past):
        return spread

    def recent(values):
        means = [values[past[TIME[past] == t]].mean() for t in np.unique(TIME[past])]
        return np.average(means, weights=0.95 ** np.arange(len(means))[::-1])

    error = recent(abs(Y - centre))
    if follows_level and Y[past].min() >= 0:
        error *= 0.05 + 0.95 * level[row] / recent((level + Y) / 2)
    return (error + 0.3 * spread) / 1.3


def ridge_at(row, features, target, weight, least):
    """Neighbouring horizons count half; the penalty is a tenth of a cutoff's rows."""
    past = known_at(row)
    past = past[weight[past] > 0]
    if not len(past):
        return 0.0
    per_cutoff = max(
        weight[own].sum() / len(np.unique(TIME[own]))
        for h in np.unique(HORIZON[past])
        for own in [past[HORIZON[past] == h]]
    )
    A = features[past].T * weight[past] * 0.5 ** abs(HORIZON[past] - HORIZON[row])
    least *= np.average(weight[past], weights=0.5 ** abs(HORIZON[past] - HORIZON[row]))
    penalty = (0.1 * per_cutoff + least) * np.eye(features.shape[1])
    return features[row] @ np.linalg.solve(
        A @ features[past] + penalty, A @ target[past]
    )


ROWS = range(0, len(CV), 7)


def test_the_correction(parts):
    heard, result = parts
    mix, (given, ridge) = heard["errors"][0].F[:, 0], heard["ridge"]
    models = CV[sorted(["naive", "good", "biased"])].to_numpy()
    for row in ROWS:
        past, scale = known_at(row, True), scale_of(row)
        freshest = (Y - mix)[past[HORIZON[past] == 1]]
        latest = [
            freshest[-1] if len(past) else 0,
            running_mean(freshest, 0.3),
            running_mean(freshest, 0.05),
            running_mean((Y - mix)[past[HORIZON[past] == HORIZON[row]]], 0.2),
            Y[past[-1]] - mix[row] if len(past) else 0,
        ]
        features = [
            *np.clip(np.divide(latest, scale), -6, 6),
            0.15,
            *(models[row] - mix[row]) / scale,
        ]
        assert_allclose(given.F[row], features, atol=1e-9)
        target = (Y[row] - mix[row]) / scale
        assert_allclose(
            [given.y[row], given.weight[row]], [target, min(1, 9 / target**2)]
        )

        correction = ridge_at(row, given.F, given.y, given.weight, least=50)
        assert_allclose(ridge.forecast[row], correction, atol=1e-9)
        shares = heard["ridge judge"][1].weights[row]
        shared = shares @ [mix[row], mix[row] + scale * correction]
        floor, ceiling = heard["scale"][1].report[row, 3:5]
        assert min(*Y[past], *models[row]) <= floor <= models[row].min()
        assert max(*Y[past], *models[row]) >= ceiling >= models[row].max()
        own = np.clip(
            [heard[name][1].forecast[row] for name in OWN_RIDGES], floor, ceiling
        )
        expected = heard["own judge"][1].weights[row] @ [shared, *own]
        assert_allclose(result.skagg[row], np.clip(expected, floor, ceiling))


@pytest.mark.parametrize("name", OWN_RIDGES)
def test_a_series_own_ridge_is_the_aggregators(name):
    """One step ahead, the events give what the rounds give for the same rule."""
    frame = cv_frame(1, 60).query("ds == cutoff + 1")
    heard, combiner = heard_in(frame)
    rule = parts_of(combiner._fitted.started.checkpoint.learnt.model)[
        name
    ].compiled.rule
    rows, issued = heard[name]
    alone = OnlineAggregator(rule=Blend([("ridge", rule)], "uniform"))
    assert_allclose(issued.forecast, alone.fit_predict(rows.F, rows.y))
    offset = alone.fit(rows.F[:-1], rows.y[:-1]).explain(rows.F[-1:]).loc["offset"]
    assert offset["recent errors"] == pytest.approx(issued.report[-1, 0]) != 0


def test_the_intervals(parts):
    heard, result = parts
    scales = np.array([scale_of(row, True) for row in range(len(CV))])
    error = (Y - result.skagg.to_numpy()) / scales
    (given, ridge), (scores, quantiles) = heard["size ridge"], heard["past errors"]
    assert_allclose(given.y, np.log(np.minimum(abs(error), 50) + 0.5) - 0.2)
    assert_allclose(scores.y, error / np.exp(ridge.forecast))
    ends = result[["skagg-lo-80", "skagg-hi-80"]].to_numpy()
    gaps = (ends - result.skagg.to_numpy()[:, None]) / scales[:, None]
    plain = heard["stretch"][0].F

    for row in ROWS:
        assert_allclose(
            ridge.forecast[row],
            ridge_at(row, given.F, given.y, given.weight, 20),
            atol=1e-9,
        )

        # Past scores fade by cutoff and by horizon, beside five rows of Student's t.
        past = known_at(row)
        weight = scores.weight[past] * 0.95 ** (CUTOFF[row] - TIME[past])
        distance = abs(HORIZON[past] - HORIZON[row])
        weight *= np.where(
            distance, 0.3**distance * 100 / (100 + weight[distance == 0].sum()), 1
        )
        for level, end in zip([0.1, 0.9], quantiles.report[row]):
            slack = 0.08 * (abs(end) + 0.25)  # the width of the histogram's bins
            below = [
                weight[scores.y[past] <= x].sum() + 5 * student.cdf(x, 4)
                for x in (end - slack, end + slack)
            ]
            assert below[0] <= level * (weight.sum() + 5) <= below[1]

        # Each cutoff stretches a series' intervals by how often they would now miss.
        own, stretch = known_at(row, True), 0.0
        for time in np.unique(TIME[own]):
            rows = own[TIME[own] == time]
            low, high = np.exp(stretch) * plain[rows].T
            missed = (error[rows] < low) | (error[rows] > high)
            stretch = np.clip(
                stretch
                + 0.05 * (np.average(missed, weights=scores.weight[rows]) - 0.2),
                -1,
                1,
            )
        expected = np.exp(stretch) * plain[row]
        assert_allclose(
            gaps[row], [min(expected[0], 0), max(expected[1], 0)], atol=1e-9
        )
