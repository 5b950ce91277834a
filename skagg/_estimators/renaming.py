"""Give an expert another name, wherever a model or its settings hold the old one."""

from collections.abc import Mapping
from copy import copy
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from .._input.context import Context
from .._models.rule_state import CompiledRule
from ..rules._shared.base import Rule

#: The fields of a state, and the parameters, in which a text is an expert's name.
_HOLD_NAMES = {"name", "names", "models", "prior", "bounds", "trusted", "estimators"}


def rename_settings(estimator: BaseEstimator, names: Mapping[str, str]) -> None:
    """Replace the estimator's parameters by copies that have the new names."""
    for key, value in estimator.get_params(deep=False).items():
        if key == "aggregator" and value is not None:
            rename_settings(value := copy(value), names)
        setattr(estimator, key, renamed(value, names, key in _HOLD_NAMES))


def renamed(value: Any, names: Mapping[str, str], holds_names: bool = False) -> Any:
    """Return a copy of a state or a parameter, with each old name made the new one."""

    def each(parts: Mapping[str, object]) -> dict[str, Any]:
        return {k: renamed(v, names, k in _HOLD_NAMES) for k, v in parts.items()}

    if isinstance(value, str):
        return names.get(value, value) if holds_names else value
    if isinstance(value, pd.Series) and holds_names:
        return value.rename(names)
    if isinstance(value, np.ndarray | pd.Index) and value.dtype.kind in "OU":
        return renamed(list(value), names, True) if holds_names else value
    if isinstance(value, CompiledRule):
        rule, setup = renamed((value.rule, value.setup), names)
        return CompiledRule(rule, setup, value.update)
    if isinstance(value, Rule):
        return type(value)(**each(value.get_params(deep=False)))
    if type(value).__module__.startswith("skagg.") and type(value) is not Context:
        if is_dataclass(value) and not isinstance(value, type):
            own = {field.name: getattr(value, field.name) for field in fields(value)}
            return replace(value, **each(own))
        if isinstance(value, tuple):
            return type(value)(**each(value._asdict()))  # type: ignore[attr-defined]
    if isinstance(value, Mapping):
        return dict(renamed(list(value.items()), names, holds_names))
    if type(value) in (list, tuple, set):
        return type(value)(renamed(item, names, holds_names) for item in value)
    return value
