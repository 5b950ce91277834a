"""A combiner's stages, each run on what the earlier ones issued.

1. Each series is guarded and measured, and its rows are centred and scaled.
2. Several mixes run on those rows, some for all series and some for each.
3. Each series weighs the mixes.
4. A ridge for each horizon, shared by all series, corrects the result from the series'
   latest errors. It is weighed against no correction at all.
5. Any context shifts the result, by specialists that all series share.
6. Capped experts, whom the stages so far have not seen, are mixed in.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._engine.kernel import Cause
from .._engine.node import Setup
from .._input.context import Context
from ..rules._auto import Auto
from ..rules._context.contextual import Centre, with_context
from ..rules._default.candidates import Share, over_candidates
from ..rules._default.combining import capped_mix, mixes_for
from ..rules._default.guard import Guard
from ..rules._default.pooling import slow_judge
from ..rules._shared.base import Rule, freeze
from ..rules._shared.influence import bounded_weight
from ..rules._stages.by_horizon import ByHorizon
from ..rules._stages.errors import (
    AT_HORIZON,
    LAST,
    LAST_OUTCOME,
    RECENT,
    Errors,
    Latest,
)
from ..rules._stages.levels import at_every_level
from ..rules._stages.scale import N_MEASURED, Measured, Scale
from . import bands
from .forecasts import Forecasts
from .setups import centred, unbounded
from .stage import Inputs, Outputs, Stage

Run = Callable[[str, Inputs], Outputs]


class Design(NamedTuple):
    """The constants between the stages, which a saved model keeps."""

    mixes: tuple[str, ...]  # the names of those stages
    in_own_units: bool  # errors count in the series' own units, as with scale=None
    spread_share: float = 0.3  # of the scale, beside the recent errors
    large_error: float = 3.0  # in scales; a larger one counts as one of this size
    large_feature: float = 6.0
    constant: float = 0.15  # the feature that stands for an intercept
    max_gaps: int = 30  # the gaps of later experts are no features
    quantiles: tuple[float, ...] = ()  # the ends of the intervals


class Played(NamedTuple):
    """For a timetable's rows. `weights` covers only the last of them."""

    forecast: np.ndarray
    weights: np.ndarray
    bands: Any  # by row and level; None with no intervals
    asleep: np.ndarray  # the forecasts that the guard kept out
    wild_outcome: np.ndarray
    causes: np.ndarray  # of the offset, by `Cause`; for the same rows as `weights`


class Scaled(NamedTuple):
    """The rows as the guard leaves them."""

    known: Measured
    scale: np.ndarray
    inverse: np.ndarray  # 0 where there is no scale
    F: np.ndarray
    trust: np.ndarray
    y: np.ndarray  # less any lasting shift; NaN if it was set aside
    weight: np.ndarray


def _features(setup: Setup, design: Design) -> Setup:
    """The correction's setup. An expert's gap keeps its place as others join."""
    common = [*Latest._fields, "constant"]
    gaps = setup.names[: design.max_gaps]
    return centred(setup).over([*common, *gaps])


