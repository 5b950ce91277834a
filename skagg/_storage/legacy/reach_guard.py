"""The guard of format version 2, which believed an expert as far as it had been right.

It never took that belief back, gave the leader none, and let a correction go as far as
any past outcome.
"""

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, scratch, state
from ..._engine.lanes import maximum
from ..._engine.node import Node, Setup
from ..._engine.view import child
from ...rules._default.guard import guard_node
from ...rules._default.outcomes import (
    OutcomeFields,
    find_centre,
    is_wild,
    issue_believed,
    judge_outcome,
    publish_outcomes,
    width_of,
)
from ...rules._shared.base import Rule
from ...rules._shared.middle import extremes
from ...rules._shared.wrap import Outermost


@compiled
def _screen(s: "ReachGuardKernel", inner: Kernel) -> None:
    centre, spread, count = find_centre(s)
    if np.isnan(s.last) and count == 2:
        return
    width = width_of(s, spread) or spread
    for j in range(len(s.f)):
        gap = s.gaps[j] if s.awake[j] else 0.0
        if s.awake[j] and s.is_trusted[j]:
            continue
        own = maximum(spread, s.distance[j])
        usual = maximum(s.doubtful * maximum(width, own), s.reach[j])
        if is_wild(s, s.f[j], gap, centre, own, s.far if gap > s.reach[j] else np.inf):
            s.aside[j] = s.forecast_aside = 1.0
            inner.awake[j] = 0.0
        elif count >= 5 and gap > usual > 0:
            inner.awake[j] *= (usual / gap) ** 2
        if not inner.awake[j]:
            inner.f[j] = centre


class ReachGuardKernel(OutcomeFields):
    doubtful = constant()
    far = constant()
    reach = state("expert")
    next_reach = memory("expert")
    was_asleep = scratch("expert")

    def issue(self) -> None:
        inner = child(self, 0)
        for j in range(len(self.f)):
            inner.f[j], inner.awake[j] = self.f[j], self.awake[j]
        low, high = extremes(self.f, self.awake)
        if high - low > 3 * width_of(self, 0.0):
            _screen(self, inner)
        issue_believed(self, np.inf)

    def observe(self, raw: float, weight: float) -> None:
        inner = child(self, 0)
        for j in range(len(self.f)):
            self.was_asleep[j] = not inner.awake[j]
        judge_outcome(self, raw, weight, 0.0)
        for j in range(len(self.f)):
            if self.was_asleep[j] and inner.awake[j]:
                self.next_reach[j] = maximum(self.next_reach[j], 2 * self.gaps[j])

    def step(self) -> None:
        publish_outcomes(self)
        for j in range(len(self.f)):
            self.reach[j] = self.next_reach[j]


class ReachGuard(Outermost):
    def __init__(
        self,
        rule: Rule,
        doubtful: float,
        far: float,
        record: float,
        remote: float,
        caution: float,
        patience: int,
    ) -> None:
        self.rule = rule
        self.doubtful = doubtful
        self.far = far
        self.record = record
        self.remote = remote
        self.caution = caution
        self.patience = patience

    def _node(self, setup: Setup) -> Node:
        values = self.get_params(deep=False) | {"ratios": [0.0, 0.9]}
        return guard_node(ReachGuardKernel, setup, values)
