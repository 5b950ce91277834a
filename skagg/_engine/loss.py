"""How kernels evaluate a loss, on floats or lanes. `skagg.losses` has the formulas."""

from typing import Any, NamedTuple

import numpy as np

from .jit import compiled
from .lanes import call_address, every, where


class Spec(NamedTuple):
    """A kernel's `loss` field. With no addresses it is the squared error, inlined."""

    value: int = 0  # the address of a function of (y, forecast, parameter)
    slope: int = 0
    parameter: float = 0.0
    checked: bool = False  # a result that is not finite raises `fault`
    fault: bool = False


VALUE, SLOPE, PARAMETER, CHECKED, FAULT = range(len(Spec._fields))


@compiled
def difference(a: Any, b: Any) -> Any:
    """a - b, or 0 if only rounding parts them: rules would magnify that noise."""
    return where(abs(a - b) > 1e-14 * abs(a), a - b, 0.0)


@compiled
def _call(spec: Any, slot: int, y: float, forecast: Any) -> Any:
    value = call_address(int(spec[slot]), y, forecast, spec[PARAMETER])
    if spec[CHECKED] and not every(abs(value) < np.inf):
        spec[FAULT] = 1.0
    return value


@compiled
def loss(spec: Any, y: float, forecast: Any) -> Any:
    if spec[VALUE]:
        return _call(spec, VALUE, y, forecast)
    return (forecast - y) * (forecast - y)


@compiled
def slope(spec: Any, y: float, forecast: Any) -> Any:
    """The loss's derivative in the forecast."""
    error = difference(forecast, y)
    if spec[SLOPE]:
        return _call(spec, SLOPE, y, where(abs(error) > 0, forecast, y))
    return 2 * error
