"""ForecastCombiner on cross-validation frames, and on a forecast hub's files."""

import pandas as pd
from scipy.stats import gmean
from tables import show

from skagg import ForecastCombiner, OnlineAggregator, hubverse


def _second_half(frame):
    cutoffs = sorted(set(frame.cutoff))
    return frame[frame.cutoff >= cutoffs[len(cutoffs) // 2]]


def _combined(folder, name, level=None, points_only=False):
    """`scale` is for scoring, and is kept from the combiner."""
    frame = pd.read_csv(folder / "horizons" / f"{name}.csv.gz")
    hidden = ["scale", *frame.filter(regex="-(lo|hi)-")] if points_only else ["scale"]
    result = ForecastCombiner(level=level).fit_predict(frame.drop(columns=hidden))
    return frame.join(result.filter(like="skagg"))


def _score(name, frame):
    errors = (frame.skagg - frame.y) / frame.scale
    if name == "carparts":  # mostly zeros, where the absolute error favours 0
        return (errors**2).groupby(frame.unique_id).mean().pow(0.5).mean()
    return errors.abs().mean()


def horizons(folder):
    baselines, rows = pd.read_csv(folder / "horizons/baselines.csv", index_col=0), {}
    for name, best in baselines.best_simple.items():
        frame = _combined(folder, name)
        rows[name] = {
            "score": _score(name, frame),
            "÷ best simple": _score(name, frame) / best,
            "score on the second half": _score(name, _second_half(frame)),
        }
    show("ForecastCombiner with no settings", rows, {"geometric mean": gmean})


def _interval_score(frame, low, high):
    outside = (low - frame.y).clip(0) + (frame.y - high).clip(0)
    return ((high - low + 10 * outside) / frame.scale).mean()


def _judge_intervals(frame):
    sizes = frame.groupby("unique_id").y.transform("mean")
    half, quartile = _second_half(frame), pd.qcut(sizes, 4, labels=False)
    low, high = half.pop("skagg-lo-80"), half.pop("skagg-hi-80")
    inside, horizon = (
        half.y.between(low, high),
        half.groupby(["unique_id", "cutoff"]).ds,
    )
    coverage = pd.concat([inside.groupby(k).mean() for k in (horizon.rank(), quartile)])
    lows, highs = half.filter(like="-lo-80"), half.filter(like="-hi-80")
    models = [_interval_score(half, half[a], half[b]) for a, b in zip(lows, highs)]
    medians = lows.median(axis=1), highs.median(axis=1)
    return {
        "least coverage": coverage.min(),
        "most coverage": coverage.max(),
        "score": _interval_score(half, low, high),
        "best model's": min(models),
        "median's": _interval_score(half, *medians),
    }


def bands(folder):
    rows = {
        name + ", points only" * points_only: _judge_intervals(
            _combined(folder, name, [80], points_only)
        )
        for name in ("retail", "pbs")
        for points_only in (False, True)
    }
    show("80% intervals on the second half of the cutoffs", rows)

    files = "covid_model_output.csv.gz", "covid_target_data.csv"
    median = OnlineAggregator(loss="absolute_error")
    combiner = ForecastCombiner(median, level=[50, 80, 95], lag="7D")
    combiner.fit(hubverse.to_frame(*(folder / "hub" / name for name in files)))
    table = combiner.summary().head(3)
    table = table.filter(like="coverage").assign(**{"pinball loss": table.wis / 2})
    show("The hub", table.to_dict("index"))
