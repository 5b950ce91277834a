"""The screen: it decides who takes part in a row, and what the rule inside learns.

A forecast is left out if it is an outlier on its row (`outliers.py`), or if its
expert's record is bad (`record.py`). `outcomes.py` deals with far outcomes, and
`scale.py` gives the unit of all distances.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._engine.blocks import blocks
from ..._engine.jit import compiled
from ..._engine.kernel import LEFT_OUT, WILD_VALUE, Kernel, constant, memory, scratch
from ..._engine.lanes import lane_max, lane_sum, maximum, minimum, where
from ..._engine.loss import difference
from ..._engine.node import Node, Setup
from ..._engine.view import child, issue, observe, step
from ..._input.types import Bounds, Floats
from .._shared.base import Rule
from .._shared.bounds import read_bounds
from .._shared.middle import extremes, middle
from .._shared.wrap import Outermost, wrap
from .constants import BIASED, FEWEST_FOR_FLOOR, LINEAR_LOSS_FACTOR, WILD, Limits
from .outcomes import (
    OutcomeFields,
    is_in_run,
    pull_limit,
    pull_of_outcome,
    unshifted,
    update_shift,
)
from .outliers import OutlierFields, check_row
from .record import (
    allowance,
    best_missing,
    first_reference,
    is_excluded,
    moments_of,
    note_errors,
    note_outlier,
    update_record,
)
from .scale import (
    COUNT,
    ERROR,
    HIGH,
    LAST,
    LOW,
    N_KNOWN,
    NOTHING_SEEN,
    beyond_outcomes,
    cautious_unit,
    error_at,
    far_ahead,
    note_error,
    update_scale,
)


class Measured(NamedTuple):
    """What a series' screen tells a panel of each row."""

    centre: Floats  # the median of the forecasts that take part
    error: Floats  # the error scale; 0 if it is not known yet
    spread: Floats  # the forecasts' mean distance from the centre
    error_factor: Floats  # by which this row's error should be larger than usual
    limit: Floats  # the distance from the centre beyond which an outcome's pull falls
    floor: Floats  # the range in which the forecast must stay
    ceiling: Floats
    least: Floats  # 0 if this series allows a floor there, or else -inf


#: The report goes on with each expert's bias: NaN if left out, or infinite if wild.
N_MEASURED = len(Measured._fields)


@compiled
def _choose(s: "ScreenKernel", f: Floats) -> None:
    """Mark in `aside` who is left out, and write the forecasts less any bias to f."""
    for j in blocks(len(f)):
        f[j] = s.f[j] - s.bias[j]
        may_be_excluded = s.is_trusted[j] + s.lower[j] + abs(s.bias[j]) == 0
        s.aside[j] = where(is_excluded(s, j) & may_be_excluded, LEFT_OUT, 0.0)
        s.scored[j], s.is_outlier[j] = where(s.awake[j] > 0, 1.0, 0.0), 0.0
    low, high = extremes(f, s.awake)
    s.is_wide = 2 * (high - low) > s.outlier * s.error
    if s.is_wide:  # or else no forecast can be an outlier
        check_row(s, f)
    _fill_room(s)
    for j in blocks(len(f) if s.is_wide else 0):
        s.forecast_aside = maximum(s.forecast_aside, lane_max(s.aside[j]))


@compiled
def _fill_room(s: "ScreenKernel") -> None:
    """Let the best of those left out back in, until the weights can sum to 1."""
    for _ in range(len(s.f)):
        room, least = 0.0, np.inf
        for j in range(len(s.f)):
            room += where((s.awake[j] > 0) & (s.aside[j] == 0), s.upper[j], 0.0)
        if room >= 1 - 1e-9:
            return
        for j in range(len(s.f)):
            least = minimum(s.size[j], least) if s.aside[j] and s.scored[j] else least
        if least == np.inf and room:
            return  # only faults are left, and the caps will stretch
        for j in range(len(s.f)):
            if least == np.inf or (s.scored[j] and s.size[j] <= s.record * least):
                s.aside[j] = 0.0


