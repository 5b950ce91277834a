"""What a loss is, and how kernels evaluate one. `skagg.losses` has the formulas."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator

from .jit import c_function, compiled
from .lanes import Number, call_address, every, where


class Spec(NamedTuple):
    """A kernel's `loss` field. With no addresses it is the squared error, inlined."""

    value: int = 0  # the address of a function of (y, forecast, parameter)
    slope: int = 0
    parameter: float = 0.0
    checked: bool = False  # a result that is not finite raises `fault`
    fault: bool = False


VALUE, SLOPE, PARAMETER, CHECKED, FAULT = range(len(Spec._fields))


class Loss(BaseEstimator):
    """A loss is two formulas and its traits.

    The formulas take (y, forecast, parameter). NumPy runs them on arrays, and Numba
    compiles the same lines for the kernels.
    """

    _value_at: ClassVar[Callable]
    _slope_at: ClassVar[Callable]

    _name: ClassVar[str] = ""  # the string that stands for it, if any
    _is_squared: ClassVar[bool] = False
    _asks_for_mean: ClassVar[bool] = False  # the mean outcome minimises it
    _is_linear: ClassVar[bool] = False  # on each side of the outcome
    _is_smooth: ClassVar[bool] = False  # its slope has no jumps
    _is_custom: ClassVar[bool] = False
    _domain: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # of a valid forecast
    _has_no_origin: ClassVar[bool] = False  # a·y + b only multiplies it by a constant

    def __call__(self, y_true: ArrayLike, y_pred: ArrayLike) -> NDArray[np.float64]:
        """The loss of each forecast; NaN where either value is missing."""
        return self._value(np.asarray(y_true, float), np.asarray(y_pred, float))

    def _parameter(self) -> float:
        return 0.0

    def _check(self) -> None:
        """Refuse parameters that are not valid."""

    def _check_outcomes(self, y: np.ndarray, y_range: tuple[float, float]) -> None:
        """Check the outcomes that will be learnt. Those out of range are set aside."""
        if y_range != (-np.inf, np.inf):
            y = np.where((y < y_range[0]) | (y > y_range[1]), np.nan, y)
        self._check_domain(y)

    def _check_domain(self, y: np.ndarray) -> None:
        """Refuse outcomes for which the loss is not defined."""

    def _check_forecasts(self, F: np.ndarray, names: Sequence[str]) -> None:
        """Refuse columns that cannot be forecasts for this loss."""

    def _value(self, y: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        return type(self)._value_at(y, forecast, self._parameter())

    def _slope(self, y: np.ndarray, forecast: np.ndarray) -> np.ndarray:
        return type(self)._slope_at(y, forecast, self._parameter())

    def _spec(self) -> Spec:
        if self._is_squared:
            return Spec()
        value, slope = map(c_function, (type(self)._value_at, type(self)._slope_at))
        return Spec(value().address, slope().address, self._parameter())

    @property
    def _label(self) -> str:
        return self._name or repr(self)

    def _refuse(self, bad: np.ndarray, y: np.ndarray, need: str) -> None:
        if bad.any():
            row = bad.argmax()
            raise ValueError(f"loss={self._name!r} {need}; row {row} has y={y[row]}.")


@compiled
def difference(a: Number, b: Number) -> Number:
    """Return a - b, or 0 if only rounding parts them, which rules would magnify."""
    return where(abs(a - b) > 1e-14 * abs(a), a - b, 0.0)


@compiled
def _call(spec: np.ndarray, slot: int, y: float, forecast: Number) -> Number:
    value = call_address(int(spec[slot]), y, forecast, spec[PARAMETER])
    if spec[CHECKED] and not every(abs(value) < np.inf):
        spec[FAULT] = 1.0
    return value


@compiled
def loss(spec: np.ndarray, y: float, forecast: Number) -> Number:
    if spec[VALUE]:
        return _call(spec, VALUE, y, forecast)
    return (forecast - y) * (forecast - y)


@compiled
def slope(spec: np.ndarray, y: float, forecast: Number) -> Number:
    """Return the loss's derivative in the forecast."""
    error = difference(forecast, y)
    if spec[SLOPE]:
        return _call(spec, SLOPE, y, where(abs(error) > 0, forecast, y))
    return 2 * error
