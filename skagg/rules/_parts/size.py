"""The size that a forecast's error is expected to have.

It is the mean of two guesses: one from the row, and one from the series' past errors.
Those grow with the horizon, and with the root of the level where outcomes are not
negative. The mean is then multiplied by the row's factor, over the series' usual one.
"""

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, state
from ..._engine.lanes import maximum
from ..._engine.node import Node, Setup
from .._shared.base import Rule

# The row's columns.
FORECAST, GUESS, GROWTH, FACTOR = range(4)
# What is summed. The first two are errors over their growth, and over the level too.
PLAIN, BY_LEVEL, FACTORS, ZEROS, COUNT = range(5)
#: The share of the record that is kept from one date to the next.
_DISCOUNT = 0.9
#: After so many equal outcomes, a series' errors say nothing of its size any more.
_IDLE_AFTER = 20


@compiled
def _level(s: "SizeKernel") -> float:
    return np.sqrt(abs(s.f[FORECAST]) + s.f[GUESS])


@compiled
def _close_date(s: "SizeKernel") -> None:
    """Add the mean of a date's rows to the record."""
    n_rows = s.date[COUNT]
    for k in range(len(s.date) if n_rows else 0):
        s.sums[k], s.date[k] = _DISCOUNT * s.sums[k] + s.date[k] / n_rows, 0.0


class SizeKernel(Kernel):
    """It is given the time of each row.

    It reports the share of outcomes that were 0, and the number of dates behind the
    size. That is -1 while the series stands still.
    """

    refresh = False
    follows_level = constant()

    record = state(5)
    is_signed = state()
    is_idle = state()
    sums = memory(5)
    date = memory(5)
    last = memory(2, start=np.nan)  # the latest time and outcome
    n_repeats = memory()
    n_negative = memory()

    def issue(self) -> None:
        guess, past, n = self.f[GUESS], self.record[PLAIN], self.record[COUNT]
        if self.follows_level and not self.is_signed:
            past = self.record[BY_LEVEL] * _level(self)
        past *= self.f[GROWTH]
        # The guess also counts as one date of the record. Experts who agree give none.
        size = ((past + guess) / (n + 1) + guess) / 2 if guess else past / n
        self.forecast = size * (self.f[FACTOR] * n / self.record[FACTORS] if n else 1.0)
        self.report[0] = self.record[ZEROS] / n
        self.report[1] = -1.0 if self.is_idle else n

    def observe(self, y: float, weight: float) -> None:
        if self.given[0] != self.last[0]:
            _close_date(self)
            self.n_repeats += 1
        self.n_repeats = self.n_repeats if y == self.last[1] else 0.0
        self.last[0], self.last[1] = self.given[0], y
        self.n_negative += y < 0
        error, level = abs(y - self.f[FORECAST]) / self.f[GROWTH], _level(self)
        if self.n_repeats < _IDLE_AFTER and (level or error):
            self.date[FACTORS] += self.f[FACTOR]
            self.date[PLAIN] += error
            # An outcome far above a forecast near 0 tells its own level.
            self.date[BY_LEVEL] += error / maximum(level, np.sqrt(abs(y)) / 2)
            self.date[ZEROS] += y == 0
            self.date[COUNT] += 1

    def step(self) -> None:
        _close_date(self)
        for k in range(len(self.sums)):
            self.record[k] = self.sums[k]
        self.is_signed = self.n_negative > 0
        self.is_idle = self.n_repeats >= _IDLE_AFTER


class Size(Rule):
    def __init__(self, follows_level: bool) -> None:
        self.follows_level = follows_level

    def _node(self, setup: Setup) -> Node:
        node = Node(
            SizeKernel, setup, {"follows_level": self.follows_level}, {"report": 2}
        )
        node.n_given, node.many_outputs, node.observes_alone = 1, True, True
        return node
