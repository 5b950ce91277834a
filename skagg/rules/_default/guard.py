"""Keep wild forecasts from the result, and wild outcomes from the learning.

A forecast that is far from the row's median is believed if its expert is trusted, has
earned it (`credit.py`), or has been far the best. Any other counts for less the further
out it is, and sleeps if it is wild. `outcomes.py` judges the outcomes, and says what
far and wild mean. Last, a correction may not take the result far past the experts.
"""

from collections.abc import Sequence

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, scratch, state
from ..._engine.lanes import maximum, minimum
from ..._engine.node import Node, Setup
from ..._engine.view import child
from .._shared.base import Rule
from .._shared.middle import extremes
from .._shared.wrap import Outermost, wrap
from .credit import CreditFields, has_credit, note_far, publish_credit
from .outcomes import (
    OutcomeFields,
    believed_mean,
    find_centre,
    is_wild,
    issue_believed,
    judge_outcome,
    publish_outcomes,
    width_of,
)

#: With fewer experts the median is too unsure a guide to doubt anyone by.
_FEWEST_TO_DOUBT = 5
#: An expert leads if its squared error is the least, and at most this share of the
#: mean.
_LEAD = 0.5
_LOSS_DISCOUNT = 0.98
#: Each expert's losses start with so many rows of the mean's, so a lead takes evidence.
_ROWS_OF_DOUBT = 3.0
_RECENT_DISCOUNT = 0.8
#: No limit is nearer than so many spreads, so most forecasts need no further look.
_NEAR = 2.0
_ALL_BUT_0 = 0.01  # of the median


@compiled
def _is_believed(s: "GuardKernel", j: int, centre: float) -> bool:
    if s.is_trusted[j] or has_credit(s, j, s.f[j] - centre):
        return True
    # With no outcome yet, 0 may be the usual one, and a second expert's 0 suggests so.
    for k in range(len(s.f) if np.isnan(s.last) and not s.f[j] else 0):
        if k != j and s.awake[k] and not s.f[k]:
            return True
    # The leader needs no hit, for a forecast of a likely size, until it has missed.
    ratio = s.f[j] / centre
    is_likely = 1 / s.leader_ratio < ratio < s.leader_ratio
    return s.leads[j] > 0 and not s.suspect[j] and s.balance[j] >= 0 and is_likely


@compiled
def _likeness(s: "GuardKernel", level: float) -> float:
    """Return the share of recent errors that still counts at this level of forecasts.

    It is 1 unless the level is over twice, or under half, all those of the last round.
    Where outcomes can be negative, levels have no ratio.
    """
    if s.low < 0 or level < 0 or not s.levels[1] > 0:
        return 1.0
    least = maximum(s.levels[0], 1e-300)
    return minimum(1.0, 2 * minimum((level + 1e-300) / least, s.levels[1] / level)) ** 2


@compiled
def _screen(s: "GuardKernel", inner: Kernel) -> None:
    """Put wild forecasts to sleep, and lower the confidence in doubtful ones."""
    centre, spread, count = find_centre(s)
    if np.isnan(s.last) and count == 2:
        return  # nothing tells which of the two is off
    s.centre, s.width = centre, width_of(s, spread) or spread
    for j in range(len(s.f)):
        gap, own = s.gaps[j], maximum(spread, s.distance[j])
        if gap > _NEAR * own and s.awake[j]:
            width = maximum(s.width, own)
            if _is_believed(s, j, centre):
                s.strays = maximum(s.strays, gap > s.far * width > 0)
            elif is_wild(s, s.f[j], gap, centre, own, s.far):
                s.aside[j] = s.forecast_aside = 1.0
                inner.awake[j] = 0.0
            elif count >= _FEWEST_TO_DOUBT and gap > s.doubtful * width > 0:
                inner.awake[j] *= (s.doubtful * width / gap) ** 2
        if not inner.awake[j]:
            inner.f[j] = centre


@compiled
def _reach(s: "GuardKernel", inner: Kernel) -> float:
    """Return how far past the experts a correction may go on this row."""
    low, high = extremes(inner.f, inner.awake)
    error = np.sqrt(s.recent) * _likeness(s, believed_mean(s, inner))
    return maximum(s.overshoot * error - (high - low) / 2, 0.0) if s.error else np.inf


@compiled
def _find_leader(s: "GuardKernel") -> None:
    losses, total, n_rows, best, least = s.losses, 0.0, 0.0, 0, np.inf
    for j in range(len(s.f)):
        total, n_rows, s.leads[j] = total + losses[0, j], n_rows + losses[1, j], 0.0
    start = _ROWS_OF_DOUBT * total / n_rows
    for j in range(len(s.f)):
        own = (losses[0, j] + start) / (losses[1, j] + _ROWS_OF_DOUBT)
        best, least = (j, own) if own < least else (best, least)
    others = (total - losses[0, best]) / (n_rows - losses[1, best])
    s.leads[best] = least < _LEAD * others


