"""The combiner's correction against plain NumPy, from its description.

Each test listens to what the model hands its parts, and computes what those should
have issued from the outcomes that were known at each cutoff.
"""

import numpy as np
import pytest
from frames import cv_frame
from numpy.testing import assert_allclose

from skagg import ForecastCombiner, OnlineAggregator
from skagg._models.combination import Combination
from skagg.rules import Auto, Blend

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
    heard, combiner = heard_in(CV, rule=Auto(guard=False))
    return heard, combiner.issued_


def known_at(row, same_series=False):
    """The rows whose outcomes were known, in the order in which they arrived."""
    known = (CUTOFF[row] >= TIME) & ((SERIES[row] == SERIES) | (not same_series))
    rows = np.flatnonzero(known)
    return rows[np.lexsort((HORIZON[rows], TIME[rows]))]


def running_mean(values, rate):
    return sum(rate * (1 - rate) ** age * x for age, x in enumerate(values[::-1]))


def scale_of(row):
    F = CV[["naive", "good", "biased"]].to_numpy()
    centre = np.median(F, axis=1)
    spread, past = abs(F[row] - centre[row]).mean(), known_at(row, True)
    if not len(past):
        return spread
    means = [
        abs(Y - centre)[past[TIME[past] == t]].mean() for t in np.unique(TIME[past])
    ]
    error = np.average(means, weights=0.9 ** np.arange(len(means))[::-1])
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
            [given.y[row], given.weight[row]], [target, min(1, 2.5**2 / target**2)]
        )

        correction = ridge_at(row, given.F, given.y, given.weight, least=50)
        assert_allclose(ridge.forecast[row], correction, atol=1e-9)
        shares = heard["ridge selector"][1].weights[row]
        shared = shares @ [mix[row], mix[row] + scale * correction]
        own = [heard[name][1].forecast[row] for name in OWN_RIDGES]
        expected = heard["own selector"][1].weights[row] @ [shared, *own]
        assert_allclose(result.skagg[row], expected)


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
