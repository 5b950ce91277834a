"""ML-EWA."""

import numpy as np

from .._public import public
from ._shared.convex import exponentiate
from ._shared.forgetting import accumulate
from ._shared.multirate import Multirate, MultirateKernel, R, V, mix_with_untested


class MLEWAKernel(MultirateKernel):
    def issue(self) -> None:
        log_n = np.log(len(self.f))
        for j in range(len(self.f)):
            regret, squares = self.sums[R, j], self.sums[V, j]
            self.weights[j] = np.sqrt(log_n / squares) * regret if squares else -np.inf
        exponentiate(self)
        mix_with_untested(self)

    def step(self) -> None:
        for j in range(len(self.f)):
            r, self.instant[j] = self.instant[j], 0.0
            self.terms[R, j], self.terms[V, j] = r, r * r
        accumulate(self, self.terms)


@public("skagg.rules")
class MLEWA(Multirate):
    """Exponential weights with one self-tuned rate per expert.

    ::

        w_j ∝ π_j exp(η_j R_j),  η_j = √(ln N / V_j)

    R is the summed regret against an expert, V the sum of its squares, and π the prior.

    Parameters
    ----------
    discount : float or "inverse_square", optional
        Multiply past sums by this each round, or weigh age s by 1 + 100/s².
    gradient : bool, default=True
        Compete with the best convex mix instead of the best expert.

    See Also
    --------
    BOA, MLPoly, MLProd : Other rules with one rate per expert.

    References
    ----------
    P. Gaillard and Y. Goude, the R package opera, version 1.2.1.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=MLEWA())
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([0.92, 0.08])
    """

    _names = {"mlewa": {}}
    _kernel = MLEWAKernel
