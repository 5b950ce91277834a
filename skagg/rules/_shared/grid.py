"""Online tuning: follow the leader on a grid of rates that grows by itself.

Candidates are the lanes of the children. The grid's power e has the rate
unit * 2**e (or unit / 2**e for a penalty, so that higher powers always react
faster), and occupies the slots of e modulo the cap. A full grid therefore recycles
its far end, and the cost of a row never grows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pandas as pd

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, is_whole, memory, scratch, state
from ..._engine.lanes import WIDTH, lane, maximum, with_lane
from ..._engine.loss import difference, loss
from ..._engine.node import Node, Tuning
from ..._engine.view import flat, issue, lane_child, n_children, observe, step
from ..._input.types import Floats

#: Scores closer than this, relatively, are tied: rounding must not pick the leader.
TIE = 1e-10


@compiled
def least(score: float, best: float) -> bool:
    return not score > best + TIE * abs(best)


@compiled
def _slot(s: "GridKernel", power: int) -> int:
    return power % int(s.cap) * int(s.n_variants)


@compiled
def _set_rate(s: "GridKernel", power: int) -> None:
    rate = s.unit * np.exp2(s.direction * power)
    for k in range(_slot(s, power), _slot(s, power) + int(s.n_variants)):
        block = lane_child(s, k // WIDTH)
        block.rate = with_lane(block.rate, k % WIDTH, rate)


@compiled
def _copy_lane(source: Floats, i: int, target: Floats, k: int) -> None:
    for at in range(len(source)):
        target[at] = with_lane(target[at], k, lane(source[at], i))


@compiled
def _grow(s: "GridKernel", end: int, outwards: int) -> None:
    """Add three powers beyond an end, each starting as a copy of it."""
    scores = flat(s.scores)
    for distance in range(1, 4):
        power = end + distance * outwards
        for variant in range(int(s.n_variants)):
            i, k = _slot(s, end) + variant, _slot(s, power) + variant
            old, new = lane_child(s, i // WIDTH), lane_child(s, k // WIDTH)
            _copy_lane(old.lane_state, i % WIDTH, new.lane_state, k % WIDTH)
            _copy_lane(old.lane_memory, i % WIDTH, new.lane_memory, k % WIDTH)
            scores[k], flat(s.n_rounds)[k] = scores[i], 0.0
        _set_rate(s, power)
    if outwards > 0:
        s.high = end + 3
        s.low = max(s.low, s.high - s.cap + 1)
    else:
        s.low = end - 3
        s.high = min(s.high, s.low + s.cap - 1)


@compiled
def _elect(s: "GridKernel") -> None:
    """Choose the best candidate; a tie goes to the one nearest the last choice."""
    scores, n = flat(s.scores), int(s.n_variants)
    best, last, distance = np.inf, s.power, np.inf
    for power in range(int(s.low), int(s.high) + 1):
        at = _slot(s, power)
        for variant in range(n):
            best = min(best, scores[at + variant])
    for power in range(int(s.low), int(s.high) + 1):
        at = _slot(s, power)
        for variant in range(n):
            if least(scores[at + variant], best) and abs(power - last) < distance:
                s.power, s.variant, distance = power, variant, abs(power - last)


class GridKernel(Kernel):
    refresh = False
    cap = constant()  # on the number of powers; 1 if the rate is fixed
    n_variants = constant()  # values of a second parameter, at each power
    direction = constant()

    low = state()
    high = state()
    unit = state()  # 0 until the data has shown its scale
    power = state()  # the leader's
    variant = state()
    scores = memory("block", lanes=True)
    n_rounds = memory("block", lanes=True)  # that each candidate has run by itself
    seen = memory()
    pending = memory()  # the size of the regrets since the last step
    sizes = memory(3)  # the first such size, and the sum and count of all
    losses = scratch("block", lanes=True)
    span = scratch(2, kept=True)  # low and high when the row was issued

    def issue(self) -> None:
        for b in range(n_children(self)):
            issue(lane_child(self, b))
        variant = int(self.variant) % int(self.n_variants)
        k = _slot(self, int(self.power)) + variant
        leader, i = lane_child(self, k // WIDTH), k % WIDTH
        weights = flat(leader.weights)
        for j in range(len(self.f)):
            self.weights[j] = weights[j * WIDTH + i]
        self.forecast, self.offset = lane(leader.forecast, i), lane(leader.offset, i)
        self.report[0] = lane(leader.rate, i) if self.unit else np.nan
        self.report[1] = variant
        self.span[0], self.span[1] = self.low, self.high

    def observe(self, y: float, weight: float) -> None:
        moved = self.span[0] != self.low or self.span[1] != self.high
        for b in range(n_children(self)):
            block = lane_child(self, b)
            self.losses[b] = weight * loss(self.loss, y, block.forecast)
            if not moved:
                self.scores[b] += self.losses[b]
            observe(block, y, weight)
        if moved:
            # Powers added during the delay answer for the end they were copied from.
            scores, losses = flat(self.scores), flat(self.losses)
            for power in range(int(self.low), int(self.high) + 1):
                then = _slot(self, int(min(max(power, self.span[0]), self.span[1])))
                for variant in range(int(self.n_variants)):
                    scores[_slot(self, power) + variant] += losses[then + variant]
        self.seen += weight
        if self.cap > 1:
            spread = 0.0
            for j in range(len(self.f)):
                gap = abs(difference(self.forecast, self.f[j]))
                spread += self.awake[j] * self.prior[j] * gap
            own = loss(self.loss, y, self.forecast)
            if self.direction < 0:
                size = spread**2 + difference(self.forecast, y) ** 2
            else:
                nearby = self.forecast + (spread if self.forecast > y else -spread)
                size = abs(loss(self.loss, y, nearby) - own)
            self.pending += weight * size

    def step(self) -> None:
        _elect(self)
        for b in range(n_children(self) if self.new_round else 0):
            self.n_rounds[b] += 1.0
        if self.pending > 0:
            self.sizes[1] += self.pending
            self.sizes[2] += 1
            if not self.unit:
                self.sizes[0] = self.pending
                self.unit = 1 / self.pending if self.direction > 0 else self.pending
                for power in range(int(self.low), int(self.high) + 1):
                    _set_rate(self, power)
            self.pending = 0.0
            # Keep a power that is cautious for the regrets seen: if the first ones
            # were tiny, all candidates would otherwise saturate, tie and stay.
            typical = self.sizes[1] / self.sizes[2] / self.sizes[0]
            scores, power = flat(self.scores), int(self.power)
            inner = power + (1 if power == self.low else -1)
            own = scores[_slot(self, power) + int(self.variant)]
            ahead = not least(scores[_slot(self, inner) + int(self.variant)], own)
            lowest = maximum(self.low, power + 4 - self.cap)
            outwards = 0
            if np.exp2(self.low) * typical > 1.1 or (ahead and power == self.low):
                outwards = -1 if self.low > -200 else 0
            elif ahead and power == self.high and np.exp2(lowest) * typical < 1.1:
                outwards = 1 if self.high < 200 else 0
            if outwards:
                _grow(self, int(self.high if outwards > 0 else self.low), outwards)
                self.power = min(self.power, self.high)
        for b in range(n_children(self)):
            step(lane_child(self, b))

    @staticmethod
    def is_sound(fields: SimpleNamespace) -> bool:
        return (
            is_whole(fields.low, -300, 300)
            and is_whole(fields.high, fields.low, fields.low + fields.cap - 1)
            and is_whole(fields.power, -300, 300)
            and is_whole(fields.variant, 0, fields.n_variants - 1)
        )


@dataclass(frozen=True)
class _Tuning(Tuning):
    name: str | None
    second: str | None
    variants: np.ndarray

    def chosen(self, report: np.ndarray) -> dict[str, np.ndarray]:
        known = ~np.isnan(report[:, 1])
        variant = self.variants[np.where(known, report[:, 1], 0).astype(int)]
        # Before the data has shown a scale, all rates forecast alike.
        columns = {self.name: pd.Series(report[:, 0]).bfill(), self.second: variant}
        return {k: np.where(known, v, np.nan) for k, v in columns.items() if k}

    def results(
        self, fields: SimpleNamespace
    ) -> tuple[list[dict[str, object]], np.ndarray, int, np.ndarray | None]:
        powers = np.arange(fields.low[0, 0], fields.high[0, 0] + 1)
        powers = powers[:: int(fields.direction)]
        power, variant = np.meshgrid(
            powers, np.arange(len(self.variants)), indexing="ij"
        )
        rate = (fields.unit[0, 0] or np.nan) * 2 ** (fields.direction * power)
        chosen = self.chosen(np.column_stack([rate.ravel(), variant.ravel()]))
        slots = (power % fields.cap * fields.n_variants + variant).astype(int).ravel()
        params: list[dict[str, object]] = [
            {k: float(v[i]) for k, v in chosen.items()} for i in range(len(slots))
        ]
        scores = fields.scores[0, 0].ravel()[slots] / (fields.seen[0, 0] or np.nan)
        leads = (power == fields.power[0, 0]) & (variant == fields.variant[0, 0])
        return params, scores, int(leads.argmax()), fields.n_rounds[0, 0].ravel()[slots]


def grid(
    block: Node,
    name: str,
    rate: float | str,
    second: str | None = None,
    variants: Sequence[float] = (0.0,),
) -> Node:
    """Run a lane kernel at a fixed `rate`, or tune it if that is "auto".

    Each rate is tried with all `variants` of the lane field `second`.
    """
    tuned, n = isinstance(rate, str), len(variants)
    cap = 1 if not tuned else 16 if n == 1 else 12
    blocks = []
    for first in range(0, cap * n, WIDTH):
        values = {**block.values, "rate": 1.0 if tuned else rate}
        values["n_lanes"] = min(WIDTH, cap * n - first)
        if second:
            values[second] = np.take(variants, range(first, first + WIDTH), mode="wrap")
        blocks.append(replace(block, values=values, kept=("forecast",)))
    values = {"cap": cap, "n_variants": n, "direction": -1 if name == "penalty" else 1}
    values |= {"low": -6, "high": 0, "power": -3} if tuned else {"unit": rate}
    tuning = _Tuning(
        name if tuned else None, second if n > 1 else None, np.array(variants)
    )
    return Node(
        GridKernel,
        block.setup,
        values,
        {"block": len(blocks), "report": 2},
        blocks,
        convex=block.convex,
        tuning=tuning if tuned or n > 1 else None,
    )
