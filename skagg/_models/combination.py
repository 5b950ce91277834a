"""A combiner's point forecast. Its parts run in order, on what earlier ones issued.

1. Each series is guarded and measured, and its rows are centred and scaled. A far
   forecast is restored if its expert has earned that on any series.
2. Several mixes run on those rows, some for all series and some for each.
3. Each series weighs the mixes.
4. `corrections.py` corrects the result from past errors and from any context.
5. Capped experts, whom the parts so far have not seen, are mixed in.
6. Under a pinball loss, a quantile of past errors is added.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._engine.kernel import Cause
from .._engine.node import Setup
from .._input.rows import Rows
from .._input.types import Bools, Floats
from ..losses import Pinball
from ..rules._context.contextual import Centre, with_context
from ..rules._default import fallback
from ..rules._default.candidates import Share, over_candidates
from ..rules._default.capped import capped
from ..rules._default.credit import Credit
from ..rules._default.guard import Guard
from ..rules._default.pooling import slow_judge
from ..rules._mlpoly import MLPoly
from ..rules._parts.by_horizon import horizon_group
from ..rules._parts.conformal import Conformal
from ..rules._parts.scale import CEILING, FLOOR, N_MEASURED, SPREAD, Measured, Scale
from ..rules._shared.base import Rule, freeze
from ..rules._shared.bounds import loosest
from . import corrections, intervals
from .base import Issued, Model, Parts, Run, report_columns
from .belief import believed_by_record
from .corrections import Corrections, Fallback
from .intervals import Intervals
from .rule_state import CompiledRule, RuleState, centred, unbounded
from .scaled import Design, Point, Scaled


def _inner(setup: Setup, design: Design) -> Setup:
    """Return the setup of the mixes and corrections, which aim at the middle."""
    return setup if design.aim == 0.5 else replace(setup, loss=Pinball(0.5))


def _with_credit(run: Run, credit: RuleState, rows: Scaled, measured: Issued) -> Issued:
    """Believe the far forecasts of experts who have earned it on any series."""
    known, doubted = rows.known, rows.trust < 1
    is_restored = believed_by_record(
        run, credit, Rows(rows.F, rows.y), doubted, known.centre, rows.inverse
    )
    at = np.flatnonzero(is_restored.any(axis=1))
    if not len(at):
        return measured
    trust = np.where(is_restored[at], 1.0, rows.trust[at])
    gaps = np.where(trust > 0, rows.F[at] - known.centre[at, None], 0)
    report = measured.report.copy()
    report[at, SPREAD] = (trust * abs(gaps)).sum(axis=1) / trust.sum(axis=1)
    ends = known.centre[at, None] + np.where(is_restored[at], gaps, 0)
    report[at, FLOOR] = np.minimum(known.floor[at], ends.min(axis=1))
    report[at, CEILING] = np.maximum(known.ceiling[at], ends.max(axis=1))
    report[at, N_MEASURED:] = trust
    return measured._replace(report=report)


def _held(forecast: Floats, known: Measured, shift: Floats) -> Floats:
    """Keep a forecast within the guard's range, and then add any lasting shift."""
    # No shift takes a series that has never been negative below 0.
    least = np.where(np.minimum(known.floor, known.centre + shift) < 0, -np.inf, 0)
    return np.maximum(forecast.clip(known.floor, known.ceiling) + shift, least)


@dataclass(frozen=True)
class Caps(Parts):
    scale: RuleState  # guards the capped experts, whom the main part does not see
    mix: RuleState

    @property
    def is_capped(self) -> Bools:
        return self.mix.compiled.node.values["bounded"]


