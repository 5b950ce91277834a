"""Models as trees of plain values, and back. Decoding runs no stored code.

A value is JSON's own, an array, a list, or a dict whose "type" says what it is.
Objects that are not skagg's stay as they are, under the type "foreign".
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import Any

from .._state.bank import Bank, Recipe
from .._state.book import Book
from .._state.fitted import Fitted
from .._state.history import History
from .._state.stage import Stage
from ..losses import _NAMED
from . import attributes, data
from .banks import arrays_of, bank_from, stage_from, tickets_of
from .checks import check_book, check_fitted
from .foreign import UntrustedError
from .names import CLASSES
from .schema import entry_of, stored_as

_CONTAINERS: dict[str, Any] = {"tuple": tuple, "set": set, "dict": dict}


def encode(value: Any) -> Any:
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is list:
        return [encode(item) for item in value]
    if kind in (tuple, range, set, dict):
        items = [list(pair) for pair in value.items()] if kind is dict else list(value)
        return {
            "type": "tuple" if kind is range else kind.__name__,
            "items": encode(items),
        }
    if kind is Bank:
        recipe = value.recipe
        parts = {"rule": recipe.rule, "setting": recipe.setup, "update": recipe.update}
        parts |= {"n_series": len(value.values), "arrays": arrays_of(value)}
        return {"type": "Bank", **_encode_each(parts)}
    if kind is Stage:
        parts = value._asdict() | {"tickets": tickets_of(value)}
        return {"type": "Stage", "fields": _encode_each(parts)}
    if kind in _NAMED.values():
        return {"type": "_Named", "params": {"name": value._name}}
    if CLASSES.get(kind.__name__) is kind:
        params, learnt = attributes.split(value)
        tree = {"type": kind.__name__, "params": _encode_each(params)}
        return tree | ({"attributes": _encode_each(learnt)} if learnt else {})
    if found := stored_as(kind):
        return _encode_private(value.compact() if kind is History else value, *found)
    plain = data.encode(value, encode)
    return {"type": "foreign", "object": value} if plain is None else plain


def _encode_private(value: Any, name: str, entry: Any) -> dict[str, Any]:
    if hasattr(value, "get_params"):
        key, values = "params", value.get_params(deep=False)
    elif is_dataclass(value):
        key, values = "fields", {f.name: getattr(value, f.name) for f in fields(value)}
    else:
        key, values = "fields", value._asdict()
    return {"type": name, key: _encode_each(entry.to_stored(values))}


def _encode_each(values: dict[str, Any]) -> dict[str, Any]:
    return {name: encode(value) for name, value in values.items()}


def decode(tree: Any) -> Any:
    if isinstance(tree, list):
        return [decode(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    name = tree["type"]

    def each(key: str) -> dict[str, Any]:
        return {k: decode(v) for k, v in tree.get(key, {}).items()}

    if name == "foreign":
        return tree["object"]
    if name in _CONTAINERS:
        return _CONTAINERS[name](decode(tree["items"]))
    if name == "Bank":
        recipe = Recipe(*(decode(tree[k]) for k in ("rule", "setting", "update")))
        arrays, numbered = decode(tree["arrays"]), "numbered" in tree
        return bank_from(recipe, tree["n_series"], arrays, numbered)
    if name == "Stage":
        return stage_from(**each("fields"))
    if name == "_Named":
        return _NAMED[tree["params"]["name"]]()
    if name in CLASSES:
        model = CLASSES[name](**each("params"))
        attributes.restore(model, each("attributes"))
        return model
    if entry := entry_of(name):
        value = entry.kind(**entry.to_code(each("params") | each("fields")))
        if isinstance(value, Fitted):
            check_fitted(value)
        elif isinstance(value, Book):
            check_book(value)
        return value
    return data.decode(tree, decode)


@contextmanager
def refusing(what: str) -> Iterator[None]:
    """Contents that are not valid fail in many ways; users get one kind of error."""
    try:
        yield
    except (ImportError, OSError, UntrustedError):
        raise
    except ValueError as error:
        raise ValueError(f"{what}: {str(error).rstrip('.')}.") from error
    except Exception as error:
        raise ValueError(f"{what}: its contents are not valid ({error!r}).") from error
