"""A series' scale, by which a combiner makes all series alike."""

from typing import Any, NamedTuple

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, state
from ..._engine.lanes import maximum, minimum
from ..._engine.loss import difference
from ..._engine.node import Node, Setup
from ..._input.types import Floats
from .._shared.base import Rule
from .._shared.convex import mix
from .._shared.middle import extremes, weigh_middle


class Measured(NamedTuple):
    """What was known of the series when a row was issued."""

    centre: Floats  # the row's median
    error: Floats  # the recent size of the centre's errors; NaN if none is known
    spread: Floats  # the experts' mean distance from the centre
    floor: Floats  # of the outcomes and the row's forecasts
    ceiling: Floats


#: The kernel's report goes on with each expert's confidence, as a guard has left it.
N_MEASURED = len(Measured._fields)
CENTRE, ERROR, SPREAD, FLOOR, CEILING = range(N_MEASURED)
#: This share of the usual error is expected even where the experts all say 0.
_LEAST_GROWTH = 0.05


@compiled
def _level(s: "ScaleKernel") -> float:
    total = mass = 0.0
    for j in range(len(s.f)):
        total, mass = total + s.awake[j] * abs(s.f[j]), mass + s.awake[j]
    return total / mass


@compiled
def _growth(s: "ScaleKernel") -> float:
    """Return by how much errors should have grown or shrunk at this row's level."""
    if not s.follows_level or s.span[0] < 0 or s.level < 1e-300:
        return 1.0
    return _LEAST_GROWTH + (1 - _LEAST_GROWTH) * _level(s) / s.level


class ScaleKernel(Kernel):
    refresh = False
    discount = constant()
    follows_level = constant()
    error = state(start=np.nan)
    level = state()  # of the rows on which those errors were made
    levels = memory(2)  # its sum since the last step, and its discounted sum
    span = state(2)
    next_span = memory(2)
    fresh = memory(2)  # the sum and count of the errors since the last step
    sums = memory(2)

    def issue(self) -> None:
        weigh_middle(self.f, self.awake, self.prior, self.weights)
        mix(self)
        report, mass, spread = self.report, 0.0, 0.0
        for j in range(len(self.f)):
            report[N_MEASURED + j] = self.awake[j]
            mass += self.awake[j]
            spread += self.awake[j] * abs(difference(self.f[j], self.forecast))
        low, high = extremes(self.f, self.awake)
        report[CENTRE], report[ERROR] = self.forecast, self.error * _growth(self)
        report[SPREAD] = spread / mass
        report[FLOOR] = maximum(minimum(self.span[0], low), self.floor)
        report[CEILING] = minimum(maximum(self.span[1], high), self.ceiling)

    def observe(self, y: float, weight: float) -> None:
        self.fresh[0] += abs(difference(y, self.forecast))
        self.fresh[1] += 1
        # With the outcome in it, no error is more than twice its row's level.
        self.levels[0] += _level(self) / 2 + abs(y) / 2
        self.next_span[0] = minimum(self.next_span[0], y)
        self.next_span[1] = maximum(self.next_span[1], y)

    def step(self) -> None:
        self.sums[0] = self.discount * self.sums[0] + self.fresh[0] / self.fresh[1]
        self.sums[1] = self.discount * self.sums[1] + 1
        self.error = self.sums[0] / self.sums[1]
        self.levels[1] = self.discount * self.levels[1] + self.levels[0] / self.fresh[1]
        self.level = self.levels[1] / self.sums[1]
        self.fresh[0] = self.fresh[1] = self.levels[0] = 0.0
        self.span[0], self.span[1] = self.next_span[0], self.next_span[1]


class Scale(Rule):
    """With `follows_level`, errors are in proportion to the row's forecasts,
    unless an outcome has been negative.
    """

    def __init__(self, discount: float = 0.95, follows_level: bool = False) -> None:
        self.discount = discount
        self.follows_level = follows_level

    def _node(self, setup: Setup) -> Node:
        values: dict[str, Any] = dict.fromkeys(["span", "next_span"], [np.inf, -np.inf])
        values |= self.get_params(deep=False)
        sizes = {"report": N_MEASURED + len(setup.ids)}
        # Not convex, so that a guard around it may follow a lasting shift.
        return Node(ScaleKernel, setup, values, sizes, convex=False, many_outputs=True)