@compiled
def _issue_inner(s: "ScreenKernel", inner: Kernel) -> bool:
    """Run the rule on those who take part, and return whether there are any."""
    mass = 0.0
    for j in blocks(len(s.f)):
        inner.f[j] = s.f[j] - s.bias[j]
        inner.awake[j] = where(s.aside[j] == 0, s.awake[j], 0.0)
        mass += inner.awake[j]
    if not lane_sum(mass):
        return False
    low, high = middle(inner.f, inner.awake, s.prior)
    s.centre = centre = low / 2 + high / 2
    spread = 0.0
    for j in blocks(len(s.f)):
        inner.f[j] = where(inner.awake[j] > 0, inner.f[j], centre)
        spread += inner.awake[j] * abs(difference(inner.f[j], centre))
    s.spread = lane_sum(spread) / lane_sum(mass)
    low, high = s.ends[0], s.ends[1] = extremes(inner.f, inner.awake)
    s.floor, s.ceiling = -np.inf, np.inf
    if s.overshoot < np.inf:
        reach = s.overshoot * error_at(s, centre) if s.error else np.inf
        s.floor = maximum(minimum(s.seen[LOW], low), low - reach)
        s.ceiling = minimum(maximum(s.seen[HIGH], high), high + reach)
    has_floor = s.seen[N_KNOWN] >= s.fewest_for_floor and s.seen[LOW] >= 0
    s.least = 0.0 if has_floor and centre >= 0 else -np.inf
    issue(inner)
    return True


@compiled
def _report(s: "ScreenKernel") -> None:
    limit = pull_limit(s) + (s.ends[1] - s.ends[0])
    values = (
        s.centre,
        s.error,
        s.spread,
        s.error_factor,
        limit,
        s.floor,
        s.ceiling,
        s.least,
    )
    for k in range(N_MEASURED):
        s.report[k] = values[k]
    for j in range(len(s.f)):
        mark = np.inf if s.aside[j] == WILD_VALUE else np.nan
        s.report[N_MEASURED + j] = mark if s.aside[j] else s.bias[j]
    s.least = -np.inf  # the panel decides whether it holds


@compiled
def _let_in_hindsight(s: "ScreenKernel", y: float) -> bool:
    """Let the rule learn from the outliers that foresaw this outcome."""
    found, gap = False, maximum(s.ends[0] - y, y - s.ends[1])
    for j in range(len(s.f)):
        if s.is_outlier[j] and s.aside[j] and abs(y - s.f[j]) < gap / 2:
            s.aside[j], s.scored[j], found = 0.0, 1.0, True
    return found


@compiled
def _leave_out_in_hindsight(s: "ScreenKernel", inner: Kernel, y: float) -> bool:
    """Keep from the learning the forecasts that only the outcome shows to be wild."""
    unit = maximum(cautious_unit(s, y, 0.0), beyond_outcomes(s, y))
    found, limit = False, maximum(WILD * unit, s.seen[HIGH] - s.seen[LOW])
    if not s.error:  # in the first round, those go whom this row alone would exclude
        so_far = s.new_errors[ERROR] / maximum(s.new_errors[COUNT], 1.0)
        unit = maximum(first_reference(s, inner.awake, y, s.centre), so_far)
        limit = s.record * np.sqrt(allowance(s, 1.0)) * unit
    if maximum(s.ends[1] - y, y - s.ends[0]) <= limit or not limit:
        return False
    for j in range(len(s.f)):
        error = minimum(abs(y - inner.f[j]), beyond_outcomes(s, inner.f[j]))
        is_off = error > maximum(limit, WILD * s.size[j])
        if is_off and inner.awake[j] and not s.is_trusted[j]:
            s.aside[j], found = WILD_VALUE if s.error else LEFT_OUT, True
            s.forecast_aside = maximum(s.forecast_aside, s.aside[j])
    return found


@compiled
def _bias_to_remove(s: "ScreenKernel", j: int) -> float:
    """Return the mean error of an expert who is precise but far off, or else 0."""
    mean, variance = moments_of(s, j)
    # It takes more to start than to go on, so that the choice does not flicker.
    slack = where(s.bias[j] == 0, 1.0, BIASED)
    is_precise = variance < (slack * s.error) * (slack * s.error)
    is_biased = is_precise & (slack * abs(mean) > BIASED * s.error)
    return where(is_biased & (s.is_trusted[j] + s.lower[j] == 0), mean, 0.0)


