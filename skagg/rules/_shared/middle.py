"""Weighted medians, without sorting."""

import numpy as np

from ..._engine.blocks import blocks
from ..._engine.jit import compiled
from ..._engine.lanes import lane_max, lane_min, lane_sum, maximum, minimum, where
from ..._input.types import Floats

_FEW = 64  # up to so many values, comparing all pairs is the quicker way


@compiled
def middle(values: Floats, awake: Floats, prior: Floats) -> tuple[float, float]:
    """The lower and upper weighted medians."""
    if len(values) > _FEW:
        return _by_bracket(values, awake, prior)
    masses, low, high = 0.0, np.inf, np.inf
    for k in blocks(len(values)):
        masses += awake[k] * prior[k]
    total = lane_sum(masses)
    for k in blocks(len(values)):
        tried, mass = where(awake[k] * prior[k] > 0, values[k], np.inf), 0.0
        for j in range(len(values)):
            mass += where(values[j] <= tried, awake[j] * prior[j], 0.0)
        low = minimum(where(mass >= (0.5 - 5e-11) * total, tried, np.inf), low)
        high = minimum(where(mass > (0.5 + 5e-11) * total, tried, np.inf), high)
    return (lane_min(low), lane_min(high)) if total else (values[0], values[0])


@compiled
def _by_bracket(values: Floats, awake: Floats, prior: Floats) -> tuple[float, float]:
    total, high, _over = _split(values, awake, prior, np.inf)
    low = _split(values, awake, prior, -np.inf)[2]
    for _ in range(len(values)):  # each pass drops a value
        if not low < high:
            break
        cut = low / 2 + high / 2
        mass, under, over = _split(values, awake, prior, cut if cut < high else low)
        if abs(2 * mass - total) <= 1e-10 * total:
            return under, over
        low, high = (low, under) if 2 * mass > total else (over, high)
    return (low, high) if total else (values[0], values[0])


@compiled
def _split(
    values: Floats, awake: Floats, prior: Floats, cut: float
) -> tuple[float, float, float]:
    """Return the weight up to the cut, and the nearest value on each side of it."""
    mass, under, over = 0.0, -np.inf, np.inf
    for j in blocks(len(values)):
        weight, value = awake[j] * prior[j], values[j]
        mass += where(value <= cut, weight, 0.0)
        under = maximum(where((weight > 0) & (value <= cut), value, -np.inf), under)
        over = minimum(where((weight > 0) & (value > cut), value, np.inf), over)
    return lane_sum(mass), lane_max(under), lane_min(over)


@compiled
def weigh_middle(f: Floats, awake: Floats, prior: Floats, weights: Floats) -> None:
    """Half to the experts at each median, by their prior; `mix` then normalises."""
    low, high = middle(f, awake, prior)
    at_low = at_high = 1e-300
    for j in blocks(len(f)):
        at_low += where(f[j] == low, awake[j] * prior[j], 0.0)
        at_high += where(f[j] == high, awake[j] * prior[j], 0.0)
    lower, upper = 1 / lane_sum(at_low), 1 / lane_sum(at_high)
    for j in blocks(len(f)):
        share = where(f[j] == low, lower, 0.0) + where(f[j] == high, upper, 0.0)
        weights[j] = prior[j] * share


@compiled
def extremes(values: Floats, awake: Floats) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for j in blocks(len(values)):
        low = minimum(where(awake[j] > 0, values[j], np.inf), low)
        high = maximum(where(awake[j] > 0, values[j], -np.inf), high)
    return lane_min(low), lane_max(high)
