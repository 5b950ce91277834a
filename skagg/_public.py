"""Public classes go by their public names, in reprs, pickles and files alike."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import TypeVar

Result = TypeVar("Result")
Public = TypeVar("Public", bound=Callable[..., object])

#: The public classes that are stored by their parameters. Their names never change.
CLASSES: dict[str, type] = {}


def by_class(function: Callable[[type], Result]) -> Callable[[type], Result]:
    """Apply `functools.cache`, typed so that mypy accepts a class as the key."""
    return cache(function)


def stored_name(kind: type) -> str:
    """Return a class's name in files, which differs only if another class has it."""
    return vars(kind).get("_stored_as", kind.__name__)


def public(module: str) -> Callable[[Public], Public]:
    """Declare the module from which users import a class or a function."""

    def declare(item: Public) -> Public:
        item.__module__ = module
        if isinstance(item, type) and hasattr(item, "get_params"):
            CLASSES[stored_name(item)] = item
        return item

    return declare


@by_class
def parameter_defaults(kind: type) -> dict[str, object]:
    """Return each argument of a class, with its default or `Parameter.empty`."""
    parameters = inspect.signature(kind).parameters.values()
    return {p.name: p.default for p in parameters if p.kind != p.VAR_KEYWORD}


def own_subclasses(kind: type) -> list[type]:
    """Return skagg's classes that derive from this one, in a fixed order."""
    found: dict[type, None] = {}
    children: list[type] = kind.__subclasses__()
    for child in children:
        if child.__module__.startswith("skagg"):
            found |= dict.fromkeys([child, *own_subclasses(child)])
    return list(found)