def _in_context(
    run: Run, rows: Scaled, context: np.ndarray, mix: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    gaps = (rows.F - mix[:, None]) * rows.inverse[:, None]
    error = (rows.y - mix) * rows.inverse
    shift = run("context", Inputs(gaps, error, rows.weight, rows.trust, context))
    tilts = shift.weights
    weights = weights * (1 - tilts.sum(axis=1, keepdims=True)) + tilts
    return mix + rows.scale * shift.issued[:, 0], weights


class Learner(NamedTuple):
    stages: dict[str, Stage]
    design: Design

    @classmethod
    def start(
        cls,
        rule: Rule,
        setup: Setup,
        in_own_units: bool,
        quantiles: tuple[float, ...],
        context: Context,
    ) -> "Learner":
        mixes, node = mixes_for(rule), freeze(rule)._node(setup)
        design = Design(tuple(mixes), in_own_units, quantiles=quantiles)
        plain = unbounded(setup)
        guarded = any(part.guards for part in node.walk())
        scale = Guard(Scale(), doubtful=2.0) if guarded else Scale()
        stages = {"scale": Stage.start("series", scale, setup)}
        stages |= {name: Stage.start(m.key, m.rule, plain) for name, m in mixes.items()}
        shares = {name: Share(mix.share) for name, mix in mixes.items()}
        stages["judge"] = Stage.start(
            "series", slow_judge(), over_candidates(plain, shares)
        )
        if not node.convex:
            features = _features(setup, design)
            stages["errors"] = Stage.start("series", Errors(), plain.over(["mix"]))
            stages["ridge"] = Stage.start("all", ByHorizon(), features)
            either = features.over(["plain", "corrected"])
            stages["ridge judge"] = Stage.start("all", slow_judge(), either)
        if context.names:
            shifts = with_context(Centre(node.convex), context.categorical)
            stages["context"] = Stage.start("all", shifts, centred(setup))
        if isinstance(rule, Auto) and rule.bounds is not None:
            stages["capped scale"] = Stage.start("series", scale, setup)
            stages["caps"] = Stage.start("all", capped_mix(rule), centred(setup))
        if quantiles:
            stages |= bands.start_stages(plain, quantiles)
        return cls(stages, design)

    @property
    def setup(self) -> Setup:
        return self.stages["scale"].setup

    def adopt(self, setup: Setup) -> "Learner":
        setups = {"scale": setup, **dict.fromkeys(self.design.mixes, unbounded(setup))}
        if "ridge" in self.stages:
            setups["ridge"] = _features(setup, self.design)
        if "context" in self.stages:
            setups["context"] = centred(setup)
        if "caps" in self.stages:
            setups |= {"capped scale": setup, "caps": centred(setup)}
        if quantiles := self.design.quantiles:
            setups |= dict.fromkeys(
                bands.OF_MODELS, at_every_level(unbounded(setup), quantiles)
            )
        changed = {name: self.stages[name].adopt(new) for name, new in setups.items()}
        return self._replace(stages=self.stages | changed)

    def play(
        self, run: Run, rows: Forecasts, columns: list[int], n_weights: int
    ) -> Played:
        """`columns` has each expert's place in the rows' table of models.

        What has been learnt is in the stages that `run` runs, not in these.
        """
        F = everyone = rows.F.take(columns, axis=1)
        if "caps" in self.stages:
            anyone_free = ~np.isnan(F[:, ~self._is_capped]).all(axis=1, keepdims=True)
            F = np.where(self._is_capped & anyone_free, np.nan, F)
        first = run("scale", Inputs(F, rows.y))
        wild = first.aside[:, -1] if len(first.aside) else np.zeros(len(F), bool)
        scaled = self._scaled(F, np.where(wild, np.nan, rows.y), first, rows.size)
        forecast, weights = self._mixed(run, scaled)
        given, shift = np.column_stack([rows.slot, rows.time]).astype(float), 0.0
        kept = slice(len(F) - n_weights, None)
        causes = dict.fromkeys(Cause, np.zeros(n_weights))
        if "ridge" in self.stages:
            forecast, weights, causes[Cause.RECENT_ERRORS] = self._corrected(
                run, scaled, given, forecast, weights
            )
        if "context" in self.stages:
            known = np.nan_to_num(F[kept])
            before = forecast[kept] - (weights * known).sum(axis=1)
            forecast, weights = _in_context(
                run, scaled, rows.context, forecast, weights
            )
            after = forecast[kept] - (weights * known).sum(axis=1)
            causes[Cause.CONTEXT] = after - before
        if "ridge" in self.stages:
            forecast = forecast.clip(scaled.known.floor, scaled.known.ceiling)
            shift = first.issued[:, 0] - scaled.known.centre  # a lasting one, if any
        point, trust = forecast + shift, scaled.trust
        parts = np.column_stack(list(causes.values()))
        if "caps" in self.stages:
            guarded = run("capped scale", Inputs(everyone, rows.y)).issued
            trust = np.where(self._is_capped, guarded[:, 1 + N_MEASURED :] > 0, trust)
            point, held = self._with_capped(run, scaled, everyone, trust, point, shift)
            room = 1 - held.sum(axis=1, keepdims=True)
            weights, parts = room * weights + held, room * parts
        ends, point = None, point.clip(*self.setup.y_range)
        if self.design.quantiles:
            Q = rows.Q[:, :, columns]
            gaps = bands.issue_bands(run, scaled, Q, point - shift, given)
            ends = self._finished(point, gaps, scaled, Q)
        asleep = (trust == 0) & ~np.isnan(everyone)
        return Played(point, weights, ends, asleep, wild, parts)

    @property
    def caps(self) -> np.ndarray | None:
        recipes = (stage.bank.recipe for stage in self.stages.values())
        return next((r.caps for r in recipes if r.caps is not None), None)

    @property
    def _is_capped(self) -> np.ndarray:
        return self.stages["caps"].bank.recipe.node.values["bounded"]

    def _with_capped(
        self, run: Run, rows: Scaled, F: Any, trust: Any, point: Any, shift: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The forecast and the capped experts' weights. The rest stand at `point`."""
        scale = np.where(rows.scale > 0, rows.scale, 1.0)
        gaps = np.where(self._is_capped, F - point[:, None], 0.0) / scale[:, None]
        error = (rows.y + shift - point) / scale
        mix = run(
            "caps", Inputs(gaps, error, self._bounded(rows, error), 1.0 * (trust > 0))
        )
        return point + scale * mix.issued[:, 0], mix.weights * self._is_capped

    def _finished(
        self, point: np.ndarray, gaps: np.ndarray, rows: Scaled, Q: np.ndarray
    ) -> np.ndarray:
        """Intervals that hold the point forecast, unless that is itself a tail's."""
        if (blind := (rows.scale == 0) & np.isnan(rows.known.error)).any():
            # The models agree and no error is known, so only their own intervals tell.
            ends = np.ma.median(np.ma.masked_invalid(Q[blind]), axis=2).filled(np.nan)
            gaps[blind] = ends - point[blind, None]
        half = gaps.shape[1] // 2
        if getattr(self.setup.loss, "quantile", 0.5) == 0.5:
            gaps[:, :half], gaps[:, half:] = (
                gaps[:, :half].clip(max=0),
                gaps[:, half:].clip(0),
            )
        known = ~np.isnan(gaps)
        gaps[known] = np.fmax.accumulate(gaps, axis=1)[known]
        return (point[:, None] + gaps).clip(*self.setup.y_range)

    def _scaled(
        self, F: np.ndarray, y: np.ndarray, first: Outputs, size: Any
    ) -> Scaled:
        report, share = first.issued[:, 1:], self.design.spread_share
        known = Measured(*np.ascontiguousarray(report[:, :N_MEASURED].T))
        error = np.where(np.isnan(known.error), known.spread, known.error)
        scale = (error + share * known.spread) / (1 + share)
        inverse = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
        weight = 1.0 * (scale > 0)
        if size is not None or self.design.in_own_units:
            weight *= (scale / (1 if size is None else size)) ** self._degree
        y = y - (first.issued[:, 0] - known.centre)
        trust = np.nan_to_num(report[:, N_MEASURED:])
        return Scaled(known, scale, inverse, F, trust, y, np.nan_to_num(weight))

    @property
    def _degree(self) -> int:
        return 1 if self.setup.loss._is_linear else 2

    def _bounded(self, rows: Scaled, error: np.ndarray) -> np.ndarray:
        """Row weights by which no wild error, in scales, can steer what all share."""
        return rows.weight * bounded_weight(
            error, self.design.large_error, self.setup.loss
        )

    def _mixed(self, run: Run, rows: Scaled) -> tuple[np.ndarray, np.ndarray]:
        centre, scale, inverse = rows.known.centre, rows.scale, rows.inverse
        weight = self._bounded(rows, (rows.y - centre) * inverse)
        if not self.setup.loss._has_no_origin:  # it needs the values as they are
            centre = 0 * centre
            scale = inverse = np.ones(len(scale))
        F = (rows.F - centre[:, None]) * inverse[:, None]
        y = (rows.y - centre) * inverse
        mixes = [
            run(name, Inputs(F, y, weight, rows.trust)) for name in self.design.mixes
        ]
        candidates = np.column_stack([mix.issued[:, 0] for mix in mixes])
        judge = run("judge", Inputs(candidates, y, weight))
        weights: Any = sum(
            w[:, None] * mix.weights for w, mix in zip(judge.weights.T, mixes)
        )
        return centre + scale * judge.issued[:, 0], weights

    def _corrected(
        self,
        run: Run,
        rows: Scaled,
        given: np.ndarray,
        mix: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The forecast, the weights, and the part that is due to recent errors."""
        design, inverse, n = self.design, rows.inverse[:, None], len(mix)
        latest = run("errors", Inputs(mix[:, None], rows.y, given=given)).issued[:, 1:]
        n_common, n_gaps = latest.shape[1] + 1, min(rows.F.shape[1], design.max_gaps)
        features = np.full((n, n_common + n_gaps), design.constant)
        features[:, : n_common - 1] = (latest * inverse).clip(
            -design.large_feature, design.large_feature
        )
        trust = rows.trust[:, :n_gaps]
        gaps = trust * inverse * (rows.F[:, :n_gaps] - mix[:, None])
        features[:, n_common:] = np.where(trust > 0, gaps, 0)
        target = (rows.y - mix) * rows.inverse
        weight = self._bounded(rows, target)
        ridge = run("ridge", Inputs(features, target, weight, given=given[:, :1]))
        either = np.column_stack([np.zeros(n), ridge.issued[:, 0]])
        judge = run("ridge judge", Inputs(either, target, weight))

        # The part of the correction that moves with the experts belongs in the weights.
        tilts = (
            judge.weights[:, 1:]
            * ridge.weights[:, n_common:]
            * trust[n - len(weights) :]
        )
        weights = weights * (1 - tilts.sum(axis=1, keepdims=True))
        weights[:, :n_gaps] += tilts
        kept = slice(n - len(weights), None)
        recent = [LAST, RECENT, AT_HORIZON, LAST_OUTCOME]
        part = (ridge.weights[:, recent] * features[kept][:, recent]).sum(axis=1)
        part *= judge.weights[:, 1] * rows.scale[kept]
        return mix + rows.scale * judge.issued[:, 0], weights, part
