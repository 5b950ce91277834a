"""A panel whose series learn from each other, whatever their sizes.

The parts run in order, each on what the earlier ones issued:

1. "own": each series runs the rule alone, behind its guard, and measures its scale.
2. "credit": a forecast that it set aside is restored, if its expert has earned that on
   any series.
3. "shared": the rule runs once for all series, on rows centred and scaled.
4. "correction": a shared regression corrects that from each series' latest errors.
5. "judge": each series weighs its own forecast against the shared ones.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from .._engine.kernel import Cause
from .._engine.node import Amount, Setup
from .._input.matching import are_distinct, first_rows
from .._input.rows import Rows
from .._input.types import Bools, Floats, Ints
from ..rules._context.contextual import with_context
from ..rules._default import pooling
from ..rules._default.candidates import over_candidates
from ..rules._default.credit import Credit
from ..rules._parts.series import N_REPORTED, Report, Series
from ..rules._shared.base import Rule
from ..rules._shared.influence import bounded_weight
from .base import Issued, Model, Run, report_columns, start_plain
from .belief import believed_by_record
from .rule_state import RuleState, Update, centred, unbounded


class Limits(NamedTuple):
    """The limits that keep any one series from steering the shared parts."""

    error: float = 2.5  # in scales; a larger error counts as one of this size
    feature: float = 6.0  # in scales; the correction's features are clipped to this
    largest: float = 0.05  # this share of the series, and at least three, count alike


@dataclass(frozen=True)
class Pooled(Model):
    shared: RuleState
    judge: RuleState
    credit: RuleState | None  # only under a guard
    correction: RuleState | None  # only for a rule that is not convex

    limits = Limits()

    @property
    def tuning(self) -> Amount:
        return Amount("shared")

    @property
    def n_reported(self) -> int:
        return 1

    def is_sound(self, n_series: int) -> bool:
        return (
            super().is_sound(n_series)
            and isinstance(self.compiled.rule, Series)
            and self.shared.compiled.setup.ids == self.setup.ids
        )

    def with_setup(self, setup: Setup) -> Self:
        return replace(
            super().with_setup(setup),
            shared=self.shared.with_setup(unbounded(setup)),
            credit=self.credit and self.credit.with_setup(centred(setup)),
        )

    def silenced(self, cause: Cause) -> Self:
        main, shared = self.main.silenced(cause), self.shared.silenced(cause)
        return replace(self, main=main, shared=shared)

    def compute(self, run: Run, rows: Rows) -> Issued:
        own = run(self.main, rows)
        known = Report(*report_columns(own.report, N_REPORTED))
        asleep, apart = own.report[:, N_REPORTED:] > 0, known.shifted > 0
        inverse = np.divide(
            1, known.scale, out=np.zeros(len(apart)), where=known.scale > 0
        )
        if self.credit is not None:
            assert own.set_aside is not None
            believed = rows._replace(y=np.where(own.set_aside[:, -1], np.nan, rows.y))
            restored = believed_by_record(
                run, self.credit, believed, asleep, known.centre, inverse
            )
            if restored.any():
                own, known = _with_restored(own, known, rows.F, restored)
                asleep &= ~restored
        y = np.where(apart | _teach_nothing(own, asleep), np.nan, rows.y)
        weight = self._row_weights(
            rows, own, known, (y - known.centre) * inverse, inverse
        )
        F = np.where(asleep, np.nan, rows.F) if asleep.any() else rows.F
        trusted = rows._replace(F=F, y=y, weight=weight)

        shared, common = self._run_shared(run, trusted, known, inverse)
        candidates, correction = [own.forecast, common], None
        if self.correction is not None:
            gaps = common - known.centre, own.forecast - common
            errors = (
                known.last_outcome - known.centre,
                known.last_error,
                known.usual_error,
            )
            features = np.column_stack([*gaps, *errors]) * inverse[:, None]
            features.clip(-self.limits.feature, self.limits.feature, out=features)
            target = (y - common) * inverse
            correction = run(
                self.correction, Rows(features, target, None, weight, rows.times)
            )
            corrected = common + known.scale * correction.forecast
            candidates += [corrected, common + known.usual_error]

        held = (each.clip(known.floor, known.ceiling) for each in candidates[1:])
        F = np.column_stack([own.forecast, *held])
        F[apart, 1:] = np.nan
        judge = run(self.judge, Rows(F, y, None, rows.weight, rows.times, rows.series))

        weights = self._weights(trusted, own, shared, correction, judge)
        kept, offset = slice(len(F) - len(weights), None), np.zeros(len(weights))
        if correction is not None or np.isfinite(self.setup.y_range).any():
            mixed = np.where(weights != 0, rows.F[kept], 0) * weights
            offset = judge.forecast[kept] - mixed.sum(axis=1)
        return own._replace(
            forecast=judge.forecast,
            weights=weights,
            offset=offset,
            report=1 - judge.weights[:, :1],
            scale=np.where(apart, own.scale, judge.scale),
        )

    def _run_shared(
        self, run: Run, rows: Rows, known: Report, inverse: Floats
    ) -> tuple[Issued, Floats]:
        """Run the shared rule. Also return its forecast in the series' own units."""
        if not self.setup.loss._has_no_origin:  # it needs the values as they are
            shared = run(self.shared, rows)
            return shared, shared.forecast
        F = rows.F - known.centre[:, None]
        F *= inverse[:, None]
        risk = None if rows.risk is None else rows.risk * inverse[:, None] ** 2
        y = (rows.y - known.centre) * inverse
        shared = run(self.shared, rows._replace(F=F, y=y, risk=risk))
        return shared, known.centre + known.scale * shared.forecast

    def _weights(
        self,
        rows: Rows,
        own: Issued,
        shared: Issued,
        correction: Issued | None,
        judge: Issued,
    ) -> Floats:
        """Follow each part's weights through to the experts, for the last rows."""
        lean = 1 - judge.weights[:, :1]
        if correction is None:
            return (1 - lean) * own.weights + lean * shared.weights
        # What moves with the centre is spread over the experts who make the centre.
        kept = slice(len(rows.F) - len(lean), None)
        awake = np.isfinite(rows.F[kept]) * (
            1.0 if rows.awake is None else rows.awake[kept]
        )
        centre = awake / np.maximum(awake.sum(axis=1, keepdims=True), 1e-300)
        spare = 1 - shared.weights.sum(axis=1, keepdims=True)
        common = shared.weights + self.setup.loss._has_no_origin * spare * centre
        weights = (1 - lean) * own.weights + lean * common
        slopes = judge.weights[:, 2:3] * correction.weights
        features = common - centre, own.weights - common, -centre
        return weights + sum(s[:, None] * w for s, w in zip(slopes.T, features))

    def _row_weights(
        self, rows: Rows, own: Issued, known: Report, error: Floats, inverse: Floats
    ) -> Floats:
        """Let larger series count for more, as in the user's loss, up to a point."""
        loss, scale, size = self.setup.loss, np.nan_to_num(known.scale), abs(error)
        if not self.compiled.has_guard:  # a far forecast may then be a broken feed
            size = np.maximum(size, known.widest * inverse)
        weight = bounded_weight(size, self.limits.error, loss)
        if rows.times is not None and rows.series is not None:
            cap = _largest_scales(
                scale, rows.series, rows.rounds(), self.limits.largest
            )
            unit = cap if loss._has_no_origin else scale
            ratio = np.minimum(scale, cap) / np.where(unit > 0, unit, 1)
            weight *= ratio if loss._is_linear else ratio**2
        # A series that stands still has nothing to tell the others.
        weight[(scale == 0) | (own.idle & (rows.y == known.last_outcome))] = 0
        return np.nan_to_num(weight) * (1 if rows.weight is None else rows.weight)


