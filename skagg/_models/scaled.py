"""What a combiner's steps pass on: rows in a common scale, and the forecast so far."""

from typing import NamedTuple

import numpy as np

from .._engine.kernel import Cause
from .._engine.loss import Loss
from .._input.types import Floats
from ..rules._parts.scale import Measured
from ..rules._shared.influence import bounded_weight

#: With no error known, the scale is the models' spread, which says little of later
#: rows.
_WEIGHT_OF_FIRST = 0.02


class Design(NamedTuple):
    """The constants between the parts, which a saved model keeps."""

    in_own_units: bool  # errors count in the series' own units, as with scale=None
    spread_share: float = 0.3  # of the experts' spread in the scale, beside the errors
    large_error: float = 3.0  # in scales; a larger error counts as one of this size
    large_feature: float = 6.0  # in scales; the correction's features are clipped to it
    constant: float = 0.15  # the feature that stands for an intercept
    max_gaps: int = 30  # only so many experts' gaps to the mix are features
    quantiles: tuple[float, ...] = ()  # the ends of the intervals
    aim: float = 0.5  # the quantile that the loss asks for, if a last part finds it


class Scaled(NamedTuple):
    """The rows as the guard has left them. Each array is by row."""

    known: Measured
    scale: Floats  # the size that the row's error is expected to have
    inverse: Floats  # 1 / scale, or 0 where there is no scale
    F: Floats
    trust: Floats  # in each expert, from 0 for one that was set aside to 1
    y: Floats  # less any lasting shift; NaN if it was set aside
    weight: Floats  # of the row, in what the parts learn
    large_error: float
    loss: Loss

    @property
    def reliability(self) -> Floats:
        """By row, how much its scaled error should count towards a quantile."""
        return np.where(np.isnan(self.known.error), _WEIGHT_OF_FIRST, 1.0)

    def bounded(self, error: Floats) -> Floats:
        """Return row weights by which no large error can steer what series share."""
        return self.weight * bounded_weight(error, self.large_error, self.loss)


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
