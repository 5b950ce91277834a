"""Quantiles of recent scaled errors at each horizon, from a histogram."""

import numpy as np
from scipy.stats import t as student

from ..._engine.kernel import Kernel, constant, memory, scratch, state
from ..._engine.lanes import maximum, minimum
from ..._engine.node import Node, Setup
from .._shared.base import Rule
from .by_horizon import N_GROUPS, group_of

# Bins are even in asinh(error / FINE): narrow near 0, and reaching about ±55.
N_BINS, FINE, REACH = 160, 0.25, 6.1


def _edges() -> np.ndarray:
    return FINE * np.sinh(np.linspace(-REACH, REACH, N_BINS + 1))


class ConformalKernel(Kernel):
    """The outcome is an error of a mean size near 1. `report` gets its quantiles."""

    refresh = False
    quantiles = constant("level")
    edges = constant(N_BINS + 1)
    assumed = constant(N_BINS)  # the counts that stand in for errors not yet seen
    discount = constant()
    neighbours = constant()  # a row counts this much less for each group of distance
    enough = constant()  # with so many rows of its own, a group borrows half as much

    values = state(N_GROUPS, "level")
    counts = memory(N_GROUPS, N_BINS)
    fresh = memory(N_GROUPS)  # it has had a row since the last step
    merged = scratch(N_BINS)

    def issue(self) -> None:
        for k in range(len(self.quantiles)):
            self.report[k] = self.values[group_of(self), k]

    def observe(self, y: float, weight: float) -> None:
        group, place = group_of(self), (np.arcsinh(y / FINE) / REACH + 1) * N_BINS / 2
        for b in range(0 if self.fresh[group] else N_BINS):
            self.counts[group, b] *= self.discount
        self.fresh[group] = 1.0
        self.counts[group, int(minimum(maximum(place, 0.0), N_BINS - 1.0))] += weight

    def step(self) -> None:
        merged, edges = self.merged, self.edges
        for group in range(N_GROUPS):
            self.fresh[group] = total = own = 0.0
            for b in range(N_BINS):
                merged[b] = self.assumed[b] + self.counts[group, b]
                own += self.counts[group, b]
            for other in range(max(group - 3, 0), min(group + 4, N_GROUPS)):
                near = self.neighbours ** float(abs(other - group))
                near *= self.enough / (self.enough + own)
                for b in range(0 if other == group else N_BINS):
                    merged[b] += near * self.counts[other, b]
            for b in range(N_BINS):
                total += merged[b]
            b, below = 0, 0.0
            for k in range(len(self.quantiles)):
                wanted = self.quantiles[k] * total
                while b < N_BINS - 1 and below + merged[b] < wanted:
                    below, b = below + merged[b], b + 1
                part = (wanted - below) / merged[b]
                self.values[group, k] = edges[b] + part * (edges[b + 1] - edges[b])


class Conformal(Rule):
    """Errors start out as Student's t, which counts as `n_prior` rows."""

    def __init__(
        self,
        quantiles: tuple[float, ...],
        discount: float = 0.95,
        neighbours: float = 0.3,
        n_prior: float = 5.0,
        enough: float = 100.0,
    ) -> None:
        self.quantiles = quantiles
        self.discount = discount
        self.neighbours = neighbours
        self.n_prior = n_prior
        self.enough = enough

    def _node(self, setup: Setup) -> Node:
        values = self.get_params(deep=False) | {"edges": _edges()}
        values["assumed"] = values.pop("n_prior") * np.diff(student.cdf(_edges(), 4))
        values["values"] = student.ppf(self.quantiles, 4)
        sizes = dict.fromkeys(["level", "report"], len(self.quantiles))
        return Node(ConformalKernel, setup, values, sizes, n_given=1, many_outputs=True)
