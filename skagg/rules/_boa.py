"""BOA."""

import numpy as np

from .._engine.kernel import scratch
from .._public import public
from ._shared.convex import exponentiate
from ._shared.forgetting import accumulate, amend
from ._shared.multirate import Multirate, MultirateKernel, R, V, mix_with_untested


class BOAKernel(MultirateKernel):
    eta = scratch("expert")

    def issue(self) -> None:
        for j in range(len(self.f)):
            squares = self.sums[V, j]
            self.eta[j] = 1 / np.sqrt(2.2 * squares) if squares else 0.0
            self.weights[j] = self.eta[j] * self.sums[R, j] if squares else -np.inf
        exponentiate(self)
        for j in range(len(self.f)):
            self.weights[j] *= self.eta[j]
        mix_with_untested(self)

    def step(self) -> None:
        for j in range(len(self.f)):
            self.terms[V, j] = self.instant[j] ** 2
        accumulate(self, self.terms)
        for j in range(len(self.f)):
            r, self.instant[j] = self.instant[j], 0.0
            if self.sums[V, j]:
                amend(self, R, j, r - r * r / np.sqrt(2.2 * self.sums[V, j]))


@public("skagg.rules")
class BOA(Multirate):
    """Bernstein online aggregation (Wintenberger, 2017).

    ::

        w_j ∝ π_j η_j exp(η_j S_j),  η_j = 1 / √(2.2 V_j),  S_j = Σ (r_j − η_j r_j²)

    r is a step's regret against an expert, V the sum of its squares, and π the prior.

    Parameters
    ----------
    discount : float or "inverse_square", optional
        Multiply past sums by this each round, or weigh age s by 1 + 100/s².
    gradient : bool, default=True
        Compete with the best convex mix instead of the best expert.

    See Also
    --------
    MLPoly, MLProd, MLEWA : Other rules with one rate per expert.

    References
    ----------
    P. Gaillard and Y. Goude, the R package opera, version 1.2.1.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=BOA())
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([0.93, 0.07])
    """

    _names = {"boa": {}}
    _kernel = BOAKernel
