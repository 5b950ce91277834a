"""Speed, as ratios to river and scikit-learn measured in the same run.

    python examples/benchmarks/speed.py [throughput one_row requests scaling panel ...]

Needs river, which the `dev` extra installs.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from itertools import count, product
from timeit import timeit

import numpy as np
import pandas as pd
from river import base, ensemble
from sklearn.linear_model import SGDRegressor

from skagg import GroupedAggregator, OnlineAggregator, QuantileAggregator, oracles


def stream(n_rows, n_experts=24):
    rng = np.random.default_rng(0)
    y = np.sin(np.arange(n_rows) / 50) + 0.1 * rng.standard_normal(n_rows)
    X = rng.standard_normal((n_rows, n_experts))
    X *= np.linspace(0.1, 0.5, n_experts)
    X += y[:, None]
    return X, y


def seconds(*jobs, repeats=5):
    """Each job's best time, after a warm-up. They take turns, to share the noise."""
    times = [
        [timeit(job, "gc.enable()", number=1) for job in jobs]
        for _ in range(repeats + 1)
    ]
    return np.min(times[1:], axis=0)


class Column(base.Regressor):
    def __init__(self, j):
        self.j = j

    def learn_one(self, x, y):
        pass

    def predict_one(self, x):
        return x[self.j]


def throughput():
    X, y = stream(200_000)
    rows = [dict(enumerate(row)) for row in X[:15_360].tolist()]

    def run_river():
        model = ensemble.EWARegressor(
            [Column(j) for j in range(24)], learning_rate=0.01
        )
        for row, outcome in zip(rows, y[: len(rows)].tolist()):
            model.predict_one(row)
            model.learn_one(row, outcome)

    sizes = dict.fromkeys(["mlpoly", "ewa", "fixed_share", "ridge", "auto"], len(rows))
    sizes["mlpoly"] = len(y)
    fits = [
        partial(OnlineAggregator(rule=rule).fit_predict, X[:n], y[:n])
        for rule, n in sizes.items()
    ]
    river, *times = seconds(run_river, *fits, repeats=10) / [len(rows), *sizes.values()]
    print(f"river's EWARegressor: {river * 1e6:.1f} µs a row")
    for rule, own in zip(sizes, times):
        print(f"{rule}: {own * 1e6:.3f} µs a row, {river / own:.1f} times as fast")


def one_row():
    X, y = stream(500)
    frame = pd.DataFrame(X).add_prefix("expert_")

    def live(model, rows):
        for i, row in enumerate(rows):
            if i:
                model.predict(row)
            model.partial_fit(row, y[i : i + 1])

    for kind, table in ("array", X), ("DataFrame", frame.iloc):
        rows = [table[i : i + 1] for i in range(len(y))]
        rules = "mlpoly", "auto"
        models = [SGDRegressor(), *(OnlineAggregator(rule=rule) for rule in rules)]
        sgd, *times = seconds(*(partial(live, m, rows) for m in models)) / len(y)
        print(f"SGDRegressor, {kind}: {sgd * 1e6:.0f} µs")
        for rule, own in zip(rules, times):
            print(f"{rule}, {kind}: {own * 1e6:.0f} µs, {sgd / own:.1f} times as fast")


def requests():
    X, y = stream(500)

    def by_sgd():
        model = SGDRegressor().partial_fit(X[:1], y[:1])
        for i in range(len(y)):
            model.predict(X[i : i + 1])
            model.partial_fit(X[i : i + 1], y[i : i + 1])

    def by_id(model):
        for i, key in zip(range(len(y)), ids):
            model.issue(X[i : i + 1], [key])
            model.observe([key], y[i : i + 1])

    ids = count()
    busy = OnlineAggregator()
    busy.issue(X.repeat(200, axis=0), [f"old {k}" for k in range(100_000)])
    runs = by_sgd, partial(by_id, OnlineAggregator()), partial(by_id, busy)
    sgd, own, waiting = seconds(*runs) / len(y)
    print(f"issue and observe: {own * 1e6:.0f} µs, {sgd / own:.1f} times SGD's speed")
    print(f"with 100,000 rows waiting: {waiting / own:.2f} times as long")


