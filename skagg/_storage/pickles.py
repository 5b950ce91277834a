"""The state that pickle, joblib and skops keep of a public object."""

from inspect import Parameter

from sklearn.base import BaseEstimator

from .._public import CLASSES, parameter_defaults
from . import attributes
from .codec import decode, encode, refusing
from .data import Tree
from .schema import VERSION
from .upgrade import upgrade
from .upgrade.objects import upgrade_object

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
    state = dict(state)
    with refusing(f"Cannot load this {type(model).__name__}"):
        if packed := state.get(_STATE):
            state[_STATE] = decode(upgrade(packed["state"], packed["version"]))
        state = upgrade_object(type(model), state)
        for name, default in parameter_defaults(type(model)).items():
            # An argument added since the object was pickled takes its default.
            if (value := state.pop(name, default)) is not Parameter.empty:
                vars(model)[name] = value
        attributes.restore(model, state)
