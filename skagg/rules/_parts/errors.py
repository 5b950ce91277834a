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


@compiled
def _shrinkage(s: "ErrorsKernel") -> float:
    """Return the factor by which past errors shrink for this row.

    It is 1, unless the row's forecast is under half the one that made the last error.
    """
    return 2 * s.f[0] / s.level if 0 <= 2 * s.f[0] < s.level else 1.0


class ErrorsKernel(Kernel):
    """The row holds one forecast. It is given the horizon's group, and the time.

    It runs on events only, where no forecast falls between an outcome and its step.
    So `observe` may write the state.
    """

    refresh = False
    rates = constant(3)  # of the recent mean, the usual one, and those by horizon
    follows_level = constant()
    level = state()  # the forecast that made the last error; 0 if levels play no part
    is_signed = memory()  # an outcome has been negative, so levels have no ratio
    errors = state(3)
    by_horizon = state(N_GROUPS)
    outcome = state(start=np.nan)
    time = memory(start=-np.inf)

    def issue(self) -> None:
        for k in range(len(self.errors)):
            self.report[k] = self.errors[k]
        self.report[AT_HORIZON] = self.by_horizon[group_of(self)]
        self.report[LAST_OUTCOME] = difference(self.outcome, self.f[0])  # 0 for NaN
        for k in range(len(self.report)):
            self.report[k] *= _shrinkage(self)

    def observe(self, y: float, weight: float) -> None:
        error, errors, group = difference(y, self.f[0]), self.errors, group_of(self)
        is_fresh, kept = self.given[1] > self.time, _shrinkage(self)
        if is_fresh and kept < 1:
            errors[RECENT], errors[USUAL] = kept * errors[RECENT], kept * errors[USUAL]
            for k in range(N_GROUPS):
                self.by_horizon[k] *= kept
        self.by_horizon[group] += self.rates[2] * (error - self.by_horizon[group])
        if is_fresh:
            self.is_signed = 1.0 if y < 0 else self.is_signed
            self.level = self.follows_level * (1 - self.is_signed) * self.f[0]
            self.time, self.outcome, errors[LAST] = self.given[1], y, error
            errors[RECENT] += self.rates[0] * (error - errors[RECENT])
            errors[USUAL] += self.rates[1] * (error - errors[USUAL])


class Errors(Rule):
    """With `follows_level`, errors made at a peak shrink when the forecasts fall."""

    def __init__(
        self,
        recent: float = 0.3,
        usual: float = 0.05,
        by_horizon: float = 0.2,
        follows_level: bool = False,
    ) -> None:
        self.recent = recent
        self.usual = usual
        self.by_horizon = by_horizon
        self.follows_level = follows_level

    def _node(self, setup: Setup) -> Node:
        values = {
            "rates": [self.recent, self.usual, self.by_horizon],
            "follows_level": self.follows_level,
        }
        sizes = {"report": len(Latest._fields)}
        node = Node(ErrorsKernel, setup, values, sizes, n_given=2, many_outputs=True)
        node.observes_alone = True
        return node
