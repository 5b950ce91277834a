"""Parameters as they were when learning began, so that any later change is noticed."""

from collections.abc import Mapping
from numbers import Number
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator

from .._storage.names import parameter_defaults

_PLAIN = {type(None), bool, int, float, str}


class _Opaque:
    """An object with no parameters to compare, so its identity or content must do."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Opaque):
            return False
        return self.value is other.value or repr(self) == repr(other)

    def __repr__(self) -> str:
        try:
            return joblib.hash(self.value)
        except Exception:  # it cannot be pickled, as a lambda cannot
            return object.__repr__(self.value)


class Former(NamedTuple):
    """All that a stored model keeps of a parameter that has been changed."""

    text: str


def snapshot(value: Any) -> Any:
    """Nested tuples that are equal for equal settings, whatever types hold them."""
    if type(value) in _PLAIN:
        return value if value == value else "NaN"
    if isinstance(value, np.generic | np.ndarray):
        return snapshot(value.tolist())
    if isinstance(value, list | tuple | range):
        return tuple(map(snapshot, value))
    if isinstance(value, Mapping | pd.Series):
        pairs = ((str(key), snapshot(item)) for key, item in value.items())
        return "by name", *sorted(pairs, key=lambda pair: pair[0])
    if hasattr(value, "get_params") and not isinstance(value, type | FrozenEstimator):
        return type(value).__name__, *snapshot(_params(value))
    return value if isinstance(value, Number | _Opaque) else _Opaque(value)


def _params(estimator: Any) -> dict[str, Any]:
    if type(estimator).__module__.startswith("skagg"):  # ten times as quick
        return {k: getattr(estimator, k) for k in parameter_defaults(type(estimator))}
    return estimator.get_params(deep=False)


def with_content(estimator: Any) -> Any:
    """Stands for an estimator whose fit matters, and not only its parameters."""
    return _Opaque(estimator)


def describe(taken: Any) -> str:
    return taken.text if isinstance(taken, Former) else joblib.hash(repr(taken))


def changed_names(before: dict[str, Any], params: dict[str, Any]) -> list[str]:
    changed = []
    for name, value in params.items():
        was = before[name]
        if was is value:
            continue
        if isinstance(was, Former):  # format version 1 kept the parameter's repr
            same = was.text in (describe(snapshot(value)), repr(value))
        else:
            same = was == snapshot(value)
        if not same:
            changed.append(name)
    return changed