class GuardKernel(OutcomeFields, CreditFields):
    doubtful = constant()
    far = constant()
    leader_ratio = constant()
    overshoot = constant()
    tail = constant()

    leads = state("expert")  # 1 for an expert who has been far the best
    levels = state(2)  # the least and greatest mean forecast of the last round
    recent = state()  # a running mean of its squared errors, at levels like those
    next_levels = memory(2)
    worst = state()  # the largest error of the believed forecasts' mean
    losses = memory(2, "expert")  # discounted sums of squared errors, and their counts
    fresh = memory(3)  # since the last step: squared errors, their likeness, and rows
    next_worst = memory()
    strays = scratch()  # a forecast is believed that would otherwise be wild
    centre = scratch()
    width = scratch()  # 0 if the forecasts are too close together to need screening

    def issue(self) -> None:
        inner, self.width, self.strays = child(self, 0), 0.0, 0.0
        for j in range(len(self.f)):
            inner.f[j], inner.awake[j] = self.f[j], self.awake[j]
        low, high = extremes(self.f, self.awake)
        if high - low > 3 * width_of(self, 0.0):
            _screen(self, inner)
        issue_believed(self, _reach(self, inner))
        self.shifted = maximum(self.shifted, self.strays)

    def observe(self, raw: float, weight: float) -> None:
        inner, width = child(self, 0), self.width
        # With no record yet, only the experts' spread tells what a usual error is.
        least = self.tail * self.worst if self.n_moves else width
        if self.low >= 0 and raw > 2 * self.levels[1] > 0:  # a peak, if it was foreseen
            growth = minimum(raw, believed_mean(self, inner)) / self.levels[1]
            least = maximum(least, self.error * growth / 2)
        y, mean = judge_outcome(self, raw, weight, least)
        if np.isnan(y):
            return
        keep = _LOSS_DISCOUNT if self.new_round and not self.fresh[2] else 1.0
        for j in range(len(self.f)):
            counts = inner.awake[j]
            self.losses[0, j] = (
                keep * self.losses[0, j] + counts * (inner.f[j] - y) ** 2
            )
            self.losses[1, j] = keep * self.losses[1, j] + counts
        for j in range(len(self.f) if width else 0):
            if self.awake[j] and self.gaps[j] > self.far * width:
                note_far(self, j, self.f[j] - self.centre, y - self.centre)
        self.next_worst = maximum(abs(y - mean), self.next_worst)
        is_first, levels = not self.fresh[2], self.next_levels
        levels[0] = mean if is_first else minimum(mean, levels[0])
        levels[1] = mean if is_first else maximum(mean, levels[1])
        self.fresh[0] += (y - mean) ** 2
        self.fresh[1] += _likeness(self, mean)
        self.fresh[2] += 1

    def step(self) -> None:
        publish_outcomes(self)
        publish_credit(self)
        n_rows = self.fresh[2]
        if n_rows:
            keep = (
                _RECENT_DISCOUNT * (self.fresh[1] / n_rows) ** 2 if self.recent else 0.0
            )
            self.recent = keep * self.recent + (1 - keep) * self.fresh[0] / n_rows
            self.levels[0], self.levels[1] = self.next_levels[0], self.next_levels[1]
            self.fresh[0] = self.fresh[1] = self.fresh[2] = 0.0
            self.worst = self.next_worst
            _find_leader(self)


class Guard(Outermost):
    """The limits are in widths, and `patience` in rounds.

    Forecasts. One is far beyond `doubtful` from the row's median, and wild beyond
    `far`, unless it is believed. The leader is believed up to `leader_ratio` times the
    median.

    Outcomes. One is wild beyond `remote` from every forecast, or beyond `record` from
    them and from all earlier outcomes. Where outcomes do not drift, their width is at
    least `tail` times the largest error so far, as a long tail has larger ones to come.

    With little record. Widths are multiplied by 1 + `caution` / the number of outcomes
    known. With none, a value is wild at `out_of_scale` times the median, or near 0.

    The result. A correction may pass the experts by `overshoot` typical errors, less
    half their own range.
    """

    def __init__(
        self,
        rule: Rule,
        trusted: Sequence[str] = (),
        doubtful: float = 3.0,
        far: float = 10.0,
        leader_ratio: float = 5.0,
        record: float = 12.0,
        remote: float = 40.0,
        caution: float = 50.0,
        tail: float = 0.25,
        out_of_scale: float = 8.0,
        overshoot: float = 3.0,
        patience: int = 10,
    ) -> None:
        self.rule = rule
        self.trusted = trusted
        self.doubtful = doubtful
        self.far = far
        self.leader_ratio = leader_ratio
        self.record = record
        self.remote = remote
        self.caution = caution
        self.tail = tail
        self.out_of_scale = out_of_scale
        self.overshoot = overshoot
        self.patience = patience

    def _node(self, setup: Setup) -> Node:
        values = self.get_params(deep=False)
        values["ratios"] = [_ALL_BUT_0, self.out_of_scale - 1]
        values["tail"] = 0.0 if setup.drifts else self.tail
        if (unknown := set(self.trusted) - set(setup.names)) and not setup.changed:
            raise ValueError(
                f"trusted names {sorted(unknown)}, which are not among the experts "
                f"{list(setup.names)}."
            )
        setup = setup.trusting(name in self.trusted for name in setup.names)
        del values["trusted"], values["out_of_scale"]
        return guard_node(GuardKernel, setup, values)


def guard_node(kernel: type[OutcomeFields], setup: Setup, values: dict) -> Node:
    """Return a guard's node. `values` has its constants and its rule."""
    inner = values.pop("rule")._node(setup)
    inner.own = ("f", "awake")
    values |= {
        "convex": inner.convex,
        "is_trusted": np.array(setup.trusted or 0, float),
    }
    node = wrap(kernel, setup, inner, values)
    node.guards = True
    return node
