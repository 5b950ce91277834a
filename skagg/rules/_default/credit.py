"""How far each expert may stray from the others, learnt from its record out there.

A far forecast *gains* by as much as it is nearer the outcome than the row's median is,
and is a *hit* if it gains at all. An expert whose far forecasts have lately gained is
believed, as far as twice its farthest hit on that side.
A guard keeps this record for its own series, in that series' units. `Credit` keeps one
for a whole panel, in widths, since one series has few promotions to learn from.
"""

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, state
from ..._engine.lanes import maximum
from ..._engine.node import Node, Setup
from ..._input.types import Bools, Floats
from .._shared.base import Rule

_DISCOUNT = 0.95  # of the balance, for each round
_BITS = 50  # a float holds so many exactly


class CreditFields(Kernel):
    balance = state("expert")  # the discounted sum of its gains
    reach = state(2, "expert")  # how far it is believed: below, and above
    gains = memory("expert")  # since the last step
    next_reach = memory(2, "expert")


@compiled
def _is_within_reach(s: CreditFields, j: int, gap: float) -> bool:
    return abs(gap) <= s.reach[int(gap > 0), j]


@compiled
def has_credit(s: CreditFields, j: int, gap: float) -> bool:
    """Tell whether expert j has earned belief at this signed gap."""
    return s.balance[j] > 0 and _is_within_reach(s, j, gap)


@compiled
def note_far(s: CreditFields, j: int, gap: float, error: float) -> None:
    """Count a far forecast. It and the outcome are measured from the median."""
    gain, side = abs(error) - abs(error - gap), int(gap > 0)
    if gain > 0:
        s.next_reach[side, j] = maximum(s.next_reach[side, j], 2 * abs(gap))
    # A code or a wrong unit is past any belief, so it costs no credit either.
    s.gains[j] += gain if gain > 0 or _is_within_reach(s, j, gap) else 0.0


@compiled
def publish_credit(s: CreditFields) -> None:
    keep = _DISCOUNT if s.new_round else 1.0
    for j in range(len(s.f)):
        s.balance[j], s.gains[j] = keep * s.balance[j] + s.gains[j], 0.0
        s.reach[0, j], s.reach[1, j] = s.next_reach[0, j], s.next_reach[1, j]


class CreditKernel(CreditFields):
    """The row holds gaps from the median, in widths. `report` marks those believed.

    The marks wait with every pending forecast, so they are packed as bits.
    """

    refresh = False
    far = constant()
    probation = constant()
    n_rounds = state("expert")  # on which it has been judged
    lead = state("expert")  # how much it has lately beaten the median by, on all rows
    errors = memory(2, "expert")  # its own and the median's, since the last step

    def issue(self) -> None:
        for k in range(len(self.report)):
            self.report[k] = 0.0
        for j in range(len(self.f)):
            is_known = self.awake[j] > 0 and self.n_rounds[j] >= self.probation
            is_good = self.balance[j] > 0 or self.lead[j] > 0
            if is_known and is_good and _is_within_reach(self, j, self.f[j]):
                self.report[j // _BITS] += 1 << j % _BITS

    def observe(self, y: float, weight: float) -> None:
        for j in range(len(self.f)):
            self.errors[0, j] += self.awake[j] * abs(y - self.f[j])
            self.errors[1, j] += self.awake[j] * abs(y)
            if self.awake[j] and abs(self.f[j]) > self.far:
                note_far(self, j, self.f[j], y)

    def step(self) -> None:
        publish_credit(self)
        for j in range(len(self.f)):
            own, of_median = self.errors[0, j], self.errors[1, j]
            if own + of_median > 0:
                gain = (of_median - own) / (of_median + own)
                self.lead[j] = _DISCOUNT * self.lead[j] + gain
                self.n_rounds[j] += 1
            self.errors[0, j] = self.errors[1, j] = 0.0


def believed_in(report: Floats, n_experts: int) -> Bools:
    """Unpack what `Credit` reported, by row and expert."""
    word, bit = np.divmod(np.arange(n_experts), _BITS)
    return np.nan_to_num(report).astype(np.int64)[:, word] & (1 << bit) > 0


class Credit(Rule):
    """A forecast beyond `far` widths counts towards the record.

    An expert who beats the median on the whole keeps its reach through a few misses.
    An expert's first `probation` rounds do not make it believed yet. A hub's series
    rise together, so a few weeks of being right on all of them may be one lucky guess.
    """

    def __init__(self, far: float = 3.0, probation: int = 6) -> None:
        self.far = far
        self.probation = probation

    def _node(self, setup: Setup) -> Node:
        values, sizes = (
            self.get_params(deep=False),
            {"report": -(-len(setup.ids) // _BITS)},
        )
        node = Node(CreditKernel, setup, values, sizes, many_outputs=True)
        node.observes_alone = True
        return node
