"""KAO, after Adjakossa et al."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._engine.jit import compiled
from .._engine.kernel import Change, LaneKernel, constant, memory, state
from .._engine.lanes import Number, maximum, minimum, sqrt, where
from .._engine.loss import difference
from .._engine.node import Node, Setup
from .._input.params import check, check_choice, check_positive
from .._input.types import Tuned
from .._public import public
from ._shared.base import Rule
from ._shared.convex import exponentiate, fair_exponent, mix, mix_prior
from ._shared.filters import KalmanKernel, filtered
from ._shared.grid import grid

SELECTION, AGGREGATION, MULTIPLE, ADAPTIVE = range(4)


@compiled
def _u(s: KAOKernel, j: int) -> Number:
    gap = difference(s.forecast, s.f[j])
    return s.risk[j] - where(s.variant == SELECTION, 0.0, gap * gap)


class KAOKernel(LaneKernel):
    variant = constant()
    own_rate = constant("expert")  # multiplies `rate`
    sums = state("expert", lanes=True)  # minus the summed (surrogate) pseudo-loss
    eta = state("expert", lanes=True)  # the adaptive rates; 0 for the untested
    instant = memory("expert", lanes=True)
    squares = memory("expert", lanes=True)
    largest = memory("expert", lanes=True)

    def issue(self) -> None:
        if not self.learnt:
            return mix_prior(self)
        n, adaptive = len(self.f), self.variant == ADAPTIVE
        for j in range(n):
            eta = self.eta[j] if adaptive else self.rate * self.own_rate[j]
            self.weights[j] = where(eta > 0, eta * self.sums[j], -np.inf)
        exponentiate(self)
        tested_weight = due = 0.0
        for j in range(n):
            eta = self.eta[j] if adaptive else self.own_rate[j]
            self.weights[j] = where(eta > 0, self.weights[j] * eta, 0.0)
            tested_weight += self.awake[j] * self.weights[j]
            due += where(eta > 0, self.awake[j] * self.prior[j], 0.0)
        for j in range(n if adaptive else 0):
            tested = self.weights[j] / tested_weight * due
            self.weights[j] = where(self.eta[j] > 0, tested, self.prior[j])
        mix(self)

    def observe(self, y: float, weight: float) -> None:
        mass = mean = 0.0
        for j in range(len(self.f)):
            if self.awake[j] and self.risk[j] >= 0:  # not NaN: a risk is known
                u = _u(self, j)
                mass += self.weights[j]
                mean += self.weights[j] * u
        for j in range(len(self.f)):
            if self.awake[j] and self.risk[j] >= 0:
                u = _u(self, j)
                L = where(mass > 0, difference(u, mean / mass), 0.0)
                self.instant[j] += weight * self.awake[j] * L

    def step(self) -> None:
        for j in range(len(self.f)):
            L, self.instant[j] = self.instant[j], 0.0
            eta = self.rate * self.own_rate[j] if self.variant == MULTIPLE else 0.0
            if self.variant == ADAPTIVE and 0 < self.prior[j] < 1:
                self.squares[j] += L * L
                self.largest[j] = maximum(self.largest[j], abs(L))
                eta = minimum(
                    sqrt(-np.log(self.prior[j]) / self.squares[j]),
                    0.5 / self.largest[j],
                )
                eta = self.eta[j] = where(self.squares[j] > 0, eta, 0.0)
            self.sums[j] -= L * (1 + eta * L)

    @staticmethod
    def adopt(old: SimpleNamespace, new: SimpleNamespace, change: Change) -> None:
        if new.variant != ADAPTIVE:
            new.sums[:, :, change.joined] = fair_exponent(old.sums, old.rate, change)


@public("skagg.rules")
class KAO(Rule):
    """Kalman recursions aggregated online: weights from predicted risks.

    ::

        u_j = ρ_j − (f_j − ŷ)²,  L_j = u_j − Σ w_k u_k,  w_j ∝ π_j exp(−η Σ L_j)

    That is "aggregation", with ρ the risks, f the forecasts and π the prior.

    An expert's risk is the square of its `predict(return_std=True)`. Without one, or
    if its errors are far larger than that, a Kalman filter of its errors supplies it.
    The forecasts themselves are mixed as
    they are; ``KalmanCorrected("kao")`` mixes the corrected ones, as the paper does.

    Parameters
    ----------
    variant : {"adaptive", "selection", "aggregation", "multiple"}, default="adaptive"
        "selection" competes with the best expert and "aggregation" with the best
        convex mix. "multiple" has a rate per expert, which "adaptive" sets itself.
    eta : float, array or "auto", default="auto"
        Learning rate, tuned online if "auto". "multiple" also takes one per expert;
        "adaptive" does not use it.

    See Also
    --------
    KalmanCorrected : Corrects the forecasts by the same filters.

    References
    ----------
    E. Adjakossa, Y. Goude and O. Wintenberger, "Kalman recursions aggregated online".

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=KAO())
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([0.91, 0.09])
    """

    _names = {"kao": {}}

    def __init__(
        self,
        variant: Literal[
            "adaptive", "selection", "aggregation", "multiple"
        ] = "adaptive",
        eta: Tuned | ArrayLike = "auto",
    ) -> None:
        self.variant = variant
        self.eta = eta

    def _node(self, setup: Setup) -> Node:
        names = ("selection", "aggregation", "multiple", "adaptive")
        check_choice("variant", self.variant, *names)
        squared = setup.loss._is_squared
        wanted = "'squared_error', like its risks"
        check("KAO's loss", setup.loss._label, squared, wanted)
        rate: Any = self.eta
        own_rate = np.ones(len(setup.ids))
        if self.variant == "multiple" and np.ndim(rate) == 1:
            for value in rate:
                check_positive("eta", value)
            fits = setup.changed or len(rate) == len(setup.ids)
            check("eta", rate, fits, "one rate per expert")
            own_rate = setup.per_expert(np.array(rate, float), np.mean(rate))
            rate = 1.0
        check_positive("eta", rate, "auto")
        values = {"variant": names.index(self.variant), "own_rate": own_rate}
        block = Node(KAOKernel, setup, values, needs_risk=True)
        inner = grid(block, "eta", 1.0 if self.variant == "adaptive" else rate)
        return filtered(KalmanKernel, setup, inner, (1e-4,), with_raw=True)
