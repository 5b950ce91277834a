"""The model of a panel, behind both the combiner and `GroupedAggregator`.

Its parts run in order, each on what the earlier ones issued:

1. `screening.py` decides who takes part in each row, and measures the row's scale.
2. A few mixes run on the scaled rows, some for all series and some for each.
3. Each series weighs the mixes.
4. `corrections.py` corrects the result from past errors and from any context.
5. Capped experts, whom the parts so far have not seen, are mixed in.
6. Under a pinball loss, a quantile of past errors is added.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from .._engine.kernel import Cause
from .._engine.node import Amount, Setup
from .._input.rows import Rows
from .._input.types import Bools, Floats
from ..losses import Pinball
from ..rules._context.contextual import Centre, with_context
from ..rules._default import fallback
from ..rules._default.capped import capped
from ..rules._default.constants import NO_LIMITS
from ..rules._default.panel import PanelFloor, PanelRecord
from ..rules._default.screen import N_MEASURED, Screen, screen_in
from ..rules._default.select import Share, over_candidates, selector
from ..rules._median import Median
from ..rules._mlpoly import MLPoly
from ..rules._parts.by_horizon import NEARNESS, horizon_group
from ..rules._parts.conformal import Conformal
from ..rules._shared.base import Rule, freeze
from ..rules._shared.bounds import loosest
from . import corrections
from .base import Issued, Model, Parts, Run, start_plain
from .corrections import Corrections, Fallback, Point
from .intervals import Errors, Intervals, IntervalsWithModels
from .rule_state import CompiledRule, RuleState, Update, centred, unbounded
from .screening import Screened, screened


@dataclass(frozen=True)
class Caps(Parts):
    screen: RuleState  # for the capped experts, whom the main part does not see
    mix: RuleState

    @property
    def is_capped(self) -> Bools:
        return self.mix.compiled.node.values["bounded"]


@dataclass(frozen=True)
class Combination(Model):
    """The main part is each series' screen. A part that is not needed is None."""

    in_own_units: bool  # a series counts by the size of its errors, as with scale=None
    mixes: tuple[RuleState, ...]
    selector: RuleState
    is_default: bool = False
    record: RuleState | None = None
    floor: RuleState | None = None
    corrections: Corrections | None = None
    fallback: Fallback | None = None
    context: RuleState | None = None
    caps: Caps | None = None
    quantile: Intervals | None = None
    intervals: IntervalsWithModels | None = None

    @classmethod
    def start(
        cls,
        rule: Rule,
        setup: Setup,
        categorical: tuple[bool, ...],
        in_own_units: bool,
        quantiles: tuple[float, ...] = (),
        update: Update | None = None,
    ) -> "Combination":
        """`update` is given for rows in rounds, which have no horizons."""
        whole, start = CompiledRule(freeze(rule), setup), RuleState.start
        corrects = not whole.node.convex and not whole.ignores_order
        aim = getattr(setup.loss, "quantile", 0.5) if corrects else 0.5
        plain = unbounded(setup if aim == 0.5 else replace(setup, loss=Pinball(0.5)))
        like = screen_in(whole.rule) or Screen(Median(), NO_LIMITS)
        screen = partial(Screen, Median(), like.limits, rule._trusted(), measures=True)
        mixes = {
            k: m
            for k, m in rule._for_panel().items()
            if not update or m.by != "horizon"
        }
        shares = dict.fromkeys(mixes, Share())
        new = cls(
            start(screen(corrects=corrects), setup, "series"),
            in_own_units,
            tuple(
                start(m.rule, plain, m.by, update or "round") for m in mixes.values()
            ),
            start(selector(), over_candidates(plain, shares), "series"),
            is_default=whole.has_steady,
            corrections=Corrections.start(plain, setup.follows_level)
            if corrects
            else None,
            intervals=IntervalsWithModels.start(setup, Conformal(quantiles, NEARNESS))
            if quantiles
            else None,
        )
        if whole.has_screen:
            new = replace(new, record=start(PanelRecord(like.limits), centred(setup)))
        if like.infers_floor and setup.infers_floor and not whole.node.convex:
            new = replace(new, floor=start(PanelFloor(), plain.over(["zero"])))
        if corrects and setup.loss._is_linear and setup.loss._has_no_origin:
            choice = start(fallback.selector(), fallback.rivals(plain))
            new = replace(
                new, fallback=Fallback(start(fallback.median(), plain), choice)
            )
        if categorical:
            shifts = with_context(Centre(whole.node.convex), categorical)
            new = replace(new, context=start(shifts, centred(plain)))
        if whole.caps_influence and (bounds := rule._bounds()):
            mix = capped(MLPoly(discount=0.95), bound := loosest(bounds, setup))
            caps = Caps(
                start(screen(bounds=bound), setup, "series"), start(mix, centred(setup))
            )
            new = replace(new, caps=caps)
        if aim != 0.5:
            new = replace(
                new,
                quantile=Intervals.start(
                    setup, Conformal((aim,), NEARNESS, dates_for_skew=1)
                ),
            )
        return new

    def with_setup(self, setup: Setup) -> Self:
        caps, ends, last = self.caps, self.intervals, self.fallback
        plain = replace(unbounded(setup), loss=self.selector.compiled.setup.loss)
        return replace(
            super().with_setup(setup),
            mixes=tuple(mix.with_setup(plain) for mix in self.mixes),
            record=self.record and self.record.with_setup(centred(setup)),
            corrections=self.corrections and self.corrections.with_setup(plain),
            fallback=last and Fallback(last.median.with_setup(plain), last.selector),
            context=self.context and self.context.with_setup(centred(plain)),
            caps=caps
            and Caps(
                caps.screen.with_setup(setup), caps.mix.with_setup(centred(setup))
            ),
            intervals=ends and ends.with_setup(setup),
        )

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.intervals.own.levels if self.intervals else ()

    @property
    def has_steady(self) -> bool:
        return self.is_default

    @property
    def tuning(self) -> Amount:
        return Amount("shared")

    @property
    def n_reported(self) -> int:
        return 1

    def compute(self, run: Run, rows: Rows) -> Issued:
        when = _when(rows)
        if rows.horizon is None:
            run = partial(_in_rounds, run, rows)
        free = rows._replace(F=self._without_capped(rows.F))
        seen, measured = screened(run, self.main, self.record, free, self.in_own_units)
        point, choice = self._mixed(run, seen, rows.risk)
        point = self._corrected(
            run, seen._replace(steady=rows.steady), when, rows.given, point
        )
        set_aside, low = seen.set_aside, np.full(len(when), self.setup.y_range[0])
        if self.caps is not None:
            report = run(self.caps.screen, Rows(rows.F, rows.y)).report[:, N_MEASURED:]
            is_capped = self.caps.is_capped
            set_aside[:, :-1] = np.where(is_capped, np.isinf(report), set_aside[:, :-1])
            F = np.where(
                is_capped, np.where(np.isfinite(report), rows.F, np.nan), seen.F
            )
            point = self._with_capped(run, self.caps, seen._replace(F=F), point)
        if self.quantile is not None:
            tail = self.quantile.quantiles(
                run, _errors(rows, seen, point.forecast, when)
            )
            point = point._replace(
                forecast=np.where(np.isnan(tail[:, 0]), point.forecast, tail[:, 0])
            )
        if self.floor is not None:
            holds = run(self.floor, Rows(np.zeros((len(when), 1)), rows.y, given=when))
            low = np.where(holds.forecast > 0, seen.known.least, -np.inf)
        point = point._replace(forecast=point.forecast.clip(low, self.setup.y_range[1]))

        ends = None
        if self.intervals is not None:
            errors = _errors(rows, seen, point.forecast, when)
            ends = self._ends(run, self.intervals, rows, seen, errors)
            ends = ends.clip(low[:, None], self.setup.y_range[1])
        is_shared = [mix.by != "series" for mix in self.mixes]
        return measured._replace(
            forecast=point.forecast,
            weights=point.weights,
            report=choice.weights[:, is_shared].sum(axis=1, keepdims=True),
            set_aside=set_aside,
            quantiles=ends,
            causes=point.causes,
            offset=point.offset(rows.F),
            screened=np.c_[
                seen.known.spread,
                seen.known.error_factor,
                np.where(low == 0, 0, -np.inf),
            ],
            n_set_aside=int(set_aside.any(axis=1).sum()),
        )

    def _mixed(
        self, run: Run, rows: Screened, risk: Floats | None
    ) -> tuple[Point, Issued]:
        """Run each mix of the experts, and let each series weigh the mixes."""
        centre = rows.known.centre
        scale = rows.scale
        shared = rows.around(rows.known.centre)
        own = Rows(rows.F, rows.y, rows.awake, rows.pull, risk=risk)
        if self.setup.loss._has_no_origin:
            shared = shared._replace(
                risk=None if risk is None else risk * rows.inverse[:, None] ** 2
            )
        else:  # the loss needs the values as they are
            centre = 0 * centre
            scale = 1 + 0 * scale
            shared = own._replace(weight=shared.weight)
        points = []
        for part in self.mixes:
            is_own = part.by == "series"
            mix = run(part, own if is_own else shared)
            causes: dict[Cause, Floats] = dict.fromkeys(
                Cause, np.zeros(len(mix.weights))
            )
            forecast = mix.forecast if is_own else centre + scale * mix.forecast
            points.append(Point(forecast, mix.weights, causes))
        F = np.column_stack([point.forecast for point in points])
        if not self.setup.loss._has_no_origin:
            choice = run(self.selector, Rows(F, rows.y))
            return corrections.mixed(choice.forecast, choice.weights, points), choice
        choice = run(self.selector, rows.around(centre, F))
        return corrections.mixed(
            centre + scale * choice.forecast, choice.weights, points
        ), choice

    def _corrected(
        self,
        run: Run,
        rows: Screened,
        when: Floats,
        context: Floats | None,
        point: Point,
    ) -> Point:
        if (parts := self.corrections) is not None:
            point = corrections.corrected(run, parts, rows, when, point)
            point = corrections.with_own_ridges(run, parts, rows, point)
        if self.fallback is not None:
            point = corrections.with_fallback(run, self.fallback, rows, point)
        if self.context is not None:
            point = corrections.in_context(run, self.context, rows, context, point)
        if parts is None:  # a convex rule stays among the experts
            return point
        held = point.forecast.clip(rows.known.floor, rows.known.ceiling)
        return point._replace(forecast=held + rows.shift)

    def _ends(
        self,
        run: Run,
        parts: IntervalsWithModels,
        rows: Rows,
        seen: Screened,
        errors: Errors,
    ) -> Floats:
        """Return ends in order, around the point unless that aims at a tail."""
        F = np.where(np.isnan(seen.F), np.nan, rows.F)
        ends = parts.quantiles(run, errors, F, rows.Q, seen.weight * seen.inverse)
        if self.quantile is None:
            is_low, point = np.less(self.quantiles, 0.5), errors.forecast[:, None]
            ends = np.where(is_low, np.minimum(ends, point), np.maximum(ends, point))
        return np.where(np.isnan(ends), np.nan, np.fmax.accumulate(ends, axis=1))

    def _without_capped(self, F: Floats) -> Floats:
        """Put the capped experts to sleep, on the rows where another one is awake."""
        if self.caps is None:
            return F
        anyone_free = ~np.isnan(F[:, ~self.caps.is_capped]).all(axis=1, keepdims=True)
        return np.where(self.caps.is_capped & anyone_free, np.nan, F)

    def _with_capped(self, run: Run, caps: Caps, rows: Screened, free: Point) -> Point:
        """Mix the capped experts in. All the others stand at their joint forecast."""
        scale = np.where(rows.scale > 0, rows.scale, 1.0)
        F = np.where(caps.is_capped | np.isnan(rows.F), rows.F, free.forecast[:, None])
        rows = rows._replace(F=F, y=rows.y + rows.shift, inverse=1 / scale)
        mix = run(caps.mix, rows.around(free.forecast))
        held = mix.weights * caps.is_capped
        room = 1 - held.sum(axis=1)
        return Point(
            free.forecast + scale * mix.forecast,
            room[:, None] * free.weights + held,
            {cause: room * part for cause, part in free.causes.items()},
        )


