"""The state that pickle, joblib and skops keep of a public object."""

from inspect import Parameter
from typing import Any

from . import attributes
from .codec import decode, encode, refusing
from .migrations import VERSION, upgrade
from .names import parameter_defaults

_STATE = "_fitted"


def pickled_state(model: Any) -> dict[str, Any]:
    params, others = attributes.split(model)
    if _STATE in others:
        others[_STATE] = {"version": VERSION, "state": encode(others[_STATE])}
    return params | others


def restore_pickled(model: Any, state: dict[str, Any]) -> None:
    others = dict(state)
    for name, default in parameter_defaults(type(model)).items():
        # An argument added since the object was pickled takes its default.
        if (value := others.pop(name, default)) is not Parameter.empty:
            vars(model)[name] = value
    with refusing(f"Cannot load this {type(model).__name__}"):
        if packed := others.get(_STATE):
            others[_STATE] = decode(upgrade(packed["state"], packed["version"]))
        attributes.restore(model, others)
