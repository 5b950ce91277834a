"""Exponential weights over convex mixes."""

import zlib

import numpy as np

from .._engine.kernel import LaneKernel, constant, memory, state
from .._engine.lanes import exp, maximum, where
from .._engine.limits import check_memory
from .._engine.loss import difference, loss, slope
from .._engine.node import Node, Setup
from .._input.params import check_count, check_positive
from .._input.types import Tuned
from .._public import public
from ._shared.base import Rule
from ._shared.convex import gradient_value, mix, mix_prior
from ._shared.grid import grid


class SimplexKernel(LaneKernel):
    gradient = constant()
    samples = constant("sample", "expert")
    w = state("expert", lanes=True, start=np.nan)
    regret = memory("sample", lanes=True)  # against each sampled mix

    def issue(self) -> None:
        if not self.learnt:
            return mix_prior(self)
        for j in range(len(self.f)):
            # A newcomer's entry is NaN until the next step, and gets its prior share.
            fair = self.prior[j] / (1 - self.prior[j])
            self.weights[j] = where(self.w[j] >= 0, self.w[j], fair)
        mix(self)

    def observe(self, y: float, weight: float) -> None:
        own = loss(self.loss, y, self.forecast)
        gradient = slope(self.loss, y, self.forecast)
        for k in range(len(self.samples)):
            mass = value = 0.0
            for j in range(len(self.f)):
                mass += self.samples[k, j] * self.awake[j]
                value += self.samples[k, j] * self.awake[j] * self.f[j]
            if not mass:
                continue
            if self.gradient:
                regret = gradient * difference(self.forecast, value / mass)
            else:
                regret = difference(own, loss(self.loss, y, value / mass))
            self.regret[k] += weight * mass * regret

    def step(self) -> None:
        top, total = -np.inf, 0.0
        for k in range(len(self.samples)):
            top = maximum(self.regret[k], top)
        for j in range(len(self.f)):
            self.w[j] = 0.0
        for k in range(len(self.samples)):
            density = exp(self.rate * (self.regret[k] - top))
            total += density
            for j in range(len(self.f)):
                self.w[j] += density * self.samples[k, j]
        for j in range(len(self.f)):
            self.w[j] /= total


@public("skagg.rules")
class SimplexMixture(Rule):
    """Exponential weights over a random sample of all convex mixes.

    ::

        w = ∫ q exp(−η L(q)) dq / ∫ exp(−η L(q)) dq

    L(q) is the loss that the mix q would have had.

    Sampling covers the simplex well for a handful of experts, and poorly for dozens.

    Parameters
    ----------
    eta : float or "auto", default="auto"
        Learning rate; "auto" tunes it online.
    n_samples : int, default=1000
        Number of mixes: uniform on the simplex, then tilted by the prior.
    random_state : int, default=0
        Seed of the sample.
    gradient : bool, default=False
        Linearise the loss. Off by default, as the mixes already cover the simplex.

    See Also
    --------
    EWA : Competes with the same mixes, at far less cost.

    References
    ----------
    G. Stoltz, "Robust sequential learning with applications to the forecasting of
    air quality and of electricity consumption", a talk.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=SimplexMixture(eta=0.1))
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([0.7, 0.3])
    """

    _names = {"simplex": {}}

    def __init__(
        self,
        eta: Tuned = "auto",
        n_samples: int = 1000,
        random_state: int = 0,
        *,
        gradient: bool = False,
    ) -> None:
        self.eta = eta
        self.n_samples = n_samples
        self.random_state = random_state
        self.gradient = gradient

    def _node(self, setup: Setup) -> Node:
        check_positive("eta", self.eta, "auto")
        check_count("n_samples", self.n_samples, 1)
        check_count("random_state", self.random_state, 0)
        size = 8 * self.n_samples * len(setup.ids)
        check_memory(size, f"n_samples={self.n_samples}", "Use fewer samples.")
        # One stream per expert keeps its draws when others join or retire, and
        # RandomState's streams never change, so that saved models resume.
        seeds = [[self.random_state, zlib.crc32(str(i).encode())] for i in setup.ids]
        draws = [
            np.random.RandomState(s).exponential(size=self.n_samples) for s in seeds
        ]
        samples = np.column_stack(draws) * setup.prior
        samples /= samples.sum(axis=1, keepdims=True)
        values = {**gradient_value(self), "samples": samples}
        block = Node(SimplexKernel, setup, values, {"sample": self.n_samples})
        return grid(block, "eta", self.eta)
