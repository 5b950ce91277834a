"""The loop over events, for forecasts whose outcomes each arrive in their own time.

It runs the same programs as `driver.py`. Instead of copies of the state, it keeps
some values with each forecast: what the candidates issued, and the features they saw.
"""

import numpy as np
from numba import types

from .driver import Root, load_row, note_aside, place_scratch, view_root
from .jit import array, routine
from .loss import FAULT
from .view import LEARNT, NEW_ROUND, STALE, address, child, issue, observe, step

# LAST_ARRIVAL is the last of its key before the next forecast, so a step follows it.
FORECAST, ARRIVAL, LAST_ARRIVAL = range(3)

_FLOATS, _MATRIX, _INTS = array(1), array(2), array(1, types.int64)
_WRITTEN = array(2, written=True)


@routine(
    *(_FLOATS, _FLOATS, _INTS, _WRITTEN),
    *(array(1, types.int8), _INTS, _INTS),
    *(_MATRIX, _MATRIX, _MATRIX, _MATRIX, _FLOATS, _FLOATS),
    *(_WRITTEN, _WRITTEN, _WRITTEN, array(2, types.boolean, written=True)),
    kernel=Root,
)
def play(
    table: np.ndarray,
    template: np.ndarray,
    reported: np.ndarray,
    learnt: np.ndarray,
    kinds: np.ndarray,
    rows: np.ndarray,
    keys: np.ndarray,
    F: np.ndarray,
    awake: np.ndarray,
    risk: np.ndarray,
    given: np.ndarray,
    y: np.ndarray,
    sample_weight: np.ndarray,
    issued: np.ndarray,
    kept: np.ndarray,
    weights: np.ndarray,
    aside: np.ndarray,
) -> int:
    """Run events of these `kinds` on their `rows`, each in its key's row of `learnt`.

    A forecast fills its row of `issued` (the forecast, then the report) and `kept`,
    from the floats of scratch that `reported` points to. It also fills its row of
    `weights`, which covers only the last rows. An arrival fills its row of
    `aside`. Returns whether a user's loss failed.
    """
    code = address(table, 0)
    s = view_root(0, code, code, code, code)  # so far, only for its constants
    room = np.empty(int(s.scratch_size) + 8)
    space = room[place_scratch(room, template) :]
    work = address(space, 0)
    live_at, kept_at = int(s.memory_size), reported[len(reported) - kept.shape[1] :]

    for event in range(len(rows)):
        i, kind = rows[event], kinds[event]
        start = (keys[i] if len(keys) else 0) * learnt.shape[1]
        held, live = address(learnt, start), address(learnt, start + live_at)
        s = view_root(0, code, live, held, work)
        flags = NEW_ROUND | (LEARNT if s.learnt_until else 0)
        flags |= STALE if len(kept_at) else 0
        rule = child(view_root(flags, code, live, held, work), 0)
        weight = sample_weight[i] if len(sample_weight) else 1.0
        wanted = kind == FORECAST or (weight > 0 and not np.isnan(y[i]))
        if wanted and load_row(s, F, awake, risk, i) > 0:
            s.forecast_aside = s.outcome_aside = 0.0
            for j in range(len(s.given)):
                s.given[j] = given[i, j]
            if kind == FORECAST or s.reissues:
                issue(rule)  # for an arrival, this rebuilds what was not kept
            if kind == FORECAST:
                issued[i, 0] = rule.forecast
                for j in range(1, issued.shape[1]):
                    issued[i, j] = space[reported[j - 1]]
                for j in range(len(kept_at)):
                    kept[i, j] = space[kept_at[j]]
                k = i - len(F) + len(weights)
                for j in range(weights.shape[1] if k >= 0 else 0):
                    weights[k, j] = rule.weights[j]
            elif s.y_range[0] <= y[i] <= s.y_range[1]:
                for j in range(len(kept_at)):
                    if not np.isnan(kept[i, j]):
                        space[kept_at[j]] = kept[i, j]
                observe(rule, y[i], weight)
                s.in_round = 1.0
            else:
                s.outcome_aside = 1.0
            if s.forecast_aside or s.outcome_aside:
                note_aside(s, aside[: 0 if kind == FORECAST else len(aside)], i)
        if kind == LAST_ARRIVAL and s.in_round:
            step(rule)
            s.in_round = 0.0
            s.learnt_until += 1
    fault = int(view_root(0, code, work, work, work).loss[FAULT])
    space[0] = 0.0  # a last use, or Numba frees the array while views point into it
    return fault
