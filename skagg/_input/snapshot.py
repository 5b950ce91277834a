"""Parameters as they were when learning began, so that any later change is noticed."""

from collections.abc import Mapping
from contextlib import suppress
from numbers import Number
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from pandas.tseries.offsets import BaseOffset
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator

from .._public import parameter_defaults

_PLAIN = {type(None), bool, int, float, str}


class _Opaque:
    """An object with no parameters to compare, so its identity or content must do."""

    def __init__(self, value: object) -> None:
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


class Digest(NamedTuple):
    """A hash of the old value of a parameter that was changed before a save."""

    text: str


def snapshot(value: object) -> Any:
    """Return nested tuples that are equal for equal settings, in any types."""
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
    return value if isinstance(value, Number | _Opaque | BaseOffset) else _Opaque(value)


def _params(estimator: BaseEstimator) -> dict[str, object]:
    """Read the attributes where those are the parameters, as it is far quicker."""
    if type(estimator).__module__.startswith(("skagg.", "sklearn.")):
        with suppress(AttributeError):
            names = parameter_defaults(type(estimator))
            return {name: getattr(estimator, name) for name in names}
    return estimator.get_params(deep=False)


def with_content(estimator: object) -> object:
    """Stand for an estimator whose fit matters, and not only its parameters."""
    return _Opaque(estimator)


def describe(taken: object) -> str:
    """Return a short text for a snapshot, which a stored model can keep."""
    return taken.text if isinstance(taken, Digest) else joblib.hash(repr(taken))


def changed_names(before: dict[str, object], params: dict[str, object]) -> list[str]:
    """Name the parameters that no longer match their snapshots."""
    changed = []
    for name, value in params.items():
        was = before[name]
        if was is value:
            continue
        now = snapshot(value)
        same = was.text == describe(now) if isinstance(was, Digest) else was == now
        if not same:
            changed.append(name)
    return changed
