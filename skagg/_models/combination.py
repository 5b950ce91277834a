"""A combiner's point forecast. Its parts run in order, on what earlier ones issued.

1. Each series is guarded and measured, and its rows are centred and scaled.
2. Several mixes run on those rows, some for all series and some for each.
3. Each series weighs the mixes.
4. A ridge for each horizon, shared by all series, corrects the result from the series'
   latest errors. It is weighed against no correction at all.
5. Any context shifts the result, by specialists that all series share.
6. Capped experts, whom the parts so far have not seen, are mixed in.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._engine.kernel import Cause
from .._engine.node import Setup
from .._input.rows import Rows
from .._input.types import Bools, Floats
from ..rules._context.contextual import Centre, with_context
from ..rules._default.candidates import Share, over_candidates
from ..rules._default.capped import capped
from ..rules._default.guard import Guard
from ..rules._default.pooling import slow_judge
from ..rules._mlpoly import MLPoly
from ..rules._parts.by_horizon import ByHorizon
from ..rules._parts.errors import AT_HORIZON, LAST, LAST_OUTCOME, RECENT, Errors, Latest
from ..rules._parts.horizons import horizon_group
from ..rules._parts.scale import N_MEASURED, Measured, Scale
from ..rules._shared.base import Rule, freeze
from ..rules._shared.bounds import loosest
from ..rules._shared.influence import bounded_weight
from . import intervals
from .base import Issued, Model, Run
from .rule_state import CompiledRule, RuleState, centred, unbounded
from .scaled import Scaled


class Design(NamedTuple):
    """The constants between the parts, which a saved model keeps."""

    mixes: tuple[str, ...]  # the names of the parts that mix the experts
    in_own_units: bool  # errors count in the series' own units, as with scale=None
    spread_share: float = 0.3  # of the experts' spread in the scale, beside the errors
    large_error: float = 3.0  # in scales; a larger error counts as one of this size
    large_feature: float = 6.0  # in scales; the correction's features are clipped to it
    constant: float = 0.15  # the feature that stands for an intercept
    max_gaps: int = 30  # only so many experts' gaps to the mix are features
    quantiles: tuple[float, ...] = ()  # the ends of the intervals


class Point(NamedTuple):
    """The forecast so far. The weights and the causes cover only the last rows."""

    forecast: Floats
    weights: Floats
    causes: dict[Cause, Floats]

    @property
    def kept(self) -> slice:
        return slice(len(self.forecast) - len(self.weights), None)

    def offset(self, F: Floats) -> Floats:
        mixed = self.weights * np.nan_to_num(F[self.kept])
        return self.forecast[self.kept] - mixed.sum(axis=1)


def _features(setup: Setup, design: Design) -> Setup:
    """Return the correction's setup. An expert's gap keeps its place as others join."""
    gaps = setup.names[: design.max_gaps]
    return centred(setup).over([*Latest._fields, "constant", *gaps])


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
        design = Design(tuple(mixes), in_own_units, quantiles=quantiles)
        plain, start = unbounded(setup), RuleState.start
        scale = Guard(Scale(), doubtful=2.0) if whole.has_guard else Scale()
        parts = {"scale": start(scale, setup, "series")}
        parts |= {name: start(mix.rule, plain, mix.by) for name, mix in mixes.items()}
        shares = {name: Share(mix.share) for name, mix in mixes.items()}
        parts["judge"] = start(slow_judge(), over_candidates(plain, shares), "series")
        if not whole.node.convex and not whole.ignores_order:
            features = _features(setup, design)
            parts["errors"] = start(Errors(), plain.over(["mix"]), "series")
            parts["ridge"] = start(ByHorizon(), features)
            parts["ridge judge"] = start(
                slow_judge(), features.over(["plain", "corrected"])
            )
        if categorical:
            shifts = with_context(Centre(whole.node.convex), categorical)
            parts["context"] = start(shifts, centred(setup))
        if whole.caps_influence and (bounds := rule._bounds()):
            mix = capped(MLPoly(discount=0.95), loosest(bounds, setup))
            parts["capped scale"] = start(scale, setup, "series")
            parts["caps"] = start(mix, centred(setup))
        if quantiles:
            parts |= intervals.start_parts(plain, quantiles)
        return cls(parts, design)

    def setups_for(self, setup: Setup) -> dict[str, Setup]:
        setups = {
            "scale": setup,
            **dict.fromkeys(self.design.mixes, unbounded(setup)),
            "ridge": _features(setup, self.design),
            "context": centred(setup),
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
        free = rows._replace(F=self._without_capped(rows.F))
        measured = run("scale", Rows(free.F, rows.y))
        wild = np.zeros(len(rows.y), bool)
        if measured.set_aside is not None:
            wild = measured.set_aside[:, -1]
        scaled = self._scaled(free._replace(y=np.where(wild, np.nan, rows.y)), measured)
        # What the parts by horizon are given: the horizon's group, and the time.
        when = np.column_stack([horizon_group(rows.horizon), rows.stamps]).astype(float)

        point, shift = self._mixed(run, scaled), np.zeros(len(wild))
        if "ridge" in self.parts:
            point = self._corrected(run, scaled, when, point)
        if "context" in self.parts:
            point = self._in_context(run, scaled, rows.given, point)
        if "ridge" in self.parts:
            shift = measured.forecast - scaled.known.centre  # a lasting one, if any
            held = point.forecast.clip(scaled.known.floor, scaled.known.ceiling)
            point = point._replace(forecast=held + shift)
        trust = scaled.trust
        if "caps" in self.parts:
            report = run("capped scale", Rows(rows.F, rows.y)).report
            trust = np.where(self._is_capped, report[:, N_MEASURED:] > 0, trust)
            everyone = scaled._replace(F=rows.F, trust=trust, y=scaled.y + shift)
            point = self._with_capped(run, everyone, point)

        forecast, ends = point.forecast.clip(*self.setup.y_range), None
        if rows.Q is not None:
            gaps = intervals.error_quantiles(
                run, scaled, rows.Q, forecast - shift, when
            )
            ends = intervals.around(forecast, gaps, scaled, rows.Q, self.setup)
        set_aside = np.column_stack([(trust == 0) & ~np.isnan(rows.F), wild])
        no_report = np.empty((len(forecast), 0))
        return Issued(forecast, point.weights, no_report, set_aside, ends, point.causes)

    def _scaled(self, rows: Rows, measured: Issued) -> Scaled:
        share = self.design.spread_share
        known = Measured(*np.ascontiguousarray(measured.report[:, :N_MEASURED].T))
        error = np.where(np.isnan(known.error), known.spread, known.error)
        scale = (error + share * known.spread) / (1 + share)
        inverse = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
        weight = 1.0 * (scale > 0)
        if rows.size is not None or self.design.in_own_units:
            degree = 1 if self.setup.loss._is_linear else 2
            weight *= (scale / (1 if rows.size is None else rows.size)) ** degree
        y = rows.y - (measured.forecast - known.centre)
        trust = np.nan_to_num(measured.report[:, N_MEASURED:])
        return Scaled(known, scale, inverse, rows.F, trust, y, np.nan_to_num(weight))

    def _bounded(self, rows: Scaled, error: Floats) -> Floats:
        """Return row weights by which no large error can steer what series share."""
        limit = self.design.large_error
        return rows.weight * bounded_weight(error, limit, self.setup.loss)

    def _mixed(self, run: Run, rows: Scaled) -> Point:
        """Run each mix of the experts, and let each series weigh the mixes."""
        centre, scale, inverse = rows.known.centre, rows.scale, rows.inverse
        weight = self._bounded(rows, (rows.y - centre) * inverse)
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

    def _corrected(self, run: Run, rows: Scaled, when: Floats, mix: Point) -> Point:
        """Add a regression on the series' latest errors and on the experts' gaps."""
        design, inverse, n = self.design, rows.inverse[:, None], len(mix.forecast)
        latest = run("errors", Rows(mix.forecast[:, None], rows.y, given=when)).report
        n_common, n_gaps = latest.shape[1] + 1, min(rows.F.shape[1], design.max_gaps)
        features = np.full((n, n_common + n_gaps), design.constant)
        limit = design.large_feature
        features[:, : n_common - 1] = (latest * inverse).clip(-limit, limit)
        trust = rows.trust[:, :n_gaps]
        gaps = trust * inverse * (rows.F[:, :n_gaps] - mix.forecast[:, None])
        features[:, n_common:] = np.where(trust > 0, gaps, 0)

        target = (rows.y - mix.forecast) * rows.inverse
        weight = self._bounded(rows, target)
        ridge = run("ridge", Rows(features, target, weight=weight, given=when[:, :1]))
        either = np.column_stack([np.zeros(n), ridge.forecast])
        judge = run("ridge judge", Rows(either, target, weight=weight))

        # The part of the correction that moves with the experts belongs in the weights.
        slopes = judge.weights[:, 1:] * ridge.weights
        tilts = slopes[:, n_common:] * trust[mix.kept]
        weights = mix.weights * (1 - tilts.sum(axis=1, keepdims=True))
        weights[:, :n_gaps] += tilts
        recent = [LAST, RECENT, AT_HORIZON, LAST_OUTCOME]
        cause = (slopes[:, recent] * features[mix.kept, recent]).sum(axis=1)
        causes = mix.causes | {Cause.RECENT_ERRORS: cause * rows.scale[mix.kept]}
        return Point(mix.forecast + rows.scale * judge.forecast, weights, causes)

    def _in_context(
        self, run: Run, rows: Scaled, context: Floats | None, old: Point
    ) -> Point:
        """Shift the forecast by what the specialists of its context have learnt."""
        gaps = (rows.F - old.forecast[:, None]) * rows.inverse[:, None]
        error = (rows.y - old.forecast) * rows.inverse
        shift = run(
            "context", Rows(gaps, error, rows.trust, rows.weight, given=context)
        )
        weights = old.weights * (1 - shift.weights.sum(axis=1, keepdims=True))
        new = Point(
            old.forecast + rows.scale * shift.forecast, weights + shift.weights, {}
        )
        cause = new.offset(rows.F) - old.offset(rows.F)
        return new._replace(causes=old.causes | {Cause.CONTEXT: cause})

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
        weight = self._bounded(rows, error)
        mix = run("caps", Rows(gaps / scale[:, None], error, awake, weight))
        held = mix.weights * self._is_capped
        room = 1 - held.sum(axis=1)
        return Point(
            free.forecast + scale * mix.forecast,
            room[:, None] * free.weights + held,
            {cause: room * part for cause, part in free.causes.items()},
        )
