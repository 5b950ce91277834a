"""A combiner's intervals: further stages, around its point forecast.

At each level, three forecasts of the error are mixed under the pinball loss:

- the models' own quantiles, mixed;
- the models' distances from their own point forecasts, mixed;
- a quantile of past errors at that horizon, times the size that a regression expects.

The result is stretched until each series' intervals miss as often as they should.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._engine.node import Setup
from ..losses import _resolve
from ..rules._blend import Blend
from ..rules._default.skill import Skill
from ..rules._shared.base import freeze
from ..rules._stages.by_horizon import ByHorizon
from ..rules._stages.conformal import Conformal
from ..rules._stages.errors import Errors, Latest
from ..rules._stages.levels import Levels, at_every_level
from ..rules._stages.stretch import Stretch
from .stage import Inputs, Stage

OF_MODELS = "models' quantiles", "models' widths"
_FEATURES = [*Latest._fields[:-1], "spread", "models' width", "no width", "constant"]
_FAR, _LARGE = 50.0, 6.0  # in scales
_MOST_LOG = 2.0  # expected sizes stay within exp(±2) scales
# With no error known, the scale is the models' spread, which says little of later rows.
_WEIGHT_OF_FIRST = 0.02


def start_stages(setup: Setup, quantiles: tuple[float, ...]) -> dict[str, Stage]:
    skill = Skill(power=4, discount=0.8, doubt=1)
    mix = Levels(
        [(freeze(Blend([("boa", "boa"), ("skill", skill)], "uniform")), 1.0)], quantiles
    )
    squared = replace(setup, loss=_resolve("squared_error"))
    candidates = at_every_level(setup.over([*OF_MODELS, "past errors"]), quantiles)
    ends = squared.over([str(level) for level in quantiles])
    return {
        **{
            name: Stage.start("all", mix, at_every_level(setup, quantiles))
            for name in OF_MODELS
        },
        "sizes": Stage.start("series", Errors(), squared.over(["zero"])),
        "size ridge": Stage.start("all", ByHorizon(least=20), squared.over(_FEATURES)),
        "past errors": Stage.start("all", Conformal(quantiles), squared.over(["zero"])),
        "bands": Stage.start("all", mix, candidates),
        "stretch": Stage.start("series", Stretch(quantiles), ends),
    }


def issue_bands(
    run: Any, rows: Any, Q: np.ndarray, point: np.ndarray, given: np.ndarray
) -> np.ndarray:
    """Each row's quantiles, less its point forecast. Q is by row, level and expert."""
    (n, n_levels, _), inverse = Q.shape, rows.inverse
    share = np.where(np.isnan(rows.known.error), _WEIGHT_OF_FIRST, 1.0)
    error, weight = (rows.y - point) * inverse, share * rows.weight
    counts = share * (weight > 0)  # for coverage, every series counts alike
    awake, candidates = np.tile(rows.trust, n_levels), []
    for name, centre in zip(OF_MODELS, (point[:, None, None], rows.F[:, None])):
        F = ((Q - centre) * inverse[:, None, None]).clip(-_FAR, _FAR).reshape(n, -1)
        candidates.append(run(name, Inputs(F, error, weight, awake)).issued[:, 1:-1])

    # Sizes are learnt in logs. That of a typical error of one scale is near 0.
    zero, slot = np.where(np.isnan(point), np.nan, 0.0)[:, None], given[:, :1]
    log_size = np.log(np.minimum(abs(error), _FAR) + 0.5) - 0.2
    past = run("sizes", Inputs(zero, log_size, counts, given=given)).issued[:, 1:-1]
    width = (candidates[1][:, n_levels // 2] - candidates[1][:, n_levels // 2 - 1]) / 2
    spread = rows.known.spread * inverse
    features = np.column_stack(
        [past, spread, np.nan_to_num(width), np.isnan(width), zero + 1]
    ).clip(-_LARGE, _LARGE)
    ridge = run("size ridge", Inputs(features, log_size, weight, given=slot))
    size = np.exp(ridge.issued[:, :1].clip(-_MOST_LOG, _MOST_LOG))
    scores = Inputs(zero, error / size[:, 0], counts, given=slot)
    candidates.append(size * run("past errors", scores).issued[:, 1:])

    F = np.stack(candidates, axis=2).reshape(n, -1)
    gaps = run("bands", Inputs(F, error, weight)).issued[:, 1:-1]
    gaps = run("stretch", Inputs(gaps, error, counts)).issued[:, 1:]
    return rows.scale[:, None] * gaps
