"""A series' latest errors, as the features of a combiner's correction."""

from typing import NamedTuple

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, state
from ..._engine.loss import difference
from ..._engine.node import Node, Setup
from ..._input.types import Floats
from .._shared.base import Rule
from .by_horizon import N_GROUPS, group_of


class Latest(NamedTuple):
    """An outcome's error is that of its freshest forecast. Each is 0 until known."""

    last: Floats
    recent: Floats  # running means of those errors
    usual: Floats
    at_horizon: Floats  # the same, of the forecasts at the row's own horizon
    last_outcome: Floats  # less the row's forecast


LAST, RECENT, USUAL, AT_HORIZON, LAST_OUTCOME = range(len(Latest._fields))


# After those, `latest` holds the forecast that made the last error, and the outcome.
LEVEL, OUTCOME = AT_HORIZON, LAST_OUTCOME
#: The newest error's share in each of the three running means.
_RECENT_RATE, _USUAL_RATE, _HORIZON_RATE = 0.3, 0.05, 0.2


@compiled
def _shrinkage(forecast: float, level: float) -> float:
    """Return the factor by which past errors shrink for a row with this forecast.

    It is 1, unless the forecast is under half the one that made the last error.
    """
    return 2 * forecast / level if 0 <= 2 * forecast < level else 1.0


class ErrorsKernel(Kernel):
    """The row holds one forecast. It is given the horizon's group, and the time."""

    refresh = False
    follows_level = constant()
    latest = state(5)
    by_horizon = state(N_GROUPS)
    next_latest = memory(5)
    next_by_horizon = memory(N_GROUPS)
    is_signed = memory()  # an outcome has been negative, so levels have no ratio
    time = memory(start=-np.inf)

    def issue(self) -> None:
        for k in range(AT_HORIZON):
            self.report[k] = self.latest[k]
        self.report[AT_HORIZON] = self.by_horizon[group_of(self)]
        outcome = self.latest[OUTCOME] if self.learnt else self.f[0]
        self.report[LAST_OUTCOME] = difference(outcome, self.f[0])
        for k in range(len(self.report)):
            self.report[k] *= _shrinkage(self.f[0], self.latest[LEVEL])

    def observe(self, y: float, weight: float) -> None:
        latest, by_horizon = self.next_latest, self.next_by_horizon
        error, group = difference(y, self.f[0]), group_of(self)
        if not self.given[1] <= self.time:  # the first of this outcome's forecasts
            kept = _shrinkage(self.f[0], latest[LEVEL])
            for k in range(N_GROUPS if kept < 1 else 0):
                by_horizon[k] *= kept
            for k, rate in (RECENT, _RECENT_RATE), (USUAL, _USUAL_RATE):
                latest[k] = rate * error + (1 - rate) * kept * latest[k]
            self.is_signed = 1.0 if y < 0 else self.is_signed
            latest[LEVEL] = self.follows_level * (1 - self.is_signed) * self.f[0]
            self.time, latest[OUTCOME], latest[LAST] = self.given[1], y, error
        by_horizon[group] += _HORIZON_RATE * (error - by_horizon[group])

    def step(self) -> None:
        for k in range(len(self.latest)):
            self.latest[k] = self.next_latest[k]
        for k in range(N_GROUPS):
            self.by_horizon[k] = self.next_by_horizon[k]


class Errors(Rule):
    """With `follows_level`, errors made at a peak shrink when the forecasts fall."""

    def __init__(self, follows_level: bool) -> None:
        self.follows_level = follows_level

    def _node(self, setup: Setup) -> Node:
        values = {"follows_level": self.follows_level}
        sizes = {"report": len(Latest._fields)}
        node = Node(ErrorsKernel, setup, values, sizes, n_given=2, many_outputs=True)
        node.observes_alone = True
        return node
