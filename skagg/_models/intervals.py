"""A combiner's intervals: further parts, around its point forecast.

At each level, three forecasts of the error are mixed under the pinball loss:

- the models' own quantiles, mixed;
- the models' distances from their own point forecasts, mixed;
- a quantile of past errors at that horizon, times the size that a regression expects.

The result is stretched until each series' intervals miss as often as they should. It is
then weighed against a weighted median of the models' quantiles, which starts ahead.
Last, an end drops to 0 where outcomes of 0 are likely enough to need that.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._engine.node import Setup
from .._input.rows import Rows
from .._input.types import Floats
from ..losses import _resolve
from ..rules._blend import Blend
from ..rules._default import fallback
from ..rules._default.skill import Skill
from ..rules._parts.by_horizon import ByHorizon
from ..rules._parts.conformal import Conformal
from ..rules._parts.errors import Errors, Latest
from ..rules._parts.levels import Levels, at_every_level
from ..rules._parts.stretch import Stretch
from ..rules._shared.base import freeze
from .base import Parts, Run
from .rule_state import RuleState
from .screening import Screened as Scaled

_FEATURES = [*Latest._fields[:-1], "spread", "models' width", "no width", "constant"]
#: A quantile or an error further out than this many scales counts as being this far.
_MAX_DISTANCE = 50.0
#: The features of an error's size are clipped to this, so that no row rules the fit.
_MAX_FEATURE = 6.0
#: The expected size of an error stays within exp(±2) scales.
_MAX_LOG_SIZE = 2.0
#: The chance of a 0 is a regression on exp(-forecast / these many scales).
_DECAYS = 1, 3, 9


@dataclass(frozen=True)
class Intervals(Parts):
    levels: tuple[float, ...]
    quantiles: RuleState  # mixes the models' own quantiles
    widths: RuleState  # mixes their distances from their point forecasts
    median: RuleState
    sizes: RuleState  # each series' latest errors, in logarithms
    size_ridge: RuleState
    past_errors: RuleState
    bands: RuleState
    stretch: RuleState
    fallback: RuleState
    zeros: RuleState

    @classmethod
    def start(cls, setup: Setup, levels: tuple[float, ...]) -> "Intervals":
        skill = Skill(power=4, discount=0.8, prior_rounds=1)
        blend = freeze(Blend([("boa", "boa"), ("skill", skill)], "uniform"))
        mix, start = Levels([(blend, 1.0)], levels), RuleState.start
        squared = replace(setup, loss=_resolve("squared_error"))
        sources = setup.over(["quantiles", "widths", "past errors"])
        ends = squared.over([str(level) for level in levels])
        of_models = at_every_level(setup, levels)
        selector = Levels([(fallback.selector(), 1.0)], levels, None)
        zeros = ByHorizon(penalty=0.01, least=1, discount=0.95)
        return cls(
            levels=levels,
            quantiles=start(mix, of_models),
            widths=start(mix, of_models),
            median=start(Levels([(fallback.median(), 1.0)], levels, None), of_models),
            sizes=start(Errors(), squared.over(["zero"]), "series"),
            size_ridge=start(ByHorizon(least=20), squared.over(_FEATURES)),
            past_errors=start(Conformal(levels), squared.over(["zero"])),
            bands=start(mix, at_every_level(sources, levels)),
            stretch=start(Stretch(levels), ends, "series"),
            fallback=start(selector, at_every_level(fallback.rivals(setup), levels)),
            zeros=start(zeros, squared.over([str(decay) for decay in _DECAYS])),
        )

    def with_setup(self, setup: Setup) -> Self:
        of_models = at_every_level(setup, self.levels)
        return replace(
            self,
            quantiles=self.quantiles.with_setup(of_models),
            widths=self.widths.with_setup(of_models),
            median=self.median.with_setup(of_models),
        )


def error_quantiles(
    run: Run,
    parts: Intervals,
    rows: Scaled,
    Q: Floats,
    point: Floats,
    when: Floats,
) -> Floats:
    """Return each row's quantiles, less its point forecast.

    Q has the models' own quantiles, by row, level and model.
    """
    n, n_levels, _ = Q.shape
    share = rows.reliability
    error, weight = (rows.y - point) * rows.inverse, share * rows.weight
    # An off-season that every model knew of says nothing about errors.
    weight[(rows.spread == 0) & (rows.y == rows.known.centre)] = 0
    counts = share * (weight > 0)  # for coverage, every series counts alike

    awake, candidates = np.tile(1.0 * ~np.isnan(rows.F), n_levels), []
    from_point, widths = (
        ((Q - centre) * rows.inverse[:, None, None]).reshape(n, -1)
        for centre in (point[:, None, None], rows.F[:, None])
    )
    for part, gaps in (parts.quantiles, from_point), (parts.widths, widths):
        F = gaps.clip(-_MAX_DISTANCE, _MAX_DISTANCE)
        candidates.append(run(part, Rows(F, error, awake, weight)).report[:, :-1])

    # Sizes are learnt in logarithms, shifted so that an error of one scale is near 0.
    zero, horizon = np.where(np.isnan(point), np.nan, 0.0)[:, None], when[:, :1]
    log_size = np.log(np.minimum(abs(error), _MAX_DISTANCE) + 0.5) - 0.2
    past = run(parts.sizes, Rows(zero, log_size, weight=counts, given=when)).report[
        :, :-1
    ]
    width = (candidates[1][:, n_levels // 2] - candidates[1][:, n_levels // 2 - 1]) / 2
    spread = rows.spread * rows.inverse
    columns = [past, spread, np.nan_to_num(width), np.isnan(width), zero + 1]
    features = np.column_stack(columns).clip(-_MAX_FEATURE, _MAX_FEATURE)
    ridge = run(
        parts.size_ridge, Rows(features, log_size, weight=weight, given=horizon)
    )
    size = np.exp(ridge.forecast.clip(-_MAX_LOG_SIZE, _MAX_LOG_SIZE))
    scores = Rows(zero, error / size, weight=counts, given=horizon)
    candidates.append(size[:, None] * run(parts.past_errors, scores).report)

    F = np.stack(candidates, axis=2).reshape(n, -1)
    ends = run(parts.bands, Rows(F, error, weight=weight)).report[:, :-1]
    ends = run(parts.stretch, Rows(ends, error, weight=counts)).report

    models = Rows(from_point, error, 1.0 * (awake > 0), weight)
    median = run(parts.median, models).report[:, :-1]
    F = np.stack([median, ends], axis=2).reshape(n, -1)
    ends = run(parts.fallback, Rows(F, error, weight=weight)).report[:, :-1]
    gaps, to_zero = rows.scale[:, None] * ends, -point[:, None]
    is_zero = (
        _chance_of_zero(run, parts.zeros, rows, point, counts)[:, None] > parts.levels
    )
    return np.where(is_zero, np.minimum(gaps, to_zero), gaps)


def _chance_of_zero(
    run: Run, part: RuleState, rows: Scaled, point: Floats, weight: Floats
) -> Floats:
    """Learn how often outcomes are exactly 0, from the forecast's distance above 0.

    An end just above 0 misses every one of them, however small its error.
    """
    features = np.exp(-(point.clip(0) * rows.inverse)[:, None] / _DECAYS)
    is_zero = np.where(np.isnan(rows.y), np.nan, rows.y == 0)
    one_group = np.zeros((len(point), 1))
    return run(part, Rows(features, is_zero, weight=weight, given=one_group)).forecast


def around(
    point: Floats, gaps: Floats, rows: Scaled, Q: Floats, setup: Setup
) -> Floats:
    """Return ends that do not cross, and hold the point unless it aims at a tail."""
    if (blind := (rows.scale == 0) & (rows.known.error == 0)).any():
        # The models agree and no error is known, so only their own intervals tell.
        ends = np.ma.median(np.ma.masked_invalid(Q[blind]), axis=2).filled(np.nan)
        gaps[blind] = ends - point[blind, None]
    half = gaps.shape[1] // 2
    if getattr(setup.loss, "quantile", 0.5) == 0.5:
        gaps[:, :half] = gaps[:, :half].clip(max=0)
        gaps[:, half:] = gaps[:, half:].clip(min=0)
    known = ~np.isnan(gaps)
    gaps[known] = np.fmax.accumulate(gaps, axis=1)[known]
    return (point[:, None] + gaps).clip(*setup.y_range)
