"""The daily job: any mix of updates, revisions and changes equals a clean replay."""

import pickle
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import assert_refused, stream
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
)
from numpy.testing import assert_array_equal
from sklearn.base import clone

import skagg
from skagg import GroupedAggregator, OnlineAggregator
from skagg.rules import OnlineRidge

REVISABLE = 3
seeds = st.integers(0, 999)


class DailyJob(RuleBasedStateMachine):
    """`rounds` holds the right data by time, and `changes` who came and went."""

    @initialize(
        rule=st.sampled_from(["auto", "fixed_share", "mlpoly", OnlineRidge(window=4)]),
        delay=st.integers(0, 2),
        panel=st.booleans(),
        history=st.sampled_from([7, None]),
    )
    def start(self, rule, delay, panel, history):
        self.clean = OnlineAggregator(rule=rule, delay=delay, history=history)
        self.model = clone(self.clean).set_params(revisable=REVISABLE)
        if panel:
            self.clean, self.model = (
                GroupedAggregator(m, by="id") for m in (self.clean, self.model)
            )
        self.keys, self.names = ["id"] * panel, ["a", "b"]
        self.rounds, self.changes = {}, []
        self.send(0, 0)

    def send(self, time, seed, rerun=False):
        rng, old = np.random.default_rng(seed), self.rounds.get(time)
        n = rng.integers(1, 4) if old is None else len(old)
        data = pd.DataFrame(rng.normal(size=(n, len(self.names))), columns=self.names)
        data["id"] = rng.integers(0, 3, n) if old is None else old.id
        data["y"] = np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n))
        if old is not None:
            data = (
                old.combine_first(data)
                if rerun
                else data.join(old.drop(columns=data, errors="ignore"))
            )
            data["y"] = old.y if rerun else data.y
        self.model.partial_fit(data[self.keys + self.names], data.y, time=time)
        self.rounds[time] = data

    @rule(step=st.integers(1, 3), seed=seeds)
    def update(self, step, seed):
        self.send(max(self.rounds) + step, seed)

    @rule(data=st.data(), seed=seeds, rerun=st.booleans())
    def revise_or_deliver_late(self, data, seed, rerun):
        times = sorted(self.rounds)[-REVISABLE:]
        time = data.draw(st.integers(times[0], times[-1]))
        # A late round cannot bring the forecasts of an expert who has since retired.
        self.send(time, seed, rerun)

    @rule()
    def join(self):
        self.names.append(name := f"new{len(self.changes)}")
        self.changes.append((max(self.rounds), "add_expert", name))
        self.model.add_expert(name)

    @precondition(lambda self: len(self.names) > 2)
    @rule(j=st.integers(0, 2))
    def retire(self, j):
        self.changes.append(
            (max(self.rounds), "remove_expert", name := self.names.pop(j))
        )
        self.model.remove_expert(name)

    @rule(back=st.integers(0, 1))
    def fail(self, back):
        X = pd.DataFrame(1.0, range(2), self.keys + self.names).assign(
            **{self.names[0]: [1, np.inf]}
        )
        times = [max(self.rounds) + 1 - back, max(self.rounds) + 2]
        assert_refused(
            self.model,
            lambda: self.model.partial_fit(X, [1, 1], time=times),
            "infinite",
        )
        if len(self.rounds) > REVISABLE:
            old = sorted(self.rounds)[-REVISABLE] - 1
            assert_refused(
                self.model,
                lambda: self.model.partial_fit(X[:1], [1], time=old),
                f"time {old} ",
            )

    @rule()
    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            skagg.save(self.model, Path(folder, "model"))
            self.model = skagg.load(Path(folder, "model"))

    @invariant()
    def matches_a_clean_replay(self):
        clean, names = clone(self.clean), ["a", "b"]
        for time, data in sorted(self.rounds.items()):
            X = data.reindex(columns=self.keys + names)
            clean.partial_fit(X, data.y, time=time)
            for _, method, name in [c for c in self.changes if c[0] == time]:
                names = getattr(clean, method)(name).expert_names_
        probe = pd.DataFrame(
            np.cos(np.outer(range(1, 4), range(len(names)))), columns=names
        )
        probe = probe.assign(id=range(3))[self.keys + names]
        assert_array_equal(self.model.predict(probe), clean.predict(probe))
        assert self.model.history_.outcome.equals(clean.history_.outcome)


TestDailyJob = pytest.mark.filterwarnings("ignore:No expert is awake")(
    DailyJob.TestCase
)
TestDailyJob = pytest.mark.slow(TestDailyJob)
TestDailyJob.settings = settings(max_examples=12, stateful_step_count=14)


def test_forecasts_of_a_revision_are_those_of_the_clean_replay():
    (X, y), time = stream(30), np.arange(30) // 3
    model = OnlineAggregator(revisable=4, delay=1).fit(
        X[:24], np.where(time < 5, y, np.nan)[:24], time=time[:24]
    )
    at = np.r_[27:30, 15:27]
    expected = OnlineAggregator(delay=1).fit_predict(X, y, time=time)
    assert_array_equal(
        model.partial_fit_predict(X[at], y[at], time=time[at]), expected[at]
    )


def test_a_round_passed_again_is_replaced_whole():
    X, y = stream(6)
    model = (
        OnlineAggregator(revisable=1)
        .fit(X, y, time=[0, 0, 1, 1, 1, 1])
        .partial_fit(X[2:3], y[2:3], time=1)
    )
    assert_array_equal(
        model.predict(X),
        OnlineAggregator().fit(X[:3], y[:3], time=[0, 0, 1]).predict(X),
    )


@pytest.mark.parametrize("size", [0, 1, 70, 300])
def test_history_keeps_the_last_rows_however_they_came(size):
    X, y = stream(400)
    full = OnlineAggregator(rule="boa").fit(X, y)
    model = OnlineAggregator(rule="boa", history=size)
    for at in np.split(np.arange(400), [*range(1, 200), 330]):
        model.partial_fit_predict(X[at], y[at])
    pd.testing.assert_frame_equal(
        model.history_.weights, full.history_.weights.tail(size)
    )
    whole = len(pickle.dumps(clone(model).fit(X, y)))
    assert len(pickle.dumps(model)) == pytest.approx(whole, 0.01)
