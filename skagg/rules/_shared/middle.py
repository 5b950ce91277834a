"""Weighted medians, without sorting."""

import numpy as np

from ..._engine.jit import compiled
from ..._engine.lanes import WIDTH, lane_min, lanes_from, maximum, minimum, where
from ..._input.types import Floats

_FEW = 64  # up to so many values, comparing all pairs is the quicker way


@compiled
def middle(values: Floats, awake: Floats, prior: Floats) -> tuple[float, float]:
    """The lower and upper weighted medians."""
    if len(values) > _FEW:
        return _by_bracket(values, awake, prior)
    total, low, high = 0.0, np.inf, np.inf
    for start in range(0, len(values), WIDTH):
        tried, mass, total = lanes_from(values, start), 0.0, 0.0
        for j in range(len(values)):
            total += awake[j] * prior[j]
            mass += where(values[j] <= tried, awake[j] * prior[j], 0.0)
        low = minimum(where(mass >= (0.5 - 5e-11) * total, tried, np.inf), low)
        high = minimum(where(mass > (0.5 + 5e-11) * total, tried, np.inf), high)
    return (lane_min(low), lane_min(high)) if total else (values[0], values[0])


@compiled
def _by_bracket(values: Floats, awake: Floats, prior: Floats) -> tuple[float, float]:
    low, high, total = np.inf, -np.inf, 0.0
    for j in range(len(values)):
        if awake[j] * prior[j] > 0:
            low, high = minimum(values[j], low), maximum(values[j], high)
            total += awake[j] * prior[j]
    for _ in range(len(values)):  # each pass drops a value
        if not low < high:
            break
        cut = low / 2 + high / 2
        cut = cut if cut < high else low
        mass, below, above = 0.0, -np.inf, np.inf
        for j in range(len(values)):
            counts, under = awake[j] * prior[j] > 0, values[j] <= cut
            mass += awake[j] * prior[j] if under else 0.0
            below = values[j] if counts & under & (values[j] > below) else below
            above = values[j] if counts & (not under) & (values[j] < above) else above
        if abs(2 * mass - total) <= 1e-10 * total:
            return below, above
        low, high = (low, below) if 2 * mass > total else (above, high)
    return (low, high) if total else (values[0], values[0])


@compiled
def weigh_middle(f: Floats, awake: Floats, prior: Floats, weights: Floats) -> None:
    """Half to the experts at each median, by their prior; `mix` then normalises."""
    low, high = middle(f, awake, prior)
    at_low = at_high = 1e-300
    for j in range(len(f)):
        at_low += awake[j] * prior[j] if f[j] == low else 0.0
        at_high += awake[j] * prior[j] if f[j] == high else 0.0
    for j in range(len(f)):
        weights[j] = prior[j] * ((f[j] == low) / at_low + (f[j] == high) / at_high)


@compiled
def extremes(values: Floats, awake: Floats) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for j in range(len(values)):
        low = minimum(where(awake[j] > 0, values[j], np.inf), low)
        high = maximum(where(awake[j] > 0, values[j], -np.inf), high)
    return low, high
