"""The state that pickle, joblib and skops keep of a public object."""

from inspect import Parameter

from sklearn.base import BaseEstimator

from .._public import CLASSES, parameter_defaults
from . import attributes
from .codec import decode, encode, refusing
from .data import Tree
from .migrations import VERSION, upgrade

_STATE = "_fitted"


def install() -> None:
    """Let every public class be pickled in the versioned form that files have."""
    for kind in CLASSES.values():
        kind.__getstate__, kind.__setstate__ = _get_state, _set_state  # type: ignore


def _get_state(model: BaseEstimator) -> dict[str, Tree]:
    params, others = attributes.split(model)
    if _STATE in others:
        others[_STATE] = {"version": VERSION, "state": encode(others[_STATE])}
    return params | others


def _set_state(model: BaseEstimator, state: dict[str, Tree]) -> None:
    others = dict(state)
    for name, default in parameter_defaults(type(model)).items():
        # An argument added since the object was pickled takes its default.
        if (value := others.pop(name, default)) is not Parameter.empty:
            vars(model)[name] = value
    with refusing(f"Cannot load this {type(model).__name__}"):
        if packed := others.get(_STATE):
            others[_STATE] = decode(upgrade(packed["state"], packed["version"]))
        attributes.restore(model, others)
