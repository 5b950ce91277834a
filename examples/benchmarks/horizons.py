"""ForecastCombiner on cross-validation frames, and on a forecast hub's files."""

import pandas as pd
from scipy.stats import gmean
from tables import read, rmse, show

from skagg import ForecastCombiner, OnlineAggregator, hubverse
from skagg.losses import Pinball


def _second_half(frame):
    cutoffs = sorted(set(frame.cutoff))
    return frame[frame.cutoff >= cutoffs[len(cutoffs) // 2]]


def _combined(folder, name, points_only=False, **settings):
    """`scale` is for scoring, and is kept from the combiner."""
    frame = pd.read_csv(folder / "horizons" / f"{name}.csv.gz")
    hidden = ["scale", *frame.filter(regex="-(lo|hi)-")] if points_only else ["scale"]
    result = ForecastCombiner(**settings).fit_predict(frame.drop(columns=hidden))
    return frame.join(result.filter(like="skagg"))


def score(name, frame):
    errors = (frame.skagg - frame.y) / frame.scale
    if name in ("carparts", "oj"):  # the absolute error would favour too little
        return (errors**2).groupby(frame.unique_id).mean().pow(0.5).mean()
    return errors.abs().mean()


def horizons(folder):
    baselines, rows = pd.read_csv(folder / "horizons/baselines.csv", index_col=0), {}
    for name, base in baselines.drop(columns="released").iterrows():
        own = score(name, _combined(folder, name))
        rows[name] = {f"÷ {k.replace('_', ' ')}": own / v for k, v in base.items()}
    show("ForecastCombiner with no settings", rows, {"geometric mean": gmean})


def set_aside(folder):
    """What the screen keeps out of clean frames, and how much of it was good."""
    rows = {}
    for path in sorted((folder / "horizons").glob("*.gz")):
        frame = pd.read_csv(path).drop(columns="scale")
        model = ForecastCombiner(history=None).fit(frame)
        keys, issued = ["unique_id", "cutoff", "ds"], model.issued_
        aside = model.set_aside_.merge(issued[[*keys, "y", "skagg"]], on=keys)
        is_outcome = aside.expert == "outcome"
        is_good = (aside.value - aside.y).abs() < (aside.skagg - aside.y).abs()
        if len(aside):
            rows[path.name.split(".")[0]] = {
                "forecasts": (~is_outcome).sum(),
                "of those, better than skagg's": (is_good & ~is_outcome).sum(),
                "outcomes": is_outcome.sum(),
            }
    show("Values set aside", rows)


def one_series(folder):
    rows = {}
    for name in "france_load_covid", "innsbruck_tmin", "leaf_river", "victoria_load":
        _, X, y, _ = read(folder, name)
        frame = pd.DataFrame(X).add_prefix("x").assign(y=y, cutoff=range(len(y)))
        frame["ds"] = frame.cutoff + 1
        combined = ForecastCombiner(id_col=None).fit_predict(frame).skagg
        alone = OnlineAggregator().fit_predict(X, y)
        rows[name] = {"÷ the aggregator's": rmse(combined, y) / rmse(alone, y)}
    show("The combiner's RMSE on one series, one step ahead", rows)


def _pinball(frame, *quantiles):
    pairs = zip((0.1, 0.5, 0.9), quantiles)
    return sum((Pinball(q)(frame.y, f) / frame.scale).mean() for q, f in pairs)


def _against_median(frame):
    ours = [frame.pop(f"skagg{end}") for end in ("-lo-80", "", "-hi-80")]
    lows, highs = frame.filter(like="-lo-80"), frame.filter(like="-hi-80")
    tables = lows, frame[[name.removesuffix("-lo-80") for name in lows]], highs
    medians = [table.median(axis=1) for table in tables]
    return {"÷ the median's": _pinball(frame, *ours) / _pinball(frame, *medians)}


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
            _combined(folder, name, points_only, level=[80])
        )
        for name in ("retail", "pbs")
        for points_only in (False, True)
    }
    show("80% intervals on the second half of the cutoffs", rows)

    settings = {"level": [80], "loss": "absolute_error"}
    rows = {
        name: _against_median(_combined(folder, name, **settings))
        for name in ("metro_flu", "retail", "pbs")
    }
    show("Pinball loss at 0.1, 0.5 and 0.9", rows)

    files = "covid_model_output.csv.gz", "covid_target_data.csv"
    combiner = ForecastCombiner(loss="absolute_error", level=[50, 80, 95], lag="7D")
    combiner.fit(hubverse.to_frame(*(folder / "hub" / name for name in files)))
    table = combiner.summary().head(3)
    table = table.filter(like="coverage").assign(**{"pinball loss": table.wis / 2})
    show("The hub", table.to_dict("index"))
    show("FluSight", {"two weeks ahead": {"÷ the median's": _flusight(folder)}})


def _flusight(folder):
    """Return the combiner's loss on this hub's quantiles, over the median's."""
    data = read(folder, "flusight_quantiles_h2")[0].drop(columns="time")
    data, levels = data.set_index(["series", "round", "quantile"]), data["quantile"]
    columns = [data.xs(0.5, level="quantile")]
    for level in sorted(set(levels) - {0.5}):
        end = f"-{'lo' if level < 0.5 else 'hi'}-{round(abs(200 * level - 100))}"
        columns.append(
            data.xs(level, level="quantile").drop(columns="y").add_suffix(end)
        )
    frame = (
        pd.concat(columns, axis=1).rename_axis(["unique_id", "cutoff"]).reset_index()
    )
    percents = sorted({round(abs(200 * level - 100)) for level in levels} - {0})
    combiner = ForecastCombiner(loss="absolute_error", level=percents)
    scores = combiner.fit(frame.assign(ds=frame.cutoff + 3)).summary().wis
    return scores["skagg"] / scores["median"]


def pretrained(folder):
    """Chronos' forecasts join the frames' own models."""
    rows = {}
    for name in "retail", "pbs":
        frame, more = (
            pd.read_csv(folder / part / f"{name}.csv.gz")
            for part in ("horizons", "pretrained")
        )
        frame = frame.merge(more, on=["unique_id", "ds", "cutoff"])
        (large,) = [c for c in more if c.endswith("2")]
        settings, ends = (
            {"level": [80], "loss": "absolute_error"},
            ("-lo-80", "", "-hi-80"),
        )
        point = ForecastCombiner().fit_predict(frame.drop(columns="scale")).skagg
        ours = ForecastCombiner(**settings).fit_predict(frame.drop(columns="scale"))
        rows[name] = {
            "points": score(name, frame.assign(skagg=point))
            / score(name, frame.assign(skagg=frame[large])),
            "pinball loss": _pinball(frame, *(ours["skagg" + end] for end in ends))
            / _pinball(frame, *(frame[large + end] for end in ends)),
        }
    show("With Chronos among the models, over Chronos-2 alone", rows)
