"""`get_params` and `set_params` through a list of named members, as in a Pipeline."""

from collections import Counter
from collections.abc import Callable

from sklearn.base import BaseEstimator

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
