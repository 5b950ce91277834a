"""ML-Poly."""

from .._engine.kernel import state
from .._engine.lanes import maximum
from .._public import public
from ._shared.forgetting import accumulate
from ._shared.multirate import Multirate, MultirateKernel, R, V, mix_with_untested


class MLPolyKernel(MultirateKernel):
    bound = state()

    def issue(self) -> None:
        bound = self.bound
        for j in range(len(self.f)):
            regret = maximum(self.sums[R, j], 0.0)
            self.weights[j] = self.prior[j] * regret / (bound + self.sums[V, j])
        mix_with_untested(self)

    def step(self) -> None:
        bound, record = self.bound, False
        for j in range(len(self.f)):
            r, self.instant[j] = self.instant[j], 0.0
            self.terms[R, j], self.terms[V, j] = r, r * r
            record |= r * r > bound
        if record:  # rare, and a running maximum would not vectorise
            for j in range(len(self.f)):
                self.bound = maximum(self.terms[V, j], self.bound)
        accumulate(self, self.terms)


@public("skagg.rules")
class MLPoly(Multirate):
    """Polynomial weights with one rate per expert (Gaillard et al., 2014).

    ::

        w_j ∝ π_j max(R_j, 0) / (B + V_j)

    R is the summed regret against an expert, V the sum of its squares, and π the prior.
    B is the largest squared regret so far.

    It has nothing to tune and is the fastest rule that learns.

    Parameters
    ----------
    discount : float or "inverse_square", optional
        Multiply past sums by this each round, or weigh age s by 1 + 100/s².
    gradient : bool, default=True
        Compete with the best convex mix instead of the best expert.

    See Also
    --------
    BOA, MLProd, MLEWA : Other rules with one rate per expert.

    References
    ----------
    P. Gaillard and Y. Goude, the R package opera, version 1.2.1.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=MLPoly())
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([1., 0.])
    """

    _names = {"mlpoly": {}}
    _kernel = MLPolyKernel
