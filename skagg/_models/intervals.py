"""A combiner's intervals: further parts, around its point forecast.

At each level, three forecasts of the error are mixed under the pinball loss:

- the models' own quantiles, mixed;
- the models' distances from their own point forecasts, mixed;
- a quantile of past errors at that horizon, times the size that a regression expects.

The result is stretched until each series' intervals miss as often as they should.
"""

from dataclasses import replace

import numpy as np

from .._engine.node import Setup
from .._input.rows import Rows
from .._input.types import Floats
from ..losses import _resolve
from ..rules._blend import Blend
from ..rules._default.skill import Skill
from ..rules._parts.by_horizon import ByHorizon
from ..rules._parts.conformal import Conformal
from ..rules._parts.errors import Errors, Latest
from ..rules._parts.levels import Levels, at_every_level
from ..rules._parts.stretch import Stretch
from ..rules._shared.base import freeze
from .base import Run
from .rule_state import RuleState
from .scaled import Scaled

_OF_MODELS = "models' quantiles", "models' widths"
_FEATURES = [*Latest._fields[:-1], "spread", "models' width", "no width", "constant"]
#: A quantile or an error further out than this many scales counts as being this far.
_MAX_DISTANCE = 50.0
#: The features of an error's size are clipped to this, so that no row rules the fit.
_MAX_FEATURE = 6.0
#: The expected size of an error stays within exp(±2) scales.
_MAX_LOG_SIZE = 2.0
#: With no error known, the scale is the models' spread, which says little of later
#: rows.
_WEIGHT_OF_FIRST = 0.02


def start_parts(setup: Setup, quantiles: tuple[float, ...]) -> dict[str, RuleState]:
    skill = Skill(power=4, discount=0.8, doubt=1)
    blend = freeze(Blend([("boa", "boa"), ("skill", skill)], "uniform"))
    mix, start = Levels([(blend, 1.0)], quantiles), RuleState.start
    squared = replace(setup, loss=_resolve("squared_error"))
    candidates = at_every_level(setup.over([*_OF_MODELS, "past errors"]), quantiles)
    ends = squared.over([str(level) for level in quantiles])
    return {
        **{name: start(mix, new) for name, new in setups_for(setup, quantiles).items()},
        "sizes": start(Errors(), squared.over(["zero"]), "series"),
        "size ridge": start(ByHorizon(least=20), squared.over(_FEATURES)),
        "past errors": start(Conformal(quantiles), squared.over(["zero"])),
        "bands": start(mix, candidates),
        "stretch": start(Stretch(quantiles), ends, "series"),
    }


def setups_for(setup: Setup, quantiles: tuple[float, ...]) -> dict[str, Setup]:
    """Return the setups of the parts that have a column for each model and level."""
    return (
        dict.fromkeys(_OF_MODELS, at_every_level(setup, quantiles)) if quantiles else {}
    )


def error_quantiles(
    run: Run, rows: Scaled, Q: Floats, point: Floats, when: Floats
) -> Floats:
    """Return each row's quantiles, less its point forecast.

    Q has the models' own quantiles, by row, level and model.
    """
    n, n_levels, _ = Q.shape
    share = np.where(np.isnan(rows.known.error), _WEIGHT_OF_FIRST, 1.0)
    error, weight = (rows.y - point) * rows.inverse, share * rows.weight
    counts = share * (weight > 0)  # for coverage, every series counts alike

    awake, candidates = np.tile(rows.trust, n_levels), []
    for name, centre in zip(_OF_MODELS, (point[:, None, None], rows.F[:, None])):
        gaps = (Q - centre) * rows.inverse[:, None, None]
        F = gaps.clip(-_MAX_DISTANCE, _MAX_DISTANCE).reshape(n, -1)
        candidates.append(run(name, Rows(F, error, awake, weight)).report[:, :-1])

    # Sizes are learnt in logarithms, shifted so that an error of one scale is near 0.
    zero, horizon = np.where(np.isnan(point), np.nan, 0.0)[:, None], when[:, :1]
    log_size = np.log(np.minimum(abs(error), _MAX_DISTANCE) + 0.5) - 0.2
    past = run("sizes", Rows(zero, log_size, weight=counts, given=when)).report[:, :-1]
    width = (candidates[1][:, n_levels // 2] - candidates[1][:, n_levels // 2 - 1]) / 2
    spread = rows.known.spread * rows.inverse
    columns = [past, spread, np.nan_to_num(width), np.isnan(width), zero + 1]
    features = np.column_stack(columns).clip(-_MAX_FEATURE, _MAX_FEATURE)
    ridge = run("size ridge", Rows(features, log_size, weight=weight, given=horizon))
    size = np.exp(ridge.forecast.clip(-_MAX_LOG_SIZE, _MAX_LOG_SIZE))
    scores = Rows(zero, error / size, weight=counts, given=horizon)
    candidates.append(size[:, None] * run("past errors", scores).report)

    F = np.stack(candidates, axis=2).reshape(n, -1)
    ends = run("bands", Rows(F, error, weight=weight)).report[:, :-1]
    return rows.scale[:, None] * run("stretch", Rows(ends, error, weight=counts)).report


def around(
    point: Floats, gaps: Floats, rows: Scaled, Q: Floats, setup: Setup
) -> Floats:
    """Return ends that do not cross, and hold the point unless it aims at a tail."""
    if (blind := (rows.scale == 0) & np.isnan(rows.known.error)).any():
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
