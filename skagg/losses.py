"""Losses that take parameters. The others are named by a string.

Every loss is called as ``loss(y_true, y_pred)`` and gives one value per element.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from ._engine.callback import callback, derivative_of
from ._engine.loss import Loss, Spec
from ._input.params import check, check_fraction, check_positive
from ._input.types import Floats
from ._public import public

__all__ = ["Custom", "Huber", "Pinball"]

_CLIP = 1e-6


class _Squared(Loss):
    _name, _is_squared, _asks_for_mean = "squared_error", True, True
    _has_no_origin = _is_smooth = True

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
    _name, _asks_for_mean, _is_smooth, _domain = "log_loss", True, True, (0, 1)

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


class _Poisson(Loss):
    """The deviance. A forecast of 0 would cost without limit, so it counts as tiny."""

    _name, _asks_for_mean, _is_smooth, _domain = "poisson", True, True, (0, np.inf)

    @staticmethod
    def _value_at(y: Floats, forecast: Floats, unused: float) -> Floats:
        rate = np.maximum(forecast, 1e-12 * y)
        return 2 * (y * np.log((y + (y == 0)) / (rate + (y == 0))) - y + rate)

    @staticmethod
    def _slope_at(y: Floats, forecast: Floats, unused: float) -> Floats:
        # Its floor is higher, or one such row would outweigh all the others for good.
        rate = np.maximum(forecast, 1e-3 * y)
        return 2 * (rate - y) / (rate + (rate == 0))

    def _check_domain(self, y: np.ndarray) -> None:
        self._refuse(y < 0, y, "needs y that is not negative")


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

    _is_smooth = True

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
    gradient : callable, optional
        ``gradient(y_true, y_pred)``: the derivative of `loss` in `y_pred`. One that
        points the wrong way is refused. By default it is found numerically.

    See Also
    --------
    Pinball, Huber : Ready-made losses with a parameter.

    Examples
    --------
    >>> quartic = Custom(lambda y, p: (p - y) ** 4)
    >>> quartic([0, 0], [1, 2])
    array([ 1., 16.])
    """

    _is_custom = True

    def __init__(
        self,
        loss: Callable[[float, float], float],
        gradient: Callable[[float, float], float] | None = None,
    ) -> None:
        self.loss = loss
        self.gradient = gradient

    def _value(self, y: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        return _elementwise(self.loss, y, forecast)

    def _slope(self, y: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        return _elementwise(self.gradient or derivative_of(self.loss), y, forecast)

    def _check(self) -> None:
        wanted = "a function of (y_true, y_pred)"
        check("loss", self.loss, callable(self.loss), wanted)
        check("gradient", self.gradient, callable(self.gradient), wanted, [None])

    def _check_domain(self, y: np.ndarray) -> None:
        """Refuse a gradient that, on both sides of some outcomes, opposes the loss."""
        if self.gradient is None or not len(known := y[~np.isnan(y)]):
            return
        outcomes = known[:: -(-len(known) // 3)].repeat(2)
        steps = np.resize([0.1, -0.1], len(outcomes)) * np.where(
            outcomes, abs(outcomes), 1
        )
        try:
            with np.errstate(all="ignore"):
                given = self._slope(outcomes, outcomes + steps)
                found = _elementwise(
                    derivative_of(self.loss), outcomes, outcomes + steps
                )
        except Exception:  # these forecasts are made up, and may be outside its domain
            return
        if (given * found < 0).sum() > (given * found > 0).sum():
            k = (given * found < 0).argmax()
            raise ValueError(
                "The custom gradient points the wrong way: at "
                f"y_true={outcomes[k]:g} and y_pred={outcomes[k] + steps[k]:g} it "
                f"gives {given[k]:g}, but the loss's slope in y_pred is {found[k]:g}. "
                "Change its sign, or leave it out."
            )

    def _spec(self) -> Spec:
        slope = callback(
            self.gradient or self.loss, differentiate=self.gradient is None
        )
        return Spec(callback(self.loss), slope, checked=True)

    @property
    def _label(self) -> str:
        return "custom loss"


def _elementwise(function: Callable, y: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    y, forecast = np.broadcast_arrays(y, forecast)
    result, known = np.full(y.shape, np.nan), ~np.isnan(y + forecast)
    result[known] = [function(*pair) for pair in zip(y[known], forecast[known])]
    return result


_NAMED = {
    kind._name: kind for kind in (_Squared, _Absolute, _Percentage, _Log, _Poisson)
}

_LossLike = (
    Literal[
        "squared_error",
        "absolute_error",
        "absolute_percentage_error",
        "log_loss",
        "poisson",
    ]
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