def _errors(rows: Rows, seen: Screened, forecast: Floats, when: Floats) -> Errors:
    y, known = np.where(seen.set_aside[:, -1], np.nan, rows.y), seen.known
    growth = np.ones(len(y)) if rows.horizon is None else np.sqrt(rows.horizon.clip(1))
    return Errors(forecast, y, known.spread, known.error_factor, growth, *when.T)


def _when(rows: Rows) -> Floats:
    """Return what the parts by horizon are given: the horizon's group, and the time."""
    if rows.horizon is not None:
        return np.c_[horizon_group(rows.horizon), rows.stamps].astype(float)
    n = len(rows.y)
    return np.c_[np.zeros(n), np.full(n, np.nan) if rows.times is None else rows.times]


def _in_rounds(
    run: Run, every: Rows, part: RuleState, rows: Rows, all_weights: bool = False
) -> Issued:
    """Run a part on rows that take their rounds, series and weights from `every`."""
    if every.weight is not None:
        rows = rows._replace(
            weight=every.weight * (1 if rows.weight is None else rows.weight)
        )
    return run(part, rows._replace(times=every.times, series=every.series), all_weights)


def start_pooled(
    rule: Rule, setup: Setup, update: Update, categorical: tuple[bool, ...]
) -> Model:
    """Return a blank model for series in rounds, which share all that they can."""
    apart = start_plain(rule, setup, update, categorical, "series")
    if apart.compiled.caps_influence:  # shared parts would carry an expert past its cap
        return apart
    if apart.compiled.ignores_order:  # pooling reads each series' latest errors
        return start_plain(rule, setup, update, categorical)
    return Combination.start(rule, setup, categorical, False, update=update)
