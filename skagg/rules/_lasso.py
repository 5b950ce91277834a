"""Online lasso.

It is solved exactly by an active set, warm-started from the last round. Coordinate
descent would need thousands of sweeps on experts this collinear.
"""

import numpy as np

from .._engine.jit import compiled
from .._engine.kernel import scratch
from .._engine.lanes import lane, with_lane
from .._input.types import Floats
from .._public import public
from ._shared.forgetting import accumulate
from ._shared.least_squares import GramKernel, LeastSquares
from ._shared.linear import solve


@compiled
def _centre(s: "LassoKernel") -> None:
    """Write `gram` for (d_1 = 0, d_2, …, d_N, y − f_1, f_1), less any intercept."""
    n, sums = len(s.f), s.sums
    inverse = 1 / sums[0, 0] if sums[0, 0] > 0 else 0.0
    for i in range(1, n + 2):
        for j in range(1, n + 2):
            a, b = i % (n + 1) + 1, j % (n + 1) + 1
            s.gram[i, j] = sums[a, b] - sums[a, 0] * sums[0, b] * inverse


@compiled
def _product(g: Floats, i: int, j: int, p: int) -> float:
    """⟨d_i − d_p, d_j − d_p⟩."""
    return (g[i, j] - g[i, p]) - (g[p, j] - g[p, p])


@compiled
def _with_pivot(g: Floats, i: int, p: int) -> float:
    """⟨d_i − d_p, f_p⟩."""
    return (g[i, -1] - g[p, -1]) + (g[i, p] - g[p, p])


@compiled
def _descend(s: "LassoKernel", m: int, half: float) -> bool:
    """Move towards the best u with the signs of the m active experts.

    The unknowns are Σu − 1 and all but the first active weight. Returns False if a
    weight reached 0 on the way, and left the set.
    """
    g, n, p, x = s.gram, len(s.f), int(s.active[0]), s.solution
    s.system[0, 0] = g[-1, -1] + 2 * g[p, -1] + g[p, p]
    s.system[m, 0] = _with_pivot(g, n, p) - half * s.sign[p]
    for a in range(1, m):
        i = int(s.active[a])
        s.system[a, 0] = _with_pivot(g, i, p)
        s.system[m, a] = _product(g, i, n, p) - half * (s.sign[i] - s.sign[p])
        for b in range(1, a + 1):
            s.system[a, b] = _product(g, i, int(s.active[b]), p)
    solve(s.system, m, x)
    s.excess = x[0]
    x[0] += 1
    for a in range(1, m):
        x[0] -= x[a]
    reach, leaving = 1.0, -1
    for a in range(m):
        i = int(s.active[a])
        if x[a] * s.sign[i] < 0 and s.u[i] / (s.u[i] - x[a]) <= reach:
            reach, leaving = s.u[i] / (s.u[i] - x[a]), i
    for a in range(m):
        i = int(s.active[a])
        s.u[i] += reach * (x[a] - s.u[i])
    if leaving >= 0:
        s.u[leaving] = s.sign[leaving] = 0.0
    return leaving < 0


@compiled
def _admit(s: "LassoKernel", m: int, half: float) -> bool:
    """Activate the expert that most breaks |⟨f_j, residual⟩| ≤ λ/2, if any does."""
    g, n, p = s.gram, len(s.f), int(s.active[0])
    worst, entering, sign = 0.0, -1, 0.0
    for j in range(n):
        if s.sign[j]:
            continue
        if m:
            # The first active expert's correlation is known exactly; add the gap to it.
            value = half * s.sign[p] + _product(g, j, n, p)
            value -= s.excess * _with_pivot(g, j, p)
            for a in range(1, m):
                value -= s.u[int(s.active[a])] * _product(g, j, int(s.active[a]), p)
            noise = 1e-12 * (g[j, j] + g[p, p] + g[n, n])
        else:
            value, noise = g[-1, -1] + g[j, -1] + g[n, -1] + g[j, n], 0.0
        breach = abs(value) - half * (1 + 1e-10) - noise
        if breach > worst * (1 + 1e-10):
            worst, entering, sign = breach, j, 1.0 if value > 0 else -1.0
    if entering >= 0:
        s.sign[entering] = sign
    return entering >= 0


class LassoKernel(GramKernel):
    gram = scratch("z", "z")
    system = scratch("z", "z")
    solution = scratch("z")
    u = scratch("expert")
    sign = scratch("expert")
    active = scratch("expert")
    excess = scratch()  # Σu − 1, without the rounding of that sum

    def step(self) -> None:
        accumulate(self, self.instant)
        _centre(self)
        n, sums = len(self.f), self.sums
        for k in range(int(self.n_lanes)):
            half = lane(self.rate, k) / 2
            for j in range(n):
                self.u[j] = lane(self.coefficients[j], k) if self.learnt else 0.0
                self.sign[j] = np.sign(self.u[j])
            for _ in range(10 * n + 20):
                m = 0
                for j in range(n):
                    if self.sign[j]:
                        self.active[m] = j
                        m += 1
                if (not m or _descend(self, m, half)) and not _admit(self, m, half):
                    break
            excess, residual = -1.0, sums[0, -1]
            for j in range(n):
                self.coefficients[j] = with_lane(self.coefficients[j], k, self.u[j])
                excess += self.u[j]
                residual -= self.u[j] * sums[0, 1 + j] if j else 0.0
            if sums[0, 0] > 0:
                mean = (residual - excess * sums[0, 1]) / sums[0, 0]
                self.intercept = with_lane(
                    self.intercept, k, mean - excess * self.centre
                )


@public("skagg.rules")
class OnlineLasso(LeastSquares):
    """Lasso regression on all past rounds: free weights, many of them exactly 0.

    ::

        u = argmin λ‖u‖₁ + Σ (y − u·f)²

    Parameters
    ----------
    penalty : float or "auto", default="auto"
        λ; scikit-learn's `alpha` is λ / (2 n_rows). "auto" tunes it online.
    fit_intercept : bool, default=False
        Add an offset, which is not penalised.
    window : int, optional
        Count only this many recent rounds.
    discount : float or "inverse_square", optional
        Multiply past errors by this each round, or weigh age s by 1 + 100/s².

    See Also
    --------
    OnlineRidge : Shrinks towards the prior instead.
    Sparse : Few weights from a convex rule.

    References
    ----------
    G. Stoltz, "Robust sequential learning with applications to the forecasting of
    air quality and of electricity consumption", a talk.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=OnlineLasso(penalty=1.0))
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([0.  , 0.75])
    """

    _names = {"lasso": {}}
    _kernel = LassoKernel
