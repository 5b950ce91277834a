"""Check parameters, and reach those of named members as a Pipeline does."""

import math
from collections import Counter
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def check(
    name: str,
    value: object,
    valid: object,
    wanted: str,
    others: Collection[object] = (),
) -> None:
    """Raise unless `valid` holds or the value is one of `others`."""
    if valid or ((value is None or isinstance(value, str)) and value in others):
        return
    wanted = " or ".join(filter(None, [wanted, *map(repr, others)]))
    raise ValueError(f"{name} must be {wanted}; got {value!r}.")


def check_number(
    name: str, value: Any, test: Callable[[Any], bool], wanted: str, *others: object
) -> None:
    valid = _is(value, Real) and math.isfinite(value) and test(value)
    check(name, value, valid, wanted, others)


def check_positive(name: str, value: object, *others: object) -> None:
    check_number(name, value, lambda x: x > 0, "a positive number", *others)


def check_fraction(name: str, value: object) -> None:
    check_number(name, value, lambda x: 0 < x < 1, "strictly between 0 and 1")


def check_count(name: str, value: Any, least: int, *others: object) -> None:
    valid = _is(value, Integral) and value >= least
    check(name, value, valid, f"an integer of at least {least}", others)


def check_choice(name: str, value: object, *choices: object) -> None:
    check(name, value, False, "", choices)


def check_flag(name: str, value: object) -> None:
    check(name, value, isinstance(value, bool | np.bool_), "True or False")


Members = list[tuple[str, BaseEstimator]]


def members_of(value: object) -> Members:
    """Return the pairs, or none, so that `get_params` survives a malformed list."""

    def is_pair(item: object) -> bool:
        return (
            isinstance(item, list | tuple)
            and len(item) == 2
            and isinstance(item[0], str)
        )

    if isinstance(value, list | tuple) and all(map(is_pair, value)):
        return [(name, member) for name, member in value]
    return []


def checked_members(owner: BaseEstimator, parameter: str) -> Members:
    """Check the list in this parameter, and return the members that are not "drop"."""
    given = getattr(owner, parameter)
    if not (members := members_of(given)):
        raise ValueError(
            f"{parameter} must be a non-empty list of (name, object) pairs; "
            f"got {given!r}."
        )
    reserved = owner.get_params(deep=False)
    for name, count in Counter(name for name, _ in members).items():
        if count > 1 or "__" in name or name in reserved:
            raise ValueError(
                f"The name {name!r} in {parameter} must be unique, hold no '__', and "
                "not be that of a parameter."
            )
    kept = [(n, m) for n, m in members if not (isinstance(m, str) and m == "drop")]
    if not kept:
        raise ValueError(f"All {parameter} are 'drop'; at least one is needed.")
    return kept


def member_params(members: object) -> dict[str, object]:
    """Return each member under its name, and its parameters as ``name__parameter``."""
    params = {}
    for name, member in members_of(members):
        params[name] = member
        if hasattr(member, "get_params") and not isinstance(member, type):
            params |= {f"{name}__{k}": v for k, v in member.get_params().items()}
    return params


def set_members(
    owner: BaseEstimator,
    parameter: str,
    params: dict[str, object],
    from_name: Callable[[str, str], object],
) -> dict[str, object]:
    """Apply those of `params` that replace members, and return the others.

    `from_name(key, text)` gives the object that a string stands for, so that
    ``rule__eta`` can be set even when the rule was given by name.
    """
    params, own = dict(params), owner.get_params(deep=False)
    if parameter in own and parameter in params:
        setattr(owner, parameter, params.pop(parameter))
    members = members_of(getattr(owner, parameter, None))
    known = {**dict(members), **own}
    for key in {key.partition("__")[0] for key in params if "__" in key}:
        if isinstance(value := params.get(key, known.get(key)), str):
            params[key] = from_name(key, value)
    if any(name in params and name not in own for name, _ in members):
        setattr(owner, parameter, [(n, params.pop(n, m)) for n, m in members])
    return params
