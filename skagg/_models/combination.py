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
from ..rules._parts.by_horizon import ByHorizon
from ..rules._parts.conformal import Conformal
from ..rules._parts.errors import Errors
from ..rules._parts.horizons import horizon_group
from ..rules._parts.scale import CEILING, FLOOR, N_MEASURED, SPREAD, Measured, Scale
from ..rules._shared.base import Rule, freeze
from ..rules._shared.bounds import loosest
from . import corrections, intervals
from .base import Issued, Model, Run, report_columns
from .belief import believed_by_record
from .corrections import COMMON_FEATURES, OWN_RIDGES
from .rule_state import CompiledRule, RuleState, centred, unbounded
from .scaled import Design, Point, Scaled


def _inner(setup: Setup, design: Design) -> Setup:
    """Return the setup of the mixes and corrections, which aim at the middle."""
    return setup if design.aim == 0.5 else replace(setup, loss=Pinball(0.5))


def _features(setup: Setup, design: Design) -> Setup:
    """Return the correction's setup. An expert's gap keeps its place as others join."""
    gaps = setup.names[: design.max_gaps]
    return centred(_inner(setup, design)).over([*COMMON_FEATURES, *gaps])


def _with_credit(run: Run, rows: Scaled, measured: Issued) -> Issued:
    """Believe the far forecasts of experts who have earned it on any series."""
    known, doubted = rows.known, rows.trust < 1
    is_restored = believed_by_record(
        run, Rows(rows.F, rows.y), doubted, known.centre, rows.inverse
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
class Combination(Model):
    design: Design

    main = "scale"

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
        design = Design(tuple(mixes), in_own_units, quantiles=quantiles, aim=aim)
        plain, start = unbounded(_inner(setup, design)), RuleState.start
        scale: Rule = Scale(held=True)
        scale = (
            Guard(scale, rule._trusted(), doubtful=2.0) if whole.has_guard else scale
        )
        parts = {"scale": start(scale, setup, "series")}
        if whole.has_guard:
            parts["credit"] = start(Credit(), centred(setup))
        parts |= {name: start(mix.rule, plain, mix.by) for name, mix in mixes.items()}
        shares = {name: Share(mix.share) for name, mix in mixes.items()}
        parts["judge"] = start(slow_judge(), over_candidates(plain, shares), "series")
        if corrects:
            features = _features(setup, design)
            parts["errors"] = start(
                Errors(follows_level=True), plain.over(["mix"]), "series"
            )
            parts["ridge"] = start(ByHorizon(in_rows=True), features)
            shares = {"plain": Share(), "corrected": Share()}
            parts["ridge judge"] = start(
                slow_judge(), over_candidates(features, shares)
            )
            parts |= corrections.start_own_parts(plain, design)
        if corrects and setup.loss._is_linear and setup.loss._has_no_origin:
            parts["weighted median"] = start(fallback.median(), plain)
            parts["median's judge"] = start(fallback.judge(), fallback.rivals(plain))
        if categorical:
            shifts = with_context(Centre(whole.node.convex), categorical)
            parts["context"] = start(shifts, centred(plain))
        if whole.caps_influence and (bounds := rule._bounds()):
            mix = capped(MLPoly(discount=0.95), loosest(bounds, setup))
            parts["capped scale"] = start(scale, setup, "series")
            parts["caps"] = start(mix, centred(setup))
        if aim != 0.5:
            parts["quantile"] = start(Conformal((aim,)), plain.over(["zero"]))
        if quantiles:
            parts |= intervals.start_parts(plain, quantiles)
        return cls(parts, design)

    def setups_for(self, setup: Setup) -> dict[str, Setup]:
        setups = {
            "scale": setup,
            **dict.fromkeys(
                [*self.design.mixes, *OWN_RIDGES, "weighted median"],
                unbounded(_inner(setup, self.design)),
            ),
            "ridge": _features(setup, self.design),
            "credit": centred(setup),
            "context": centred(_inner(setup, self.design)),
            "capped scale": setup,
            "caps": centred(setup),
            **intervals.setups_for(unbounded(setup), self.quantiles),
        }
        return {name: new for name, new in setups.items() if name in self.parts}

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
        if "ridge" in self.parts:
            point = point._replace(forecast=_held(point.forecast, scaled.known, shift))
        else:  # a convex rule stays among the experts
            shift = np.zeros(len(shift))
        unshifted, trust = scaled._replace(y=scaled.y + shift), scaled.trust
        if "caps" in self.parts:
            report = run("capped scale", Rows(rows.F, rows.y)).report
            trust = np.where(self._is_capped, report[:, N_MEASURED:] > 0, trust)
            everyone = unshifted._replace(F=rows.F, trust=trust)
            point = self._with_capped(run, everyone, point)
        if "quantile" in self.parts:
            point = corrections.at_quantile(run, unshifted, when, point)

        forecast, ends = point.forecast.clip(*self.setup.y_range), None
        if rows.Q is not None:
            if is_current := "level" in self.parts:
                scaled = self._at_level(run, rows, scaled)
            gaps = intervals.error_quantiles(
                run, scaled, rows.Q, forecast - shift, when, self.quantiles, is_current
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
        measured = run("scale", Rows(F, rows.y))
        if measured.set_aside is not None:
            wild = measured.set_aside[:, -1]
        rows = rows._replace(F=F, y=np.where(wild, np.nan, rows.y))
        scaled = self._scaled(rows, measured)
        if "credit" in self.parts:
            restored = _with_credit(run, scaled, measured)
            scaled = scaled if restored is measured else self._scaled(rows, restored)
        return scaled, measured.forecast - scaled.known.centre, wild

    def _corrected(
        self, run: Run, rows: Scaled, when: Floats, context: Floats | None, point: Point
    ) -> Point:
        if "ridge" in self.parts:
            point = corrections.corrected(run, rows, when, point, self.design)
        if "own judge" in self.parts:
            point = corrections.with_own_ridges(run, rows, point)
        if "weighted median" in self.parts:
            point = corrections.with_fallback(run, rows, point)
        if "context" in self.parts:
            point = corrections.in_context(run, rows, context, point)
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

    def _at_level(self, run: Run, rows: Rows, old: Scaled) -> Scaled:
        """Scale the rows for the intervals, by errors that follow each row's level."""
        rows = rows._replace(F=old.F, y=old.y)
        return self._scaled(rows, run("level", Rows(rows.F, rows.y, old.trust)))

    def _mixed(self, run: Run, rows: Scaled) -> Point:
        """Run each mix of the experts, and let each series weigh the mixes."""
        centre, scale, inverse = rows.known.centre, rows.scale, rows.inverse
        weight = rows.bounded((rows.y - centre) * inverse)
        if not self.setup.loss._has_no_origin:  # it needs the values as they are
            centre = 0 * centre
            scale = inverse = np.ones(len(scale))
        F = (rows.F - centre[:, None]) * inverse[:, None]
        y = (rows.y - centre) * inverse
        mixes = [
            run(name, Rows(F, y, rows.trust, weight)) for name in self.design.mixes
        ]
        candidates = np.column_stack([mix.forecast for mix in mixes])
        judge = run("judge", Rows(candidates, y, weight=weight))
        shares = [w[:, None] * mix.weights for w, mix in zip(judge.weights.T, mixes)]
        causes: dict[Cause, Floats] = dict.fromkeys(Cause, np.zeros(len(judge.weights)))
        return Point(
            centre + scale * judge.forecast, sum(shares[1:], shares[0]), causes
        )

    @property
    def _is_capped(self) -> Bools:
        return self.parts["caps"].compiled.node.values["bounded"]

    def _without_capped(self, F: Floats) -> Floats:
        """Put the capped experts to sleep, on the rows where another one is awake."""
        if "caps" not in self.parts:
            return F
        anyone_free = ~np.isnan(F[:, ~self._is_capped]).all(axis=1, keepdims=True)
        return np.where(self._is_capped & anyone_free, np.nan, F)

    def _with_capped(self, run: Run, rows: Scaled, free: Point) -> Point:
        """Mix the capped experts in. All the others stand at their joint forecast."""
        scale = np.where(rows.scale > 0, rows.scale, 1.0)
        gaps = np.where(self._is_capped, rows.F - free.forecast[:, None], 0.0)
        error, awake = (rows.y - free.forecast) / scale, 1.0 * (rows.trust > 0)
        weight = rows.bounded(error)
        mix = run("caps", Rows(gaps / scale[:, None], error, awake, weight))
        held = mix.weights * self._is_capped
        room = 1 - held.sum(axis=1)
        return Point(
            free.forecast + scale * mix.forecast,
            room[:, None] * free.weights + held,
            {cause: room * part for cause, part in free.causes.items()},
        )
