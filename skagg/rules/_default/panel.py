"""The parts of the screen that all the series of a panel share.

One series has few rows, and fewer rare events, from which to learn whom to believe.
"""

import numpy as np

from ..._engine.kernel import Kernel, constant, memory, state
from ..._engine.lanes import maximum, minimum
from ..._engine.node import Node, Setup
from ..._input.types import Bools, Floats
from .._shared.base import Rule
from .constants import FEWEST_FOR_FLOOR, NEGATIVE_SHARE, PANEL_EVIDENCE, Limits
from .record import (
    RecordFields,
    is_excluded,
    is_within_reach,
    note_errors,
    note_outlier,
    update_record,
)

_BITS = 50  # a float holds so many exactly


class PanelRecordKernel(RecordFields):
    """The row holds distances from its median, in the series' error scale.

    `report` marks the experts who are excluded, and then those whose outliers are
    accepted. The marks wait with every pending forecast, so they are packed as bits.
    """

    refresh = False
    outlier = constant()

    def issue(self) -> None:
        n = len(self.f)
        for k in range(len(self.report)):
            self.report[k] = 0.0
        for j in range(n):
            is_far = abs(self.f[j]) > self.outlier
            at = n + j if is_far and is_within_reach(self, j, self.f[j]) else j
            if self.awake[j] and (at >= n or is_excluded(self, j)):
                self.report[at // _BITS] += 1 << at % _BITS

    def observe(self, y: float, weight: float) -> None:
        for j in range(len(self.f)):
            self.scored[j] = self.awake[j] > 0
            if self.awake[j] and abs(self.f[j]) > self.outlier:
                note_outlier(self, j, self.f[j], y)
        # An expert who fails on a few series must not be excluded from all.
        most = 2 * self.record * maximum(abs(y), 1.0)
        for j in range(len(self.f)):
            self.f[j] = minimum(maximum(self.f[j], y - most), y + most)
        note_errors(self, self.awake, y, 0.0)

    def step(self) -> None:
        update_record(self)


class PanelRecord(Rule):
    def __init__(self, limits: Limits) -> None:
        self.limits = limits

    def _node(self, setup: Setup) -> Node:
        values = {
            "evidence": PANEL_EVIDENCE,
            "is_lenient": self.limits.is_lenient,
            "record": self.limits.record,
            "outlier": self.limits.outlier,
        }
        sizes = {"report": -(-2 * len(setup.ids) // _BITS)}
        node = Node(PanelRecordKernel, setup, values, sizes, many_outputs=True)
        node.observes_alone = True
        return node


def marks_in(report: Floats, n_experts: int) -> tuple[Bools, Bools]:
    """Unpack who is excluded, and whose outliers are accepted, by row and expert."""
    word, bit = np.divmod(np.arange(2 * n_experts), _BITS)
    marks = np.nan_to_num(report).astype(np.int64)[:, word] & (1 << bit) > 0
    return marks[:, :n_experts], marks[:, n_experts:]


class PanelFloorKernel(Kernel):
    """It forecasts 1 once enough outcomes are known, and hardly any was negative.

    It is given each row's horizon and time. An outcome that was forecast from several
    cutoffs comes first with its shortest horizon, and only that row is counted.
    """

    refresh = False
    holds = state()
    counts = memory(2)  # of the outcomes, and of the negative ones
    latest = memory(2, start=-np.inf)  # the horizon and time of those last counted

    def issue(self) -> None:
        self.forecast = self.holds

    def observe(self, y: float, weight: float) -> None:
        horizon, time = self.given[0], self.given[1]
        if not time <= self.latest[1]:
            self.latest[0], self.latest[1] = horizon, time
        if horizon == self.latest[0] and not time < self.latest[1]:
            self.counts[0] += 1
            self.counts[1] += y < 0

    def step(self) -> None:
        n, n_negative = self.counts[0], self.counts[1]
        self.holds = n >= FEWEST_FOR_FLOOR and n_negative < NEGATIVE_SHARE * n


class PanelFloor(Rule):
    def _node(self, setup: Setup) -> Node:
        return Node(PanelFloorKernel, setup, n_given=2, observes_alone=True)
