"""Losses that take parameters. The others are named by a string.

Every loss is called as ``loss(y_true, y_pred)`` and gives one value per element.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from ._engine.callback import callback
from ._engine.loss import Loss, Spec
from ._input.params import check, check_fraction, check_positive
from ._input.types import Floats
from ._public import public

__all__ = ["Custom", "Huber", "Pinball"]

_CLIP = 1e-6


class _Squared(Loss):
    _name, _is_squared, _asks_for_mean = "squared_error", True, True
    _has_no_origin = True

    @staticmethod
    def _value_at(y: Floats, forecast: Floats, unused: float) -> Floats:
        return (forecast - y) ** 2

    @staticmethod
    def _slope_at(y: Floats, forecast: Floats, unused: float) -> Floats:
        return 2 * (forecast - y)


class _Absolute(Loss):
    _name, _is_linear, _has_no_origin = "absolute_error", True, True

    @staticmethod
    def _value_at(y: Floats, forecast: Floats, unused: float) -> Floats:
        return abs(forecast - y)

    @staticmethod
    def _slope_at(y: Floats, forecast: Floats, unused: float) -> Floats:
        return np.sign(forecast - y)


class _Percentage(Loss):
    _name, _is_linear = "absolute_percentage_error", True

    @staticmethod
    def _value_at(y: Floats, forecast: Floats, unused: float) -> Floats:
        return abs(forecast - y) / abs(y)

    @staticmethod
    def _slope_at(y: Floats, forecast: Floats, unused: float) -> Floats:
        return np.sign(forecast - y) / abs(y)

    def _check_domain(self, y: np.ndarray) -> None:
        self._refuse(y == 0, y, "divides by y, which must not be 0")


class _Log(Loss):
    _name, _asks_for_mean = "log_loss", True

    @staticmethod
    def _value_at(y: Floats, forecast: Floats, unused: float) -> Floats:
        p = np.minimum(np.maximum(forecast, _CLIP), 1 - _CLIP)
        return -y * np.log(p) - (1 - y) * np.log1p(-p)

    @staticmethod
    def _slope_at(y: Floats, forecast: Floats, unused: float) -> Floats:
        p = np.minimum(np.maximum(forecast, _CLIP), 1 - _CLIP)
        return (p - y) / (p * (1 - p))

    def _check_domain(self, y: np.ndarray) -> None:
        self._refuse((y < 0) | (y > 1), y, "needs y between 0 and 1")

    def _check_forecasts(self, F: np.ndarray, names: Sequence[str]) -> None:
        # A stray code, or a slight overshoot, is not a column in percent.
        counts = ((F > 1.5) & (F <= 100)).sum(axis=0)
        if (bad := counts > (F > 0).sum(axis=0) / 10).any():
            raise ValueError(
                f"loss='log_loss' needs probabilities from 0 to 1, but "
                f"{names[bad.argmax()]!r} reaches {np.nanmax(F[:, bad.argmax()]):g}. "
                "If it is in percent, divide it by 100."
            )


@public("skagg.losses")
class Pinball(Loss):
    """The loss that a quantile minimises.

    Each unit by which the forecast is too low costs `quantile`, and each unit by which
    it is too high costs 1 − `quantile`.

    Parameters
    ----------
    quantile : float, default=0.5
        The level, strictly between 0 and 1.

    See Also
    --------
    skagg.QuantileAggregator : Many levels at once.

    Examples
    --------
    >>> Pinball(0.75)([10, 10], [6, 14])
    array([3., 1.])
    """

    _is_linear = _has_no_origin = True

    def __init__(self, quantile: float = 0.5) -> None:
        self.quantile = quantile

    @staticmethod
    def _value_at(y: Floats, forecast: Floats, quantile: float | Floats) -> Floats:
        return (forecast - y) * ((forecast > y) - quantile)

    @staticmethod
    def _slope_at(y: Floats, forecast: Floats, quantile: float) -> Floats:
        return (forecast > y) - quantile

    def _parameter(self) -> float:
        return self.quantile

    def _check(self) -> None:
        check_fraction("quantile", self.quantile)


@public("skagg.losses")
class Huber(Loss):
    """Half the squared error up to `delta`, and linear beyond.

    Parameters
    ----------
    delta : float, default=1.0
        Where the loss turns linear, in the outcome's units.

    See Also
    --------
    Pinball : Linear throughout, and free of units.

    Examples
    --------
    >>> Huber(2.0)([0, 0], [1, 5])
    array([0.5, 8. ])
    """

    def __init__(self, delta: float = 1.0) -> None:
        self.delta = delta

    @staticmethod
    def _value_at(y: Floats, forecast: Floats, delta: float) -> Floats:
        inner = np.minimum(abs(forecast - y), delta)
        return inner * (abs(forecast - y) - inner / 2)

    @staticmethod
    def _slope_at(y: Floats, forecast: Floats, delta: float) -> Floats:
        return np.minimum(np.maximum(forecast - y, -delta), delta)

    def _parameter(self) -> float:
        return self.delta

    def _check(self) -> None:
        check_positive("delta", self.delta)


@public("skagg.losses")
class Custom(Loss):
    """Your own loss, which should be convex in the forecast.

    Both functions get two floats. They are compiled if Numba can compile them, and
    then read their globals once, when a model is fitted or loaded. Otherwise they are
    called in Python, which is much slower.

    Parameters
    ----------
    loss : callable
        ``loss(y_true, y_pred)``.
    gradient : callable
        ``gradient(y_true, y_pred)``: the derivative of `loss` in `y_pred`.

    See Also
    --------
    Pinball, Huber : Ready-made losses with a parameter.

    Examples
    --------
    >>> quartic = Custom(lambda y, p: (p - y) ** 4, lambda y, p: 4 * (p - y) ** 3)
    >>> quartic([0, 0], [1, 2])
    array([ 1., 16.])
    """

    def __init__(
        self,
        loss: Callable[[float, float], float],
        gradient: Callable[[float, float], float],
    ) -> None:
        self.loss = loss
        self.gradient = gradient

    def _value(self, y: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        return _elementwise(self.loss, y, forecast)

    def _slope(self, y: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        return _elementwise(self.gradient, y, forecast)

    def _check(self) -> None:
        for name, function in self.get_params(deep=False).items():
            check(name, function, callable(function), "a function of (y_true, y_pred)")

    def _spec(self) -> Spec:
        return Spec(callback(self.loss), callback(self.gradient), checked=True)

    @property
    def _label(self) -> str:
        return "custom loss"


def _elementwise(function: Callable, y: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    y, forecast = np.broadcast_arrays(y, forecast)
    result, known = np.full(y.shape, np.nan), ~np.isnan(y + forecast)
    result[known] = [function(*pair) for pair in zip(y[known], forecast[known])]
    return result


_NAMED = {kind._name: kind for kind in (_Squared, _Absolute, _Percentage, _Log)}

_LossLike = (
    Literal["squared_error", "absolute_error", "absolute_percentage_error", "log_loss"]
    | Loss
)


def _resolve(loss: object) -> Loss:
    """Return a checked loss object for a `loss` argument."""
    check("loss", loss, isinstance(loss, Loss), "an object from skagg.losses", _NAMED)
    if isinstance(loss, Loss):
        resolved = type(loss)(**loss.get_params(deep=False))
    else:
        resolved = _NAMED[str(loss)]()
    resolved._check()
    return resolved
