"""The specialist rule."""

from types import SimpleNamespace

import numpy as np

from .._engine.kernel import Change, memory, state
from .._engine.lanes import exp, log, maximum
from .._engine.node import Node, Setup
from .._input.params import check_positive
from .._input.types import Tuned
from .._public import public
from ._shared.base import Rule
from ._shared.convex import (
    RegretLanes,
    add_regret,
    exponentiate,
    fair_exponent,
    gradient_value,
    mix,
)
from ._shared.grid import grid


class SpecialistKernel(RegretLanes):
    gain = state("expert", lanes=True)  # ln(w / π)
    took_part = memory("expert")

    def issue(self) -> None:
        for j in range(len(self.f)):
            self.weights[j] = self.gain[j]
        exponentiate(self)
        mix(self)

    def observe(self, y: float, weight: float) -> None:
        add_regret(self, y, weight)
        for j in range(len(self.f)):
            self.took_part[j] += self.awake[j] * self.prior[j]

    def step(self) -> None:
        gain, r, eta = self.gain, self.instant, self.rate
        old_top = new_top = -np.inf
        for j in range(len(gain)):
            if self.took_part[j]:
                old_top = maximum(gain[j], old_top)
                new_top = maximum(gain[j] + eta * r[j], new_top)
        old = new = 0.0
        for j in range(len(gain)):
            if self.took_part[j]:
                old += self.prior[j] * exp(gain[j] - old_top)
                gain[j] = gain[j] + eta * r[j] - new_top
                new += self.prior[j] * exp(-abs(gain[j]))
        shift = old_top + log(old / new)
        for j in range(len(gain)):
            if self.took_part[j]:
                gain[j] += shift
            r[j] = self.took_part[j] = 0.0

    @staticmethod
    def adopt(old: SimpleNamespace, new: SimpleNamespace, change: Change) -> None:
        one = np.ones_like(old.rate)
        new.gain[:, :, change.joined] = fair_exponent(old.gain, one, change)


@public("skagg.rules")
class Specialist(Rule):
    """Exponential weights for experts that sleep, after Freund et al. (1997).

    ::

        w_j ← w_j exp(η r_j) · Σ w_k / Σ w_k exp(η r_k)

    r is a step's regret against an expert. The sums are over the awake, so sleepers
    keep their weight.

    Parameters
    ----------
    eta : float or "auto", default="auto"
        Learning rate; "auto" tunes it online.
    gradient : bool, default=True
        Compete with the best convex mix instead of the best expert.

    See Also
    --------
    FixedShare : Shares a sleeper's weight out instead.

    References
    ----------
    M. Devaine, P. Gaillard, Y. Goude and G. Stoltz, "Forecasting electricity
    consumption by aggregating specialized experts", Machine Learning 90, 2013.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=Specialist(eta=0.1))
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([0.9, 0.1])
    """

    _names = {"specialist": {}}

    def __init__(self, eta: Tuned = "auto", *, gradient: bool = True) -> None:
        self.eta = eta
        self.gradient = gradient

    def _node(self, setup: Setup) -> Node:
        check_positive("eta", self.eta, "auto")
        return grid(
            Node(SpecialistKernel, setup, gradient_value(self)), "eta", self.eta
        )