def scaling():
    for rule in "mlpoly", "ewa", "fixed_share", "convex", "auto":
        fit = OnlineAggregator(rule=rule, history=0).fit_predict
        shapes = (10_000, 24), (100_000, 24), (10_000, 240)
        base, rows, experts = seconds(*(partial(fit, *stream(*s)) for s in shapes))
        print(
            f"{rule}: ×{rows / base:.1f} at 10 times the rows, "
            f"×{experts / base:.1f} at 10 times the experts"
        )
    X, y = stream(1_000_000)
    models = [
        OnlineAggregator(history=0).fit(X[:n], y[:n], time=np.arange(n))
        for n in (10_000, len(y))
    ]
    sizes = {m.n_rounds_: len(pickle.dumps(m)) for m in models}
    updates = [partial(m.partial_fit, X[:1], y[:1]) for m in models]
    for (n, size), took in zip(sizes.items(), seconds(*updates, repeats=300)):
        print(f"history=0, {n:,} rows: {size:,} bytes, {took * 1e6:.0f} µs an update")
    models = [
        QuantileAggregator(quantiles=np.linspace(0.01, 0.99, n)) for n in (10, 99)
    ]
    few, many = seconds(*(partial(m.fit_predict, *stream(2000, 5)) for m in models))
    print(f"quantiles: ×{many / few:.1f} at 99 levels against 10")
    X, y = stream(15_360)
    (shifts,) = seconds(partial(oracles.best_shifts, X, y, max_shifts=200))
    print(f"best_shifts, 200 shifts on 15,360 × 24: {shifts:.2f} s")
    convex = partial(oracles.best_convex, loss="absolute_error")
    for n in 2000, 10_000:
        few, many = seconds(*(partial(convex, *stream(k * n, 10)) for k in (1, 10)))
        print(f"best_convex, absolute loss: ×{many / few:.1f} at 10 times {n:,} rows")


def panel(n_series=5000, n_rounds=365):
    X, y = stream(n_series * n_rounds, 10)
    time = np.repeat(np.arange(n_rounds), n_series)
    ids = np.tile([f"series_{k}" for k in range(n_series)], n_rounds)
    frame = pd.DataFrame(X).add_prefix("expert_").assign(unique_id=ids)
    for rule, pooling in product(["auto", "mlpoly"], ["auto", None]):
        serial, parallel = (OnlineAggregator(rule=rule, n_jobs=n) for n in (1, 2))
        models = [
            GroupedAggregator(each, by="unique_id", pooling=pooling)
            for each in (serial, parallel)
        ]
        fits = [partial(model.fit, frame, y, time=time) for model in models]
        single, bulk, both = seconds(
            partial(serial.fit_predict, X, y), *fits, repeats=2
        )
        days = count(n_rounds)

        def one_day(model=models[0], days=days):
            model.partial_fit(frame[:n_series], y[:n_series], time=next(days))

        (day,) = seconds(one_day)
        print(
            f"{rule}, pooling={pooling}: {bulk / single:.1f} times one long series; "
            f"a day takes {day / bulk * n_rounds:.1f} times its share "
            f"({day * 1e3:.0f} ms); n_jobs=2 is {bulk / both:.2f} times as fast"
        )


_START = """
from time import perf_counter as now
times = [now()]
import pandas, sklearn
times.append(now())
import skagg
times.append(now())
skagg.OnlineAggregator().fit_predict([[1, 2], [2, 3]], [1, 2])
print(*times, now())
"""


def start():
    def steps(cache):
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # pip would compile them
        command = [sys.executable, "-c", _START]
        run = subprocess.run(command, env=environment, check=True, capture_output=True)
        return np.diff(np.array(run.stdout.split(), float))

    cold, warm = [], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(steps(cache))
            warm.append(steps(cache))
    floor, importing, later = np.median(warm, axis=0)
    print(f"importing scikit-learn and pandas: {floor:.2f} s")
    parts = {"importing skagg": importing, "a later process's first fit": later}
    parts["the first fit on a machine"] = np.median(cold, axis=0)[-1]
    for name, took in parts.items():
        print(f"{name}: {took:.2f} s, {took / floor:.2f} times that")


def memory():
    X, y = stream(10_000_000)
    tracemalloc.start()
    forecast = OnlineAggregator(rule="mlpoly").fit_predict(X, y)
    extra = tracemalloc.get_traced_memory()[1] - forecast.nbytes
    tracemalloc.stop()
    share = extra / (X.nbytes + y.nbytes + forecast.nbytes)
    print(f"10,000,000 × 24: {share:.1%} more memory than the input and output")


if __name__ == "__main__":
    parts = {
        f.__name__: f
        for f in (throughput, one_row, requests, scaling, panel, start, memory)
    }
    for name in sys.argv[1:] or parts:
        print(f"# {name}")
        parts[name]()
