"""Public classes go by their public names, in reprs, pickles and files alike.

Every layer imports this module, so it imports the codec only when it is called.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

Result = TypeVar("Result")
Public = TypeVar("Public", bound=Callable[..., Any])

#: The public classes that are stored by their parameters. Their names never change.
CLASSES: dict[str, type] = {}


def by_class(function: Callable[[type], Result]) -> Callable[[type], Result]:
    """`functools.cache`, typed so that a class is seen to be hashable."""
    return cache(function)


def public(module: str) -> Callable[[Public], Public]:
    """Declare the module that users import this from."""

    def declare(item: Any) -> Any:
        item.__module__ = module
        if hasattr(item, "get_params"):
            CLASSES[item.__name__] = item
            item.__getstate__, item.__setstate__ = _get_state, _set_state
        return item

    return declare


@by_class
def parameter_defaults(kind: type) -> dict[str, Any]:
    """Each argument of a class, with its default or `inspect.Parameter.empty`."""
    parameters = inspect.signature(kind).parameters.values()
    return {p.name: p.default for p in parameters if p.kind != p.VAR_KEYWORD}


def _get_state(self: Any) -> dict[str, Any]:
    from .pickles import pickled_state

    return pickled_state(self)


def _set_state(self: Any, state: dict[str, Any]) -> None:
    from .pickles import restore_pickled

    restore_pickled(self, state)
