"""Exponentially weighted average."""

from types import SimpleNamespace
from typing import Literal

import numpy as np

from .._engine.kernel import Change, constant, memory, state
from .._engine.lanes import maximum, where
from .._engine.node import Node, Setup
from .._input.params import check_positive
from .._input.types import Discount, Tuned
from .._public import public
from ._shared.base import Rule
from ._shared.convex import (
    RegretLanes,
    exponentiate,
    fair_exponent,
    gradient_value,
    mix,
)
from ._shared.forgetting import Forgetful, accumulate, forgetting
from ._shared.grid import grid


class EWAKernel(RegretLanes, Forgetful):
    theory = constant()
    sums = state("expert", lanes=True)  # R
    latest = memory("expert", lanes=True)
    past = memory("slot", "expert", lanes=True)
    largest = memory(lanes=True)
    t = memory()

    def issue(self) -> None:
        eta = self.rate
        for j in range(len(self.f)):
            self.weights[j] = eta * self.sums[j]
        exponentiate(self)
        mix(self)

    def step(self) -> None:
        if self.theory:
            self.t += 1
            for j in range(len(self.f)):
                self.largest = maximum(self.largest, abs(self.instant[j]))
            eta = np.sqrt(np.log(len(self.f)) / self.t) / self.largest
            self.rate = where(self.largest > 0, eta, 1.0)
        accumulate(self, self.instant)

    @staticmethod
    def adopt(old: SimpleNamespace, new: SimpleNamespace, change: Change) -> None:
        # The head start counts as the last round's regret, so a window forgets it.
        start = fair_exponent(old.sums, old.rate, change)
        new.sums[:, :, change.joined] = start
        new.latest[:, :, change.joined] = start[:, :1] / new.scheme[2]


@public("skagg.rules")
class EWA(Rule):
    """Exponentially weighted average; with the gradient trick, exponentiated gradient.

    ::

        w_j ∝ π_j exp(η R_j)

    R is the summed regret against an expert, and π the prior.

    Parameters
    ----------
    eta : float, "auto" or "theory", default="auto"
        Learning rate. "auto" tunes it online; "theory" is the worst-case schedule.
    window : int, optional
        Count only this many recent rounds.
    discount : float or "inverse_square", optional
        Multiply past regrets by this each round, or weigh age s by 1 + 100/s².
    gradient : bool, default=True
        Compete with the best convex mix instead of the best expert.

    See Also
    --------
    FixedShare : Follows a best expert who changes.
    FTRL : The same weights, held within bounds.

    References
    ----------
    M. Devaine, P. Gaillard, Y. Goude and G. Stoltz, "Forecasting electricity
    consumption by aggregating specialized experts", Machine Learning 90, 2013.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=EWA(eta=0.1))
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([0.9, 0.1])
    """

    _names = {"ewa": {}}

    def __init__(
        self,
        eta: Tuned | Literal["theory"] = "auto",
        window: int | None = None,
        discount: Discount = None,
        *,
        gradient: bool = True,
    ) -> None:
        self.eta = eta
        self.window = window
        self.discount = discount
        self.gradient = gradient

    def _node(self, setup: Setup) -> Node:
        check_positive("eta", self.eta, "auto", "theory")
        values, sizes = forgetting(self.window, self.discount)
        values |= {**gradient_value(self), "theory": self.eta == "theory"}
        block = Node(EWAKernel, setup, values, sizes)
        return grid(block, "eta", 1.0 if self.eta == "theory" else self.eta)
