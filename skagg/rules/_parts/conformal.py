"""The calibration of intervals: quantiles of past errors, each over its expected size.

The errors are counted in a histogram for each group of horizons. The rows of one date
err together, so between them they count as one.
"""

import numpy as np
from scipy.stats import t as student

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, scratch, state
from ..._engine.lanes import maximum, minimum
from ..._engine.node import Node, Setup
from ..._input.types import Floats
from .._shared.base import Rule

# Bins are even in asinh(error / FINE): narrow near 0, and reaching about ±55.
N_BINS, FINE, REACH = 160, 0.25, 6.1
_EDGES = FINE * np.sinh(np.linspace(-REACH, REACH, N_BINS + 1))
#: The assumed quantiles count for so many dates, and are forgotten as those would be.
_ASSUMED_DATES = 4.0
#: Whatever the discount, about so many rows are remembered, so that the tails show.
_FEWEST_ROWS = 500


def assumed_quantiles(levels: tuple[float, ...]) -> Floats:
    """Return those of Student's t, with a mean absolute value near 1."""
    return student.ppf(levels, 5) * 1.6 / student.ppf(0.9, 5)


@compiled
def _count_date(s: "ConformalKernel", group: int) -> None:
    """Move the rows since the last step into the group's histogram, as one date."""
    n_rows, counts, new = s.n_new[group], s.counts[group], s.new[group]
    keep = maximum(s.discount, 1 - n_rows / _FEWEST_ROWS)
    for b in range(N_BINS):
        counts[b], new[b] = keep * counts[b] + new[b] / n_rows, 0.0
    s.n_new[group] = 0.0
    s.kept[group] *= keep


@compiled
def _borrow(s: "ConformalKernel") -> None:
    """Write to `merged` each group's counts, with a share of its neighbours'."""
    n = len(s.merged)
    for b in range(N_BINS):
        s.merged[0, b], s.later[b] = s.counts[0, b], 0.0
    for group in range(1, n):
        for b in range(N_BINS):
            s.merged[group, b] = (
                s.counts[group, b] + s.nearness[group] * s.merged[group - 1, b]
            )
    for group in range(n - 1, 0, -1):
        for b in range(N_BINS):
            s.later[b] = s.nearness[group] * (s.later[b] + s.counts[group, b])
            s.merged[group - 1, b] += s.later[b]


@compiled
def _find_quantiles(s: "ConformalKernel", group: int) -> None:
    own, counts, shares = s.counts[group], s.merged[group], s.later
    prior, n_own, n_dates = _ASSUMED_DATES * s.kept[group], 0.0, 0.0
    for b in range(N_BINS):
        n_own += own[b]
    for b in range(N_BINS):  # the neighbours' counts fade as the assumed quantiles do
        counts[b] = own[b] + (counts[b] - own[b]) * prior / (prior + n_own)
        n_dates += counts[b]
    # A few dates may all err one way, so the skew must be borne out by many.
    skew = n_dates / (n_dates + s.dates_for_skew)
    for b in range(N_BINS):
        shares[b] = ((1 + skew) * counts[b] + (1 - skew) * counts[N_BINS - 1 - b]) / 2
    b, below, trust = 0, 0.0, n_dates / (n_dates + prior)
    for k in range(len(s.quantiles) if n_dates else 0):
        wanted = s.quantiles[k] * n_dates
        while b < N_BINS - 1 and below + shares[b] < wanted:
            below, b = below + shares[b], b + 1
        found = s.edges[b] + (wanted - below) / shares[b] * (
            s.edges[b + 1] - s.edges[b]
        )
        s.values[group, k] = trust * found + (1 - trust) * s.assumed[k]


class ConformalKernel(Kernel):
    """The outcome is an error of a mean size near 1, and the row's group is given."""

    refresh = False
    quantiles = constant("level")
    assumed = constant("level")  # their values before any error is known
    edges = constant(N_BINS + 1)
    nearness = constant("group")  # the share of counts that passes from the one before
    discount = constant()
    dates_for_skew = constant()

    values = state("group", "level")
    counts = memory("group", N_BINS)
    kept = memory("group", start=1.0)  # the share that is left of the first date
    new = memory("group", N_BINS)
    n_new = memory("group")
    merged = scratch("group", N_BINS)
    later = scratch(N_BINS)

    def issue(self) -> None:
        for k in range(len(self.quantiles)):
            self.report[k] = self.values[int(self.given[0]) % len(self.new), k]

    def observe(self, y: float, weight: float) -> None:
        group = int(self.given[0]) % len(self.new)
        place = (np.arcsinh(y / FINE) / REACH + 1) * N_BINS / 2
        self.new[group, int(minimum(maximum(place, 0.0), N_BINS - 1.0))] += weight
        self.n_new[group] += 1

    def step(self) -> None:
        for group in range(len(self.new)):
            if self.n_new[group]:
                _count_date(self, group)
        _borrow(self)
        for group in range(len(self.new)):
            _find_quantiles(self, group)


class Conformal(Rule):
    """`discount` is for each date. With `dates_for_skew` dates, half the skew shows."""

    def __init__(
        self,
        quantiles: tuple[float, ...],
        nearness: tuple[float, ...],
        discount: float = 0.75,
        dates_for_skew: float = 10.0,
    ) -> None:
        self.quantiles = quantiles
        self.nearness = nearness
        self.discount = discount
        self.dates_for_skew = dates_for_skew

    def _node(self, setup: Setup) -> Node:
        assumed = assumed_quantiles(self.quantiles)
        values = self.get_params(deep=False) | {"edges": _EDGES}
        values |= {"assumed": assumed, "values": assumed}
        sizes = dict.fromkeys(["level", "report"], len(self.quantiles))
        sizes["group"] = len(self.nearness)
        node = Node(ConformalKernel, setup, values, sizes, n_given=1, many_outputs=True)
        node.observes_alone = True
        return node
