"""Online ridge."""

from .._engine.kernel import scratch
from .._public import public
from ._shared.forgetting import accumulate
from ._shared.least_squares import GramKernel, LeastSquares
from ._shared.linear import solve


class RidgeKernel(GramKernel):
    system = scratch("z", "z", lanes=True)
    solution = scratch("z", lanes=True)

    def step(self) -> None:
        accumulate(self, self.instant)
        # The unknowns are x = (intercept, Σu − 1, u_2, …, u_N), so that
        # u_1 = 1 + x_1 − Σ u_j, and the penalty on u_1 couples them all.
        n, penalty, prior = len(self.f) + 1, self.rate, self.prior
        system, x, others = self.system, self.solution, 1 - self.prior[0]
        for i in range(n + 1):
            system[i, 0] = self.sums[i, 0]
        system[1, 1] = self.sums[1, 1] + penalty
        system[n, 1] = self.sums[n, 1] - penalty * others
        for i in range(2, n):
            system[i, 1] = self.sums[i, 1] - penalty
            for j in range(2, i + 1):
                system[i, j] = self.sums[i, j] + penalty
            system[i, i] += penalty
            system[n, i] = self.sums[n, i] + penalty * (prior[i - 1] + others)
        solve(system, n, x)
        self.intercept = x[0] - x[1] * self.centre
        self.coefficients[0] = 1 + x[1]
        for j in range(1, n - 1):
            self.coefficients[j] = x[1 + j]
            self.coefficients[0] -= x[1 + j]


@public("skagg.rules")
class OnlineRidge(LeastSquares):
    """Ridge regression on all past rounds, shrunk towards the prior.

    ::

        u = argmin λ‖u − π‖² + Σ (y − u·f)²

    Weights are free, so it can correct a bias, even that of a single expert.

    Parameters
    ----------
    penalty : float or "auto", default="auto"
        λ, in the units of the summed squared error; "auto" tunes it online.
    fit_intercept : bool, default=False
        Add an offset, which is not penalised.
    window : int, optional
        Count only this many recent rounds.
    discount : float or "inverse_square", optional
        Multiply past errors by this each round, or weigh age s by 1 + 100/s².

    See Also
    --------
    OnlineLasso : Sets many weights to 0.

    References
    ----------
    G. Stoltz, "Robust sequential learning with applications to the forecasting of
    air quality and of electricity consumption", a talk.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=OnlineRidge(penalty=1.0))
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([0.33, 0.51])
    """

    _names = {"ridge": {}}
    _kernel = RidgeKernel
