"""Models as trees of plain values, and back. Decoding runs no stored code.

A value is JSON's own, an array, a list, or a dict whose "type" says what it is.
Objects that are not skagg's stay as they are, under the type "foreign".
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._models.rule_state import CompiledRule, RuleState
from .._public import CLASSES, stored_name
from .._schedule.rounds.requests import Requests
from ..losses import _NAMED
from . import attributes, data
from .checks import checked
from .data import Tree
from .foreign import UntrustedError
from .schema import declared_fields, learnt_fields, private_classes, state_from

_CONTAINERS: dict[str, Callable] = {"tuple": tuple, "set": set, "dict": dict}


def encode(value: Tree) -> Tree:
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is list:
        return [encode(item) for item in value]
    if kind in (tuple, range, set, dict):
        items = [list(pair) for pair in value.items()] if kind is dict else list(value)
        name = "tuple" if kind is range else kind.__name__
        return {"type": name, "items": encode(items)}
    if kind is RuleState:
        compiled = value.compiled
        fields = {"rule": compiled.rule, "setup": compiled.setup, "by": value.by}
        fields |= {"update": compiled.update, "kernels": learnt_fields(value)}
        return {"type": "_RuleState", "fields": _encode_each(fields)}
    if kind is Requests:
        return encode(value.stored())
    if kind in _NAMED.values():
        return {"type": "_Named", "params": {"name": value._name}}
    if CLASSES.get(stored_name(kind)) is kind:
        params, learnt = attributes.split(value)
        tree = {"type": stored_name(kind), "params": _encode_each(params)}
        return tree | ({"attributes": _encode_each(learnt)} if learnt else {})
    if private_classes().get(name := f"_{kind.__name__}") is kind:
        return {"type": name, "fields": _encode_each(declared_fields(value))}
    plain = data.encode(value, encode)
    return {"type": "foreign", "object": value} if plain is None else plain


def _encode_each(values: dict[str, Tree]) -> dict[str, Tree]:
    return {name: encode(value) for name, value in values.items()}


def decode(tree: Tree) -> Tree:
    if isinstance(tree, list):
        return [decode(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    name = tree["type"]

    def each(key: str) -> dict[str, Tree]:
        return {k: decode(v) for k, v in tree.get(key, {}).items()}

    if name == "foreign":
        return tree["object"]
    if name in _CONTAINERS:
        return _CONTAINERS[name](decode(tree["items"]))
    if name == "_RuleState":
        fields = each("fields")
        by, kernels = fields.pop("by"), fields.pop("kernels")
        return state_from(CompiledRule(**fields), by, kernels)
    if name == "_Named":
        return _NAMED[tree["params"]["name"]]()
    if name in CLASSES:
        model = CLASSES[name](**each("params"))
        attributes.restore(model, each("attributes"))
        return model
    if name in private_classes():
        return checked(private_classes()[name](**each("fields")))
    return data.decode(tree, decode)


@contextmanager
def refusing(what: str) -> Iterator[None]:
    """Turn the many ways in which bad contents fail into one kind of error."""
    try:
        yield
    except (ImportError, OSError, UntrustedError):
        raise
    except ValueError as error:
        raise ValueError(f"{what}: {str(error).rstrip('.')}.") from error
    except Exception as error:
        raise ValueError(f"{what}: its contents are not valid ({error!r}).") from error