@dataclass(frozen=True)
class Combination(Model):
    """The main part measures each series' scale. A part that is not needed is None."""

    design: Design
    mixes: tuple[RuleState, ...]
    judge: RuleState
    credit: RuleState | None = None
    corrections: Corrections | None = None
    fallback: Fallback | None = None
    context: RuleState | None = None
    caps: Caps | None = None
    quantile: RuleState | None = None
    intervals: Intervals | None = None

    @classmethod
    def start(
        cls,
        rule: Rule,
        setup: Setup,
        categorical: tuple[bool, ...],
        in_own_units: bool,
        quantiles: tuple[float, ...],
    ) -> "Combination":
        mixes, whole = rule._for_combiner(), CompiledRule(freeze(rule), setup)
        corrects = not whole.node.convex and not whole.ignores_order
        aim = getattr(setup.loss, "quantile", 0.5) if corrects else 0.5
        design = Design(in_own_units, quantiles=quantiles, aim=aim)
        plain, start = unbounded(_inner(setup, design)), RuleState.start
        scale = Guard(Scale(), rule._trusted(), 2.0) if whole.has_guard else Scale()
        shares = {name: Share(mix.share) for name, mix in mixes.items()}
        new = cls(
            start(scale, setup, "series"),
            design,
            tuple(start(mix.rule, plain, mix.by) for mix in mixes.values()),
            start(slow_judge(), over_candidates(plain, shares), "series"),
            credit=start(Credit(), centred(setup)) if whole.has_guard else None,
            corrections=Corrections.start(plain, design) if corrects else None,
            intervals=Intervals.start(plain, quantiles) if quantiles else None,
        )
        if corrects and setup.loss._is_linear and setup.loss._has_no_origin:
            judge = start(fallback.judge(), fallback.rivals(plain))
            new = replace(
                new, fallback=Fallback(start(fallback.median(), plain), judge)
            )
        if categorical:
            shifts = with_context(Centre(whole.node.convex), categorical)
            new = replace(new, context=start(shifts, centred(plain)))
        if whole.caps_influence and (bounds := rule._bounds()):
            mix = capped(MLPoly(discount=0.95), loosest(bounds, setup))
            caps = Caps(start(scale, setup, "series"), start(mix, centred(setup)))
            new = replace(new, caps=caps)
        if aim != 0.5:
            new = replace(new, quantile=start(Conformal((aim,)), plain.over(["zero"])))
        return new

    def with_setup(self, setup: Setup) -> Self:
        design, caps, ends = self.design, self.caps, self.intervals
        plain, last = unbounded(_inner(setup, design)), self.fallback
        return replace(
            super().with_setup(setup),
            mixes=tuple(mix.with_setup(plain) for mix in self.mixes),
            credit=self.credit and self.credit.with_setup(centred(setup)),
            corrections=self.corrections and self.corrections.with_setup(plain, design),
            fallback=last and Fallback(last.median.with_setup(plain), last.judge),
            context=self.context and self.context.with_setup(centred(plain)),
            caps=caps
            and Caps(caps.scale.with_setup(setup), caps.mix.with_setup(centred(setup))),
            intervals=ends and ends.with_setup(unbounded(setup), self.quantiles),
        )

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.design.quantiles

    def compute(self, run: Run, rows: Rows) -> Issued:
        assert rows.horizon is not None and rows.stamps is not None
        # What the parts by horizon are given: the horizon's group, and the time.
        when = np.column_stack([horizon_group(rows.horizon), rows.stamps]).astype(float)
        scaled, shift, wild = self._guarded(run, rows)
        point = self._mixed(run, scaled)
        point = self._corrected(run, scaled, when, rows.given, point)
        if self.corrections is not None:
            point = point._replace(forecast=_held(point.forecast, scaled.known, shift))
        else:  # a convex rule stays among the experts
            shift = np.zeros(len(shift))
        unshifted, trust = scaled._replace(y=scaled.y + shift), scaled.trust
        if self.caps is not None:
            report = run(self.caps.scale, Rows(rows.F, rows.y)).report
            trust = np.where(self.caps.is_capped, report[:, N_MEASURED:] > 0, trust)
            everyone = unshifted._replace(F=rows.F, trust=trust)
            point = self._with_capped(run, self.caps, everyone, point)
        if self.quantile is not None:
            point = corrections.at_quantile(run, self.quantile, unshifted, when, point)

        forecast, ends = point.forecast.clip(*self.setup.y_range), None
        if self.intervals is not None and rows.Q is not None:
            scaled = self._at_level(run, self.intervals.level, rows, scaled)
            gaps = intervals.error_quantiles(
                run,
                self.intervals,
                scaled,
                rows.Q,
                forecast - shift,
                when,
                self.quantiles,
            )
            ends = intervals.around(forecast, gaps, scaled, rows.Q, self.setup)
        set_aside = np.column_stack([(trust == 0) & ~np.isnan(rows.F), wild])
        no_report = np.empty((len(forecast), 0))
        return Issued(forecast, point.weights, no_report, set_aside, ends, point.causes)

    def _guarded(self, run: Run, rows: Rows) -> tuple[Scaled, Floats, Bools]:
        """Run each series' guard, and return the rows with their centres and scales.

        Also return, by row, any lasting shift that the guard is following, and whether
        it set the outcome aside.
        """
        F, wild = self._without_capped(rows.F), np.zeros(len(rows.y), bool)
        measured = run(self.main, Rows(F, rows.y))
        if measured.set_aside is not None:
            wild = measured.set_aside[:, -1]
        rows = rows._replace(F=F, y=np.where(wild, np.nan, rows.y))
        scaled = self._scaled(rows, measured)
        if self.credit is not None:
            restored = _with_credit(run, self.credit, scaled, measured)
            scaled = scaled if restored is measured else self._scaled(rows, restored)
        return scaled, measured.forecast - scaled.known.centre, wild

    def _corrected(
        self, run: Run, rows: Scaled, when: Floats, context: Floats | None, point: Point
    ) -> Point:
        if (parts := self.corrections) is not None:
            point = corrections.corrected(run, parts, rows, when, point, self.design)
            point = corrections.with_own_ridges(run, parts, rows, point)
        if self.fallback is not None:
            point = corrections.with_fallback(run, self.fallback, rows, point)
        if self.context is not None:
            point = corrections.in_context(run, self.context, rows, context, point)
        return point

    def _scaled(self, rows: Rows, measured: Issued) -> Scaled:
        share = self.design.spread_share
        known = Measured(*report_columns(measured.report, N_MEASURED))
        error = np.where(np.isnan(known.error), known.spread, known.error)
        scale = (error + share * known.spread) / (1 + share)
        inverse = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
        weight = 1.0 * (scale > 0)
        if rows.size is not None or self.design.in_own_units:
            degree = 1 if self.setup.loss._is_linear else 2
            weight *= (scale / (1 if rows.size is None else rows.size)) ** degree
        y = rows.y - (measured.forecast - known.centre)
        trust = np.nan_to_num(measured.report[:, N_MEASURED:])
        return Scaled(
            known,
            scale,
            inverse,
            rows.F,
            trust,
            y,
            np.nan_to_num(weight),
            self.design.large_error,
            self.setup.loss,
        )

    def _at_level(self, run: Run, part: RuleState, rows: Rows, old: Scaled) -> Scaled:
        """Scale the rows for the intervals, by errors that follow each row's level."""
        rows = rows._replace(F=old.F, y=old.y)
        return self._scaled(rows, run(part, Rows(rows.F, rows.y, old.trust)))

    def _mixed(self, run: Run, rows: Scaled) -> Point:
        """Run each mix of the experts, and let each series weigh the mixes."""
        centre, scale, inverse = rows.known.centre, rows.scale, rows.inverse
        weight = rows.bounded((rows.y - centre) * inverse)
        if not self.setup.loss._has_no_origin:  # it needs the values as they are
            centre = 0 * centre
            scale = inverse = np.ones(len(scale))
        F = (rows.F - centre[:, None]) * inverse[:, None]
        y = (rows.y - centre) * inverse
        mixes = [run(mix, Rows(F, y, rows.trust, weight)) for mix in self.mixes]
        candidates = np.column_stack([mix.forecast for mix in mixes])
        judge = run(self.judge, Rows(candidates, y, weight=weight))
        shares = [w[:, None] * mix.weights for w, mix in zip(judge.weights.T, mixes)]
        causes: dict[Cause, Floats] = dict.fromkeys(Cause, np.zeros(len(judge.weights)))
        return Point(
            centre + scale * judge.forecast, sum(shares[1:], shares[0]), causes
        )

    def _without_capped(self, F: Floats) -> Floats:
        """Put the capped experts to sleep, on the rows where another one is awake."""
        if self.caps is None:
            return F
        anyone_free = ~np.isnan(F[:, ~self.caps.is_capped]).all(axis=1, keepdims=True)
        return np.where(self.caps.is_capped & anyone_free, np.nan, F)

    def _with_capped(self, run: Run, caps: Caps, rows: Scaled, free: Point) -> Point:
        """Mix the capped experts in. All the others stand at their joint forecast."""
        scale = np.where(rows.scale > 0, rows.scale, 1.0)
        gaps = np.where(caps.is_capped, rows.F - free.forecast[:, None], 0.0)
        error, awake = (rows.y - free.forecast) / scale, 1.0 * (rows.trust > 0)
        weight = rows.bounded(error)
        mix = run(caps.mix, Rows(gaps / scale[:, None], error, awake, weight))
        held = mix.weights * caps.is_capped
        room = 1 - held.sum(axis=1)
        return Point(
            free.forecast + scale * mix.forecast,
            room[:, None] * free.weights + held,
            {cause: room * part for cause, part in free.causes.items()},
        )
