"""The default on real tables with broken feeds, bad outcomes and lasting shifts."""

from copy import deepcopy
from functools import partial
from itertools import product

import numpy as np
from tables import rmse, show, with_baselines

from skagg import GroupedAggregator, OnlineAggregator

TABLES = "victoria_load", "epf_de", "pnw_temperature"
FAULTS = {
    "−9999": lambda v: 0 * v - 9999,
    "999999": lambda v: 0 * v + 999999,
    "×10": lambda v: 10 * v,
    "×1000": lambda v: 1000 * v,
    "0": lambda v: 0 * v,
}


class Resumed:
    """A model that has learnt up to a round, and the 45 rounds that follow."""

    def __init__(self, model, X, y, time, start):
        past, rest = time < start, (time >= start) & (time < start + 45)
        self.model = deepcopy(model).fit(X[past], y[past], time=time[past])
        self.X, self.y, self.time = X[rest], y[rest], time[rest]
        self.age = self.time - start

    def error(self, fault, n_rounds, column):
        """Column None is the outcome, scored from the third clean round on."""
        X, y, bad = self.X.copy(), self.y.copy(), self.age < n_rounds
        values = y if column is None else X[:, column]
        values[bad] = fault(values[bad])
        first = n_rounds + 2 if column is None else 0
        on = (self.age >= first) & (self.age < first + 30)
        return rmse(self.issue(X, y)[on], self.y[on])

    def shift_left(self, change):
        y, on = change(self.y), (self.age >= 20) & (self.age < 30)
        ideal = change(self.issue(self.X, self.y))  # had the shift been announced
        excess = rmse(self.issue(self.X, y)[on], y[on]) - rmse(ideal[on], y[on])
        return excess / rmse(self.y[on], y[on])

    def issue(self, X, y):
        return deepcopy(self.model).partial_fit_predict(X, y, time=self.time)


def faults(folder):
    worst, shifts = {}, {}
    for name, base, series, X, y, time in with_baselines(folder):
        if name not in TABLES:
            continue
        each = OnlineAggregator(delay=int(base.delay), history=0)
        setups = {name: (each, X)}
        if series is not None:
            setups[f"{name}, by station"] = (
                GroupedAggregator(each, by=-1),
                np.c_[X, series],
            )
        starts = [73, 219, 380, 546] if time.max() > 100 else [5, 12, 20]
        for label, (model, table) in setups.items():
            runs = [Resumed(model, table, y, time, start) for start in starts]
            for run, n_rounds, column in product(runs, [1, 2, 7], [0, 2, None]):
                missing = run.error(lambda v: np.nan * v, n_rounds, column)
                place = "outcomes" if column is None else "a feed"
                row = worst.setdefault(f"{label}, {place}", {})
                for kind, fault in FAULTS.items():
                    if kind != "0" or y.min() > 0:
                        ratio = run.error(fault, n_rounds, column) / missing
                        row[kind] = max(row.get(kind, 0), ratio)
            changes = {"+ 10 deviations": partial(np.add, 10 * y.std())}
            changes |= {"×2": lambda v: 2 * v, "×10": FAULTS["×10"]}
            shifts[label] = {
                kind: max(run.shift_left(change) for run in runs)
                for kind, change in changes.items()
            }
    show("RMSE with a fault, over that with the same values missing; worst case", worst)
    show("The share of a lasting shift not yet followed after 20 rounds", shifts)
