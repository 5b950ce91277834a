"""What planners decide with: restated sales, totals over a lead time, fewer models."""

import numpy as np
import pandas as pd
from tables import read, show

from skagg import ForecastCombiner, OnlineAggregator
from skagg.losses import Pinball


def _frame(folder, name):
    frame = pd.read_csv(folder / "horizons" / f"{name}.csv.gz")
    return frame.drop(columns="scale"), frame.scale


def restated(folder):
    """The newest month's sales come 10% low, and are restated a month later."""
    frame, scale = _frame(folder, "retail")
    actuals, scores = frame[["unique_id", "ds", "y"]].drop_duplicates(), {}
    for name, first_release in {"clean": 1.0, "restated": 0.9}.items():
        model, parts = ForecastCombiner(), []
        for cutoff, rows in frame.groupby("cutoff"):
            known = actuals[actuals.ds <= cutoff]
            y = known.y.mask(known.ds == cutoff, first_release * known.y)
            parts.append(model.observe(known.assign(y=y)).issue(rows.drop(columns="y")))
        errors = (pd.concat(parts).skagg - frame.y).abs() / scale
        is_late = frame.cutoff.rank(pct=True) > 0.5
        scores[name] = {
            "all cutoffs": errors.mean(),
            "second half": errors[is_late].mean(),
        }
    show("Retail in the live loop", scores)


def in_parts(folder):
    """A combiner for each part of the series, as on a cluster."""
    rows = {}
    for name in "retail", "pbs":
        frame, scale = _frame(folder, name)
        names, scores = pd.util.hash_pandas_object(frame.unique_id, index=False), {}
        for n in 1, 2, 4, 16:
            parts = (
                ForecastCombiner().fit_predict(rows)
                for _, rows in frame.groupby(names % n)
            )
            scores[n] = ((pd.concat(parts).skagg - frame.y).abs() / scale).mean()
        rows[name] = {f"{n} parts": scores[n] / scores[1] for n in (2, 4, 16)}
    show("The score in parts, over that of one combiner", rows)


def _totals(frame, scale):
    """The 90% quantile of totals, on the second half of the cutoffs."""
    cutoffs = sorted(set(frame.cutoff))
    model = ForecastCombiner(level=[80], y_range=(0, None))
    model.fit(frame[frame.cutoff < cutoffs[len(cutoffs) // 2]])
    parts, is_met = [], []
    for cutoff in cutoffs[len(cutoffs) // 2 :]:
        rows = frame[frame.cutoff == cutoff]
        drawn = model.observe(frame[frame.ds <= cutoff]).sample(rows, random_state=0)
        issued = model.issue(rows).assign(scale=scale)
        totals = issued.groupby("unique_id")[["y", "skagg-hi-80", "scale"]].sum()
        sums = pd.DataFrame(drawn, rows.unique_id).groupby(level=0).sum()
        parts.append(totals.assign(sampled=sums.quantile(0.9, axis=1)))
        is_met.append(rows.y.sum() <= sums.sum().quantile(0.9))
    table = pd.concat(parts)
    ours, ends = (
        (Pinball(0.9)(table.y, table[name]) / table.scale).mean()
        for name in ("sampled", "skagg-hi-80")
    )
    return {
        "met": (table.y <= table.sampled).mean(),
        "pinball ÷ summed ends'": ours / ends,
        "met, all series' sum": np.mean(is_met),
    }


def _daily_peak(folder):
    _, X, y, time = read(folder, "victoria_load")
    X, y, time = np.asarray(X), np.asarray(y), np.asarray(time)
    days = np.unique(time)[-365:]
    peaks = pd.Series(y).groupby(time).max()[days]
    limit, past = peaks.quantile(0.9), time < days[0]
    model, rows = OnlineAggregator().fit(X[past], y[past], time=time[past]), []
    for day in days:
        at = time == day
        chance = (model.sample(X[at], random_state=0).max(axis=0) > limit).mean()
        rows.append([chance, model.predict(X[at]).max() > limit])
        model.partial_fit(X[at], y[at], time=time[at])
    scores = ((np.array(rows) - (peaks > limit).to_numpy()[:, None]) ** 2).mean(axis=0)
    return dict(zip(["sampled", "the point's yes or no"], 100 * scores))


def paths(folder):
    names = "retail", "pbs", "carparts", "oj"
    show("Totals", {name: _totals(*_frame(folder, name)) for name in names})
    show(
        "Brier score of a daily peak, times 100", {"victoria_load": _daily_peak(folder)}
    )

    frame, _ = _frame(folder, "retail")
    frame, random = (
        frame.loc[:, ~frame.columns.str.contains("-")],
        np.random.default_rng(0),
    )
    best = ForecastCombiner().fit(frame).summary().scaled_mae[4:].idxmin()
    level = frame.groupby("unique_id").y.transform("mean")
    frame = frame.assign(
        twin=frame[best] * random.normal(1, 0.001, len(frame)),
        useless=level * random.normal(1, 0.3, len(frame)),
    )
    table = ForecastCombiner().fit(frame).importance()
    show(f"Retail, with a twin of {best}", table.to_dict("index"))
