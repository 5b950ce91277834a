"""Windows and discounts on any array of sums, at a cost that does not grow.

A kernel declares `sums` (the weighted total), `latest` (the current round's plain
sum) and `past` (the same with a leading "slot" axis), and calls `accumulate`.
"""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, is_whole, memory
from ..._engine.lanes import maximum
from ..._engine.view import flat
from ..._input.params import check_count, check_number
from ..._input.types import Discount, Floats

GEOMETRIC, INVERSE_SQUARE, WINDOW, WEIGHTED_WINDOW = range(4)


class Forgetful(Kernel):
    scheme = constant(3)  # its kind, the geometric discount, the newest round's weight
    gain = constant("slot")
    decay = constant("slot")
    cursor = memory(1)

    # A subclass declares these three fields, in the shape of its own terms.
    sums: Floats
    latest: Floats
    past: Floats

    @staticmethod
    def is_sound(fields: SimpleNamespace) -> bool:
        return is_whole(fields.cursor, 0, len(fields.gain))


def _window_gains(window: int, discount: float | str) -> np.ndarray:
    ages = np.arange(2.0, window + 1)
    return 1 + 100 / ages**2 if isinstance(discount, str) else discount ** (ages - 1)


def forgetting(
    window: int | None, discount: Discount
) -> tuple[dict[str, Any], dict[str, int]]:
    """The values and sizes that a `Forgetful` kernel's node needs."""
    check_count("window", window, 1, None)
    in_range = "a number in (0, 1]"
    check_number(
        "discount", discount, lambda x: 0 < x <= 1, in_range, "inverse_square", None
    )
    papers = isinstance(discount, str)
    factor = 1.0 if papers or discount is None else discount
    gain: Floats | Callable | float = 1.0
    decay: Floats | Callable | float = 1.0
    if window is None and not papers:
        kind, n_slots = GEOMETRIC, 0
    elif window is None:
        # 1/s² is the integral of t·exp(-st), and the trapezoid rule in ln t gives it
        # to 1e-10 as 50 geometric discounts: no history is kept and no tail is cut.
        t = np.exp(np.arange(-39, 11) / 3)
        gain = np.append(100 / 3 * t**2 * np.exp(-t), 1.0)
        kind, n_slots, decay = INVERSE_SQUARE, len(gain), np.append(np.exp(-t), 1.0)
    elif discount is None:
        # The last slot sums the rounds since the ring turned.
        kind, n_slots = WINDOW, window
    else:
        kind, n_slots = WEIGHTED_WINDOW, window - 1
        gain = partial(_window_gains, window, discount)
    scheme = [kind, factor, 101.0 if papers else 1.0]
    return {"scheme": scheme, "gain": gain, "decay": decay}, {"slot": int(n_slots)}


@compiled
def _add(target: Floats, source: Floats, factor: float) -> None:
    for k in range(len(source)):
        target[k] += factor * source[k]


@compiled
def _age(
    kind: float,
    gain: Floats,
    decay: Floats,
    cursor: Floats,
    sums: Floats,
    latest: Floats,
    past: Floats,
) -> None:
    """File the last round away, and total the past as the new round will weigh it."""
    size, n = len(sums), len(gain) - (kind == WINDOW)
    at = int(cursor[0]) % maximum(n, 1)
    for k in range(size):
        sums[k] = 0.0
    if kind == INVERSE_SQUARE:
        for slot in range(n):
            part, factor = past[slot * size :], decay[slot]
            for k in range(size):
                value = (part[k] + latest[k]) * factor
                part[k] = value if abs(value) > 1e-280 else 0.0  # subnormals are slow
    elif n:
        part = past[at * size :]
        for k in range(size):
            part[k] = latest[k]
        cursor[0] = (at + 1) % n
    if kind != WINDOW:
        for k in range(n):
            slot = k if kind == INVERSE_SQUARE else (at - k) % n
            _add(sums, past[slot * size : (slot + 1) * size], gain[k])
    elif n:
        # Subtracting old rounds would leave their rounding errors behind. Instead,
        # at each turn of the ring its slots become sums of all later slots.
        recent = past[n * size :]
        _add(recent, latest, 1.0)
        if at + 1 == n:
            for k in range((n - 1) * size - 1, -1, -1):
                past[k] += past[k + size]
            for k in range(size):
                recent[k] = 0.0
        slot = (at + 1) % n
        _add(sums, recent, 1.0)
        _add(sums, past[slot * size : (slot + 1) * size], 1.0)
    for k in range(size):
        latest[k] = 0.0


@compiled
def accumulate(s: Forgetful, terms: Floats) -> None:
    """Move this step's terms into `sums`, ageing the past if a round begins."""
    sums, latest, new = flat(s.sums), flat(s.latest), flat(terms)
    if s.scheme[0] == GEOMETRIC:
        factor = s.scheme[1] if s.new_round else 1.0
        for k in range(len(sums)):
            value = factor * sums[k] + new[k]
            sums[k] = 0.0 if abs(value) < 1e-290 else value  # subnormals are slow
            new[k] = 0.0
    else:
        if s.new_round:
            _age(s.scheme[0], s.gain, s.decay, s.cursor, sums, latest, flat(s.past))
        for k in range(len(sums)):
            sums[k] += s.scheme[2] * new[k]
            latest[k] += new[k]
            new[k] = 0.0


@compiled
def amend(s: Forgetful, i: int, j: int, term: float) -> None:
    """Add a term to one entry that could only be computed after `accumulate`."""
    s.sums[i, j] += s.scheme[2] * term
    if s.scheme[0] != GEOMETRIC:
        s.latest[i, j] += term
