"""A retailer's whole catalogue: time, peak memory and file size.

    python examples/benchmarks/large.py [catalogue daily one_series growth panel]

Each peak is that of a process of its own, with its data. It is read from Linux.
"""

import multiprocessing
import re
import sys
import tempfile
import warnings
from copy import copy
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from speed import seconds, stream

import skagg
from skagg import ForecastCombiner, GroupedAggregator, OnlineAggregator

M5 = {"n_series": 30_490, "n_cutoffs": 8, "n_horizons": 28}


def sales(n_series, n_cutoffs, n_horizons, n_models=10, stride=7):
    """Daily counts, forecast every `stride` days by biased and noisy models."""
    rng, n_days = np.random.default_rng(0), stride * n_cutoffs + n_horizons
    rate = rng.lognormal(size=(n_series, 1)) * (1 + 0.3 * np.sin(np.arange(n_days)))
    series, run, horizon = np.indices((n_series, n_cutoffs, n_horizons)).reshape(3, -1)
    day, days = stride * run + horizon + 1, pd.date_range("2016-01-03", periods=n_days)
    columns = {
        "unique_id": pd.Index([f"item_{k}" for k in range(n_series)]).take(series),
        "ds": days[day],
        "cutoff": days[stride * run],
        "y": 1.0 * rng.poisson(rate)[series, day],
    }
    for j, size in enumerate(np.linspace(0.1, 0.4, n_models)):
        noise = size * (rng.normal(size=n_series)[series] + rng.normal(size=len(day)))
        columns[f"model_{j}"] = rate[series, day] * np.exp(noise)
    return pd.DataFrame(columns, copy=False)


def combine(frame, **options):
    combiner = ForecastCombiner(**{"revisable": 0, "history": 50_000} | options)
    combiner.fit_predict(frame)
    return combiner


def _footprint(fit):
    model, status = fit(), Path("/proc/self/status").read_text()
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])
    with tempfile.TemporaryDirectory() as folder:
        skagg.save(model, path := Path(folder, "model.skagg"))
        return peak, path.stat().st_size


def footprint(title, fit, n_series):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        peak, size = pool.apply(_footprint, [fit])
    print(
        f"{title}: peak {peak / 2**30:.2f} GiB, {size / n_series / 1e3:.1f} kB a series"
    )


def _fit_catalogue():
    return combine(sales(**M5), history=0)


def catalogue():
    footprint("M5's shape, history=0", _fit_catalogue, M5["n_series"])
    frame, (X, y) = sales(**M5), stream(500_000, 10)
    jobs = [partial(combine, frame, n_jobs=n) for n in (1, 2)]
    long, one, two = seconds(
        partial(OnlineAggregator().fit_predict, X, y), *jobs, repeats=1
    )
    row = one / len(frame)
    print(
        f"{row * 1e6:.1f} µs a row, {row / long * len(y):.2f} "
        f"times one long series; n_jobs=2 is {one / two:.2f} times as fast"
    )


def daily(n_cutoffs=40):
    frame = sales(1000, n_cutoffs + 1, 28, stride=1)
    is_last = frame.cutoff == frame.cutoff.max()
    past, rows = frame[~is_last], frame[is_last].drop(columns="y")
    actuals = frame.loc[frame.ds == frame.cutoff.max(), ["unique_id", "ds", "y"]]
    past = past.assign(y=past.y.where(past.ds < frame.cutoff.max()))
    plain = [{"revisable": 0, "history": size} for size in (0, 50_000)]
    for options in *plain, {"history": 0}, {}:
        with tempfile.TemporaryDirectory() as folder:
            path, model = Path(folder, "model.skagg"), ForecastCombiner(**options)
            skagg.save(model.fit(past), path)

            def job(path=path):
                model = skagg.load(path).observe(actuals)
                model.issue(rows)
                skagg.save(model, path.with_name("next"))

            whole, day = seconds(partial(model.fit_predict, past), job, repeats=2)
            print(
                f"{options}: {day:.2f} s, {day / whole * n_cutoffs:.1f} times a "
                f"cutoff's share; {path.stat().st_size / 1e6:.0f} kB a series"
            )


def one_series(n=200):
    X, y = stream(2 * n, 10)
    X = pd.DataFrame(X).add_prefix("model_")
    frame = X.assign(y=y, ds=np.arange(2 * n) + 1, cutoff=np.arange(2 * n))
    rows, actuals = frame.drop(columns="y"), frame[["ds", "y"]]
    steps = [
        (rows[i : i + 1], actuals[i - 1 : i], X[i : i + 1]) for i in range(n, 2 * n)
    ]
    aggregator = OnlineAggregator().fit(X[:n], y[:n], time=np.arange(n))

    def aggregate():
        for k, (_, _, row) in enumerate(steps):
            aggregator.predict(row)
            aggregator.partial_fit(row, y[n + k : n + k + 1])

    for revisable in 0, 2:
        start = ForecastCombiner(id_col=None, revisable=revisable).fit(frame[:n])

        def combine_live(start=start):
            combiner = copy(start)
            for row, outcome, _ in steps:
                combiner.observe(outcome).issue(row)

        base, own = seconds(aggregate, combine_live, repeats=2) / n
        print(
            f"{revisable=}: {own * 1e3:.1f} ms, {own / base:.1f} times the aggregator's"
        )


def growth():
    shape = M5 | {"n_series": 500}
    frames = [sales(**shape), *(sales(**shape | {k: 10 * shape[k]}) for k in shape)]
    base, *times = seconds(*(partial(combine, frame) for frame in frames), repeats=1)
    for name, took in zip(shape, times):
        print(f"×{took / base:.1f} at 10 times the {name[2:]}")


def _fit_panel(n_series, n_rounds=12, delay=0):
    X, y = stream((n_rounds + 1) * n_series, 10)
    day, series = np.divmod(np.arange(len(y)), n_series)
    X, past = np.c_[X, series], day < n_rounds
    model = GroupedAggregator(OnlineAggregator(delay=delay), by=-1)
    model.fit(X[past], y[past], time=day[past])
    return model.partial_fit(X[~past], y[~past], time=day[~past])


def panel():
    footprint("100,000 series", partial(_fit_panel, 100_000), 100_000)
    footprint("40,000 series, delay 12", partial(_fit_panel, 40_000, 24, 12), 40_000)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Wild values")
    parts = {f.__name__: f for f in (catalogue, daily, one_series, growth, panel)}
    for name in sys.argv[1:] or parts:
        print(f"# {name}")
        parts[name]()