class ScreenKernel(OutcomeFields, OutlierFields):
    refresh = False
    overshoot = constant()
    fewest_for_floor = constant()  # infinite if no floor is inferred
    convex = constant()
    removes_bias = constant()
    has_learnt = memory()  # since the last step
    is_wide = scratch()

    def issue(self) -> None:
        inner, factor = child(self, 0), 1.0
        _choose(self, inner.f)
        _issue_inner(self, inner)
        self.error_factor = best_missing(self, inner.awake) * far_ahead(self)
        if len(self.report):
            _report(self)
        forecast = inner.forecast
        if not self.convex:
            forecast = minimum(maximum(forecast, self.floor), self.ceiling)
            moved = self.shift + self.factor * forecast
            # Otherwise the experts have caught up with the shift.
            if abs(moved - self.last_raw) < abs(forecast - self.last_raw):
                forecast, factor = moved, self.factor
                self.floor, self.ceiling = -np.inf, np.inf
        self.forecast = maximum(forecast, self.least)
        self.floor, mixed = maximum(self.floor, self.least), 0.0
        for j in blocks(len(self.f)):
            self.weights[j] = factor * inner.weights[j]
            mixed += where(inner.awake[j] > 0, self.weights[j] * self.f[j], 0.0)
        self.offset = 0.0 if self.convex else difference(self.forecast, lane_sum(mixed))

    def observe(self, raw: float, weight: float) -> None:
        inner, y = child(self, 0), unshifted(self, raw)
        is_news = y != self.seen[LAST]  # a run of zeros says nothing of errors' sizes
        # During a run of far outcomes, an outlier that is near them may only echo them.
        has_outliers = self.is_wide > 0 and not is_in_run(self)
        if has_outliers and _let_in_hindsight(self, y):
            _issue_inner(self, inner)
        pull = 0.0 if np.isnan(y) else pull_of_outcome(self, raw, y)
        if not pull:
            return
        for j in range(len(self.f) if has_outliers else 0):
            if self.is_outlier[j]:
                note_outlier(self, j, self.f[j] - self.median, y - self.median)
        y += (pull - 1) * (y - inner.forecast)
        has_changed = self.outlier < np.inf and _leave_out_in_hindsight(self, inner, y)
        if has_changed and not _issue_inner(self, inner):
            return
        if is_news:
            # A shrunk error must not shrink the scale, nor one event inflate it.
            error = maximum(abs(y - self.centre), (pull < 1) * self.error)
            note_error(
                self, minimum(error, pull_limit(self)), y, self.centre, self.forecast
            )
        if is_news and pull == 1:
            note_errors(self, inner.awake, y, self.centre)
        observe(inner, y, pull * weight)
        self.has_learnt = 1.0

    def step(self) -> None:
        if self.has_learnt:
            step(child(self, 0))
        self.has_learnt = 0.0
        update_shift(self)
        update_scale(self)
        update_record(self)
        for j in blocks(len(self.f) if self.removes_bias else 0):
            self.bias[j] = _bias_to_remove(self, j)


class Screen(Outermost):
    """The screen around a rule.

    With `measures`, it reports on its series to a panel. With `corrects` as well, that
    panel may leave the experts, so the screen removes biases and follows shifts.
    """

    def __init__(
        self,
        rule: Rule,
        limits: Limits,
        trusted: Sequence[str] = (),
        bounds: Bounds = None,
        infers_floor: bool = False,
        measures: bool = False,
        corrects: bool = False,
    ) -> None:
        self.rule = rule
        self.limits = limits
        self.trusted = trusted
        self.bounds = bounds
        self.infers_floor = infers_floor
        self.measures = measures
        self.corrects = corrects

    def _node(self, setup: Setup) -> Node:
        if (unknown := set(self.trusted) - set(setup.names)) and not setup.changed:
            raise ValueError(
                f"trusted names {sorted(unknown)}, which are not among the experts "
                f"{list(setup.names)}."
            )
        inner = self.rule._node(setup)
        inner.own = ("f", "awake")
        lower, upper = read_bounds(self.bounds, setup, complete=False)
        is_pinned = (lower == upper) & (upper > 0)
        values: dict[str, Any] = self.limits._asdict() | {
            "convex": inner.convex and not self.corrects,
            "is_trusted": np.isin(setup.names, self.trusted) | is_pinned,
            "n_first_rows": max(setup.n_rows_at_once, 1),
            "lower": lower,
            "upper": upper,
            "follows_level": setup.follows_level,
            "fewest_for_floor": np.inf,
            "seen": NOTHING_SEEN,
            "next_seen": NOTHING_SEEN,
        }
        if setup.loss._is_linear:  # it is robust already, and a quantile needs its tail
            values["pull"] *= LINEAR_LOSS_FACTOR
        # A lenient screen leaves that to its rule.
        values["removes_bias"] = not values["convex"] and not self.limits.is_lenient
        in_panel = values.pop("outlier_in_panel")
        if self.measures:  # the panel counts the outcomes of all its series
            values |= {"outlier": in_panel, "fewest_for_floor": 0}
        elif self.infers_floor and setup.infers_floor and not inner.convex:
            values["fewest_for_floor"] = FEWEST_FOR_FLOOR
        sizes = {"report": (N_MEASURED + len(setup.ids)) * self.measures}
        node = wrap(ScreenKernel, setup, inner, values, sizes)
        node.screens, node.many_outputs = self.limits.record < np.inf, self.measures
        return node


def screen_in(rule: Rule) -> Screen | None:
    """Return the outermost screen within a frozen rule, if it has one."""
    if isinstance(rule, Screen):
        return rule
    return next(filter(None, map(screen_in, rule._inner_rules())), None)
