"""ML-Prod.

Dividing the recursion by η makes it a plain sum, which can be discounted:
ln u_j = η_j (ln π_j / η_first + S_j).
"""

import numpy as np

from .._engine.kernel import memory, state
from .._public import public
from ._shared.convex import exponentiate
from ._shared.forgetting import accumulate, amend
from ._shared.multirate import Multirate, MultirateKernel, R, V, mix_with_untested


class MLProdKernel(MultirateKernel):
    eta = state("expert")
    start = state("expert")  # ln π / η_first
    largest = memory("expert")

    def issue(self) -> None:
        for j in range(len(self.f)):
            log_u = self.eta[j] * (self.start[j] + self.sums[R, j])
            tested = self.eta[j] * self.prior[j] > 0
            self.weights[j] = log_u - np.log(self.prior[j]) if tested else -np.inf
        exponentiate(self)
        for j in range(len(self.f)):
            self.weights[j] *= self.eta[j]
        mix_with_untested(self)

    def step(self) -> None:
        for j in range(len(self.f)):
            self.terms[V, j] = self.instant[j] ** 2
        accumulate(self, self.terms)
        log_n = np.log(max(len(self.f), 2))
        for j in range(len(self.f)):
            r, self.instant[j] = self.instant[j], 0.0
            self.largest[j] = max(self.largest[j], abs(r))
            if self.sums[V, j] and self.prior[j]:
                eta = min(0.5 / self.largest[j], np.sqrt(log_n / self.sums[V, j]))
                if not self.eta[j]:
                    self.start[j] = np.log(self.prior[j]) / eta
                self.eta[j] = eta
                amend(self, R, j, np.log1p(eta * r) / eta)


@public("skagg.rules")
class MLProd(Multirate):
    """Multiplicative weights with one rate per expert (Gaillard et al., 2014).

    ::

        w_j ∝ η_j u_j,  ln u_j ← (η_new / η_old) ln u_j + ln(1 + η_new r_j)
        η_j = min(1 / (2 max|r_j|), √(ln N / V_j))

    r is a step's regret against an expert, and V the sum of its squares.

    Parameters
    ----------
    discount : float or "inverse_square", optional
        Multiply past sums by this each round, or weigh age s by 1 + 100/s².
    gradient : bool, default=True
        Compete with the best convex mix instead of the best expert.

    See Also
    --------
    BOA, MLPoly, MLEWA : Other rules with one rate per expert.

    References
    ----------
    P. Gaillard and Y. Goude, the R package opera, version 1.2.1.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=MLProd())
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([0.91, 0.09])
    """

    _names = {"mlprod": {}}
    _kernel = MLProdKernel