def start_pooled(
    rule: Rule, setup: Setup, update: Update, categorical: tuple[bool, ...]
) -> Model:
    """Return a model that has learnt nothing, whose series share all that they can."""
    apart = start_plain(rule, setup, update, categorical, "series")
    if apart.compiled.caps_influence:  # shared parts would carry an expert past its cap
        return apart
    if apart.compiled.ignores_order:  # pooling reads each series' latest errors
        return start_plain(rule, setup, update, categorical)
    start = partial(RuleState.start, update=update)
    each = Series(with_context(rule._for_each_series(), categorical))
    own = start(each, setup, "series")
    shared = start(apart.compiled.rule, unbounded(setup))
    credit = start(Credit(), centred(setup)) if own.compiled.has_guard else None
    shares, correction = dict(list(pooling.SHARES.items())[:2]), None
    if not shared.compiled.node.convex:
        features, shares = centred(setup).over(pooling.FEATURES), pooling.SHARES
        correction = start(pooling.correction(), features)
    judge = start(pooling.slow_judge(), over_candidates(setup, shares), "series")
    return Pooled(own, shared, judge, credit, correction)


def _with_restored(
    own: Issued, known: Report, F: Floats, restored: Bools
) -> tuple[Issued, Report]:
    """Take these forecasts off the guard's list, and let the result reach them."""
    assert own.set_aside is not None
    set_aside = own.set_aside & ~np.pad(restored, [(0, 0), (0, 1)])
    ends = np.where(restored, F, known.centre[:, None])
    known = known._replace(
        floor=np.minimum(known.floor, ends.min(axis=1)),
        ceiling=np.maximum(known.ceiling, ends.max(axis=1)),
    )
    n_rows = int(set_aside.any(axis=1).sum())
    return own._replace(set_aside=set_aside, n_set_aside=n_rows), known


def _teach_nothing(own: Issued, asleep: Bools) -> Bools:
    """Mark the rows whose outcome was wild, or showed a trusted forecast to be wild."""
    if not own.n_set_aside or own.set_aside is None:
        return np.zeros(len(asleep), bool)
    if not asleep.size:  # there is no guard, but only a range for the outcomes
        return own.set_aside[:, -1]
    return own.set_aside[:, -1] | (own.set_aside[:, :-1] & ~asleep).any(axis=1)


def _largest_scales(scale: Floats, series: Ints, rounds: Ints, share: float) -> Floats:
    """Return, by row, the scale that only the largest series of its round exceed."""
    if not are_distinct(rounds, series):  # a series then counts once, by its largest
        scale, by_row = np.zeros(len(scale)), scale
        np.maximum.at(scale, first_rows(rounds, series), by_row)
    counts = np.bincount(rounds[scale > 0], minlength=rounds[-1] + 1)
    starts, scale, caps = np.cumsum(counts) - counts, scale[scale > 0], 0.0 * counts
    for n in np.unique(counts[counts > 0]).tolist():  # rounds of one size form a table
        table = scale[starts[counts == n, None] + np.arange(n)]
        place = max(n - 1 - max(2, int(share * n)), 0)
        caps[counts == n] = np.partition(table, place, axis=1)[:, place]
    return caps[rounds]
