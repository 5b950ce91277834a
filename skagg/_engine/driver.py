"""The loop over rows in rounds: it owns delay and sleeping for every rule."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from numba import types

from .blocks import blocks
from .jit import array, compiled, routine
from .kernel import Kernel, constant, is_whole, memory, state
from .lanes import maximum, minimum
from .loss import FAULT
from .view import (
    LEARNT,
    NEW_ROUND,
    STALE,
    STEADY,
    address,
    child,
    flat,
    issue,
    observe,
    step,
    viewer,
)

# What a call is for. LEARN_PART stops in the middle of a round.
PREDICT, LEARN, LEARN_PART = range(3)


class Root(Kernel):
    """The driver's own fields, for each series. Its child is the rule."""

    delay = constant()
    step_each_row = constant()
    reissues = constant()  # on events, before an outcome is observed
    ages_by_row = constant()  # in a batch, each step ages a window or a discount
    y_range = constant(2)
    scratch_size = constant()
    state_size = constant()
    memory_size = constant()

    learnt_until = state()  # one past the last round that taught anything

    in_round = memory()  # 1 once a round is open, 2 once it has had an outcome
    last_round = memory()
    stepped = memory()  # in this round
    gap = memory()
    # A ring of earlier states: the round that each opened, and the ring's two ends.
    opened = memory("copy")
    oldest = memory()
    newest = memory()

    @staticmethod
    def is_sound(fields: SimpleNamespace) -> bool:
        last = max(fields.opened.shape[-1] - 1, 0)
        return is_whole(fields.oldest, 0, last) and is_whole(fields.newest, 0, last)


view_root = viewer(Root)


@compiled
def place_scratch(room: np.ndarray, template: np.ndarray) -> int:
    """Copy it to the start of a cache line, as the layout assumes for its vectors."""
    first: Any = (-(np.int64(room.ctypes.data) >> 3)) & 7
    target, source = flat(room), flat(template)
    for k in blocks(len(source)):
        target[first + k] = source[k]
    return first


@compiled
def note_aside(s: Root, aside: np.ndarray, row: int) -> None:
    """Move the marks that a guard left on this row to `aside`, if there is one."""
    if len(aside):
        aside[row, -1] = s.outcome_aside > 0
        for j in range(aside.shape[1] - 1):
            aside[row, j] = s.aside[j] > 0
    for j in range(len(s.aside)):
        s.aside[j] = 0.0


@compiled
def _open_round(s: Root, row: np.ndarray, t: int) -> None:
    """Note skipped rounds, and copy the state for the forecasts it will issue."""
    s.in_round = 1.0
    s.gap += maximum(t - s.last_round - 1, 0.0)
    s.last_round = t
    n = len(s.opened)
    if n:
        size, live = int(s.state_size), int(s.memory_size)
        slot, oldest = (int(s.newest) + 1) % n, int(s.oldest) % n
        source, copy = row[live:], row[live + (1 + slot) * size :]
        for k in range(size):
            copy[k] = source[k]
        if oldest == slot:
            oldest = (oldest + 1) % n
        s.opened[slot] = t
        while s.opened[oldest] < t - s.delay and oldest != slot:
            oldest = (oldest + 1) % n
        s.newest, s.oldest = slot, oldest


@compiled
def load_row(
    s: Root, F: np.ndarray, awake: np.ndarray, risk: np.ndarray, i: int
) -> int:
    """Copy row i in. Return 1, or 0 if no one is awake, or -1 for an infinity."""
    n, clean = len(s.f), True
    for j in range(n):
        s.f[j] = F[i, j]
        s.awake[j] = 1.0
        clean &= abs(F[i, j]) < np.inf
    if len(risk):
        for j in range(n):
            s.risk[j] = risk[i, j]
    if clean and not len(awake):
        return 1
    stand_in = np.nan
    for j in range(n):
        if abs(s.f[j]) == np.inf:
            return -1
        if np.isnan(s.f[j]):
            s.awake[j] = 0.0
        elif len(awake):
            s.awake[j] = awake[i, j]
        if s.awake[j] > 0:
            stand_in = s.f[j]
    for j in range(n):
        if s.awake[j] == 0:
            s.f[j] = stand_in
    return 0 if np.isnan(stand_in) else 1


@compiled
def _observe_row(s: Root, rule: Kernel, y: float, weight: float) -> bool:
    """Give the rule an outcome, and return whether there was a valid one."""
    if weight > 0 and s.y_range[0] <= y <= s.y_range[1]:
        s.n_skipped = s.gap if s.learnt_until or s.in_round > 1 else 0.0
        s.gap, s.in_round = 0.0, 2.0
        observe(rule, y, weight)
        return True
    s.outcome_aside = weight > 0 and not np.isnan(y)
    s.gap += 1
    return False


@compiled
def _end_row(s: Root, rule: Kernel, t: int, scored: bool, closes: bool) -> None:
    """Let the rule step if that is due, and close the round after its last row."""
    if scored if s.step_each_row else closes and s.in_round > 1:
        step(rule)
        s.learnt_until, s.stepped = t + 1, 1.0
    if closes:
        s.in_round = s.stepped = 0.0


_FLOATS, _MATRIX, _INTS = array(1), array(2), array(1, types.int64)


