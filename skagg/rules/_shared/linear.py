"""What rules with free weights share: standing in for sleepers, and a solver."""

from typing import Protocol

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Change
from ..._engine.lanes import Number, maximum, minimum, where
from ..._engine.loss import difference, slope
from ..._input.types import Floats


class LinearFields(Protocol):
    """What a kernel must have for the functions here."""

    f: Floats
    awake: Floats
    prior: Floats
    shares: Floats
    filled: Floats
    weights: Floats
    forecast: Number
    offset: Number


@compiled
def fill_sleepers(s: LinearFields) -> float:
    """Return the mean of the awake, and write the row with it standing in for sleepers.

    The mean's weights go to `shares`, and the row to `filled`.
    """
    total = mean = 0.0
    for j in range(len(s.f)):
        s.shares[j] = s.awake[j] * maximum(s.prior[j], 1e-200)
        total += s.shares[j]
    for j in range(len(s.f)):
        s.shares[j] /= total
        mean += s.shares[j] * s.f[j]
    for j in range(len(s.f)):
        s.filled[j] = s.awake[j] * s.f[j] + (1 - s.awake[j]) * mean
    return mean


@compiled
def combine(s: LinearFields, coefficients: Floats) -> None:
    """Forecast, spreading the sleepers' coefficients as the mean spreads its own."""
    idle = forecast = 0.0
    for j in range(len(s.f)):
        idle += (1 - s.awake[j]) * coefficients[j]
    for j in range(len(s.f)):
        s.weights[j] = s.awake[j] * coefficients[j] + idle * s.shares[j]
        forecast += s.weights[j] * s.f[j]
    s.forecast = forecast + s.offset


@compiled
def solve(system: Floats, n: int, x: Floats) -> None:
    """Solve Ax = b by LDLᵀ. `system` holds A's lower triangle, then b as row n.

    A pivot that only rounding keeps from 0 is raised, so a singular A is safe. An
    infinite diagonal entry leaves its unknown at 0.
    """
    for j in range(n):
        pivot = system[j, j]
        floor = 1e-14 * pivot
        for k in range(j):
            x[k] = system[j, k] * system[k, k]
            pivot -= x[k] * system[j, k]
        pivot = maximum(pivot, floor)
        usable = (pivot > 0) & (pivot < np.inf)
        system[j, j], inverse = where(usable, pivot, 0.0), where(usable, 1 / pivot, 0.0)
        # Four rows at a time keep four sums in flight; the last may repeat.
        for i in range(j + 1, n + 1, 4):
            i1, i2, i3 = minimum(i + 1, n), minimum(i + 2, n), minimum(i + 3, n)
            a, b, c, d = system[i, j], system[i1, j], system[i2, j], system[i3, j]
            for k in range(j):
                a, b = a - system[i, k] * x[k], b - system[i1, k] * x[k]
                c, d = c - system[i2, k] * x[k], d - system[i3, k] * x[k]
            system[i, j], system[i1, j] = a * inverse, b * inverse
            system[i2, j], system[i3, j] = c * inverse, d * inverse
    for k in range(n):
        x[k] = system[n, k]
    for i in range(n - 1, 0, -1):
        value = x[i]
        for k in range(i):
            x[k] -= system[i, k] * value


@compiled
def towards_minimum(
    spec: Floats,
    sizes: Floats,
    keep: Number,
    weight: float,
    y: float,
    base: float,
    shift: Number,
) -> Number:
    """The target by which least squares for `shift` minimises another loss.

    It is a step down the loss's slope, of the errors' size. `sizes` holds the sums of
    both, which `keep` discounts.
    """
    gradient = slope(spec, y, base + shift)
    sizes[0] = keep * sizes[0] + weight * abs(difference(y, base) - shift)
    sizes[1] = keep * sizes[1] + weight * abs(gradient)
    return shift - where(sizes[1] > 0, sizes[0] / sizes[1], 0.0) * gradient


def carry_coefficients(old: np.ndarray, new: np.ndarray, change: Change) -> None:
    """Give a newcomer its prior share, or spread a retired one's; keep the sum."""
    new[:, :, change.joined] = change.prior[change.joined, None]
    stayers = np.where(change.joined, 0, change.prior)
    missing = old.sum(axis=2, keepdims=True) - new.sum(axis=2, keepdims=True)
    new += missing * (stayers / stayers.sum())[:, None]
