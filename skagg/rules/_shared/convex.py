"""What convex rules share: mixing over the awake, and the instant regret.

Each function serves one candidate or eight, according to the kernel it is given.
"""

import numpy as np
from scipy.special import logsumexp
from sklearn.base import BaseEstimator

from ..._engine.jit import compiled
from ..._engine.kernel import Change, Kernel, LaneKernel, constant, memory
from ..._engine.lanes import Number, every, exp, maximum, where
from ..._engine.loss import difference, loss, slope
from ..._input.params import check_flag
from ..._input.types import Floats


@compiled
def mix(s: Kernel) -> None:
    """Normalise `weights` over the awake, or fall back to the prior; then forecast."""
    s.forecast = _mixed(s.weights, s.f, s.awake, s.prior)


@compiled
def _mixed(weights: Floats, f: Floats, awake: Floats, prior: Floats) -> Number:
    # It takes arrays, not the kernel, so that it is not compiled again for each rule.
    total = 0.0
    for j in range(len(f)):
        weights[j] *= awake[j]
        total += weights[j]
    usable = (total > 1e-290) & (total < np.inf)
    if not every(usable):
        total = 0.0
        for j in range(len(f)):
            # The floor lets experts with no prior stand in when all others sleep.
            fallback = awake[j] * maximum(prior[j], 1e-200)
            weights[j] = where(usable, weights[j], fallback)
            total += weights[j]
    scale, forecast = 1 / total, 0.0
    for j in range(len(f)):
        weights[j] *= scale
        forecast += weights[j] * f[j]
    return forecast


@compiled
def mix_prior(s: Kernel) -> None:
    for j in range(len(s.f)):
        s.weights[j] = s.prior[j]
    mix(s)


@compiled
def exponentiate(s: Kernel) -> None:
    """Turn exponents in `weights` into prior * exp(exponent), up to a factor."""
    top = -np.inf
    for j in range(len(s.f)):
        top = maximum(where(s.awake[j] * s.prior[j] > 0, s.weights[j], -np.inf), top)
    for j in range(len(s.f)):
        s.weights[j] = s.prior[j] * exp(-maximum(top - s.weights[j], 0.0))


@compiled
def add_regret(s: "RegretKernel | RegretLanes", y: float, weight: float) -> None:
    """Add the row's regret against each expert to `instant`."""
    forecast = s.forecast
    if s.gradient:
        gradient = weight * slope(s.loss, y, forecast)
        for j in range(len(s.f)):
            s.instant[j] += s.awake[j] * gradient * difference(forecast, s.f[j])
    else:
        own = loss(s.loss, y, forecast)
        for j in range(len(s.f)):
            gap = weight * s.awake[j] * difference(own, loss(s.loss, y, s.f[j]))
            s.instant[j] += where(abs(difference(forecast, s.f[j])) > 0, gap, 0.0)


class RegretKernel(Kernel):
    """Collects the regret since the last step in `instant`, which `step` clears."""

    gradient = constant()
    instant = memory("expert")
    observe = add_regret


class RegretLanes(LaneKernel):
    """`RegretKernel` for eight candidates."""

    gradient = constant()
    instant = memory("expert", lanes=True)
    observe = add_regret


def gradient_value(rule: BaseEstimator) -> dict[str, object]:
    check_flag("gradient", rule.gradient)
    return {"gradient": rule.gradient}


def fair_exponent(sums: np.ndarray, rate: np.ndarray, change: Change) -> np.ndarray:
    """The R at which π exp(rate · R) gives a newcomer its prior share."""
    rate = np.maximum(rate[:, :, None], 1e-300)
    prior = change.old_prior[:, None]
    return logsumexp(rate * sums, axis=2, b=prior, keepdims=True) / rate


def make_room(w: np.ndarray, change: Change) -> None:
    """Rescale convex weights of shape (series, copy, expert, lane) for a newcomer."""
    entry = change.prior[change.joined, None]
    w += 1e-200 * change.prior[:, None]  # in case the one retired held all the weight
    w *= (1 - entry.sum()) / w.sum(axis=2, keepdims=True)
    w[:, :, change.joined] = entry