@routine(
    *(types.int64, _FLOATS, _FLOATS, _INTS, _MATRIX, _MATRIX),
    *(_MATRIX, _MATRIX, _MATRIX, _FLOATS, _FLOATS, _MATRIX, _FLOATS),
    *(_INTS, types.int64, _INTS, _INTS, types.int64),
    *(array(1, written=True), array(2, written=True), array(2, written=True)),
    *(array(2, types.boolean, written=True), array(2, written=True)),
    kernel=Root,
)
def drive(
    mode: int,
    table: np.ndarray,
    template: np.ndarray,
    reported: np.ndarray,
    learnt: np.ndarray,
    frozen: np.ndarray,
    F: np.ndarray,
    awake: np.ndarray,
    risk: np.ndarray,
    y: np.ndarray,
    sample_weight: np.ndarray,
    given: np.ndarray,
    steady: np.ndarray,
    rounds: np.ndarray,
    first_round: int,
    series: np.ndarray,
    places: np.ndarray,
    first_place: int,
    issued: np.ndarray,
    details: np.ndarray,
    weights: np.ndarray,
    aside: np.ndarray,
    screened: np.ndarray,
) -> tuple[int, int, int, int]:
    """Forecast rows sorted by series and round, and learn from them in `learnt`.

    With `frozen`, the rows are one batch: all are forecast from that state.
    An empty input means its default. Row i's results go to `places[i]` of `issued`,
    `aside` and `screened`; `details` and `weights` cover only the last of those places.
    `details` gets the offset, and then the floats of scratch that `reported` points to.

    Returns the place, plus one, of an infinite forecast; the counts of rows with
    something set aside and with no one awake; and whether a user's loss failed.
    """
    code = address(table, 0)
    s = view_root(0, code, code, code, code)  # so far, only for its constants
    room = np.empty(int(s.scratch_size) + 8)
    space = room[place_scratch(room, template) :]
    work = address(space, 0)
    live_at, size = int(s.memory_size), int(s.state_size)
    n, n_places, learning = len(F), len(issued), mode >= LEARN
    infinite_row = n_aside = n_uncovered = 0

    for i in range(n):
        b = series[i] if len(series) and len(learnt) > 1 else 0
        t = first_round + (0 if len(frozen) else rounds[i] if len(rounds) else i)
        place = places[i] if len(places) else first_place + i
        start = b * learnt.shape[1]
        held, live = address(learnt, start), address(learnt, start + live_at)
        s = view_root(0, code, live, held, work)
        source, stale = live, 0
        if learning:
            if not s.in_round:
                _open_round(s, flat(learnt[b]), t)
            if len(s.opened):
                copy = 1 + int(s.oldest) % len(s.opened)
                source = address(learnt, start + live_at + copy * size)
                stale = STALE if s.delay or s.stepped else 0
        if len(frozen):
            source = address(frozen, start + live_at)
            stale = STALE if s.learnt_until > t else 0
        past = view_root(0, code, source, held, work)
        flags = LEARNT if past.learnt_until else 0
        flags |= STEADY if len(steady) and steady[i] else 0
        rule = child(view_root(flags, code, source, held, work), 0)

        covered = load_row(s, F, awake, risk, i)
        if covered < 0:
            infinite_row = place + 1
            break
        s.forecast_aside = s.outcome_aside = 0.0
        s.series = series[i] if len(series) else 0
        for j in range(len(s.given)):
            s.given[j] = given[i, j]
        if covered:
            issue(rule)
        else:
            n_uncovered += 1
        forecast = rule.forecast if covered else np.nan
        forecast = minimum(s.y_range[1], maximum(s.y_range[0], forecast))
        forecast = maximum(s.least, forecast)
        issued[place] = forecast
        if len(screened):
            screened[place, 0], screened[place, 1] = s.spread, s.error_factor
            screened[place, 2] = s.least
        k = place - n_places + len(details)
        if k >= 0:
            details[k, 0] = rule.offset + (forecast - rule.forecast)
            for j in range(1, details.shape[1]):
                details[k, j] = space[reported[j - 1]] if covered else np.nan
        k = place - n_places + len(weights)
        if k >= 0:
            for j in range(weights.shape[1]):
                weights[k, j] = rule.weights[j] if covered else 0.0

        if learning:
            weight = sample_weight[i] if len(sample_weight) else 1.0
            flags = stale | (LEARNT if s.learnt_until else 0)
            has_aged = s.stepped or (len(frozen) and stale and not s.ages_by_row)
            flags |= 0 if has_aged else NEW_ROUND
            rule = child(view_root(flags, code, live, held, work), 0)
            scored = _observe_row(s, rule, y[i], weight if covered else 0.0)
            if i + 1 == n:
                closes = mode == LEARN
            else:
                closes = not len(rounds) or rounds[i + 1] != rounds[i]
                closes |= len(learnt) > 1 and len(series) > 0 and series[i + 1] != b
            _end_row(s, rule, t, scored, closes)

        if s.forecast_aside or s.outcome_aside:
            n_aside += 1
            note_aside(s, aside, place)
    fault = int(view_root(0, code, work, work, work).loss[FAULT])
    space[0] = 0.0  # a last use, or Numba frees the array while views point into it
    return infinite_row, n_aside, n_uncovered, fault
