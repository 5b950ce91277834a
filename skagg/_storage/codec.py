"""Models as trees of plain values, and back. Decoding runs no stored code.

A value is JSON's own, an array, a list, or a dict whose "type" says what it is.
Objects that are not skagg's stay as they are, under the type "foreign".
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass

from .._models.rule_state import CompiledRule, RuleState
from .._public import CLASSES
from .._schedule.arrivals.state import ArrivalsState
from .._schedule.arrivals.threads import Learnt
from .._schedule.rounds.history import History
from .._schedule.rounds.state import RoundsState
from ..losses import _NAMED
from . import attributes, data
from .checks import check_arrivals, check_rounds
from .data import Tree
from .entry import Entry
from .foreign import UntrustedError
from .rule_states import arrays_of, kept_by_name, saved_from, state_from
from .schema import entry_of, stored_as

_CONTAINERS: dict[str, Callable] = {"tuple": tuple, "set": set, "dict": dict}


def encode(value: Tree) -> Tree:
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
    if kind is RuleState:
        compiled = value.compiled
        parts = {
            "rule": compiled.rule,
            "setting": compiled.setup,
            "update": compiled.update,
        }
        parts |= {
            "by": value.by,
            "n_series": len(value.values),
            "arrays": arrays_of(value),
        }
        return {"type": "Bank", **_encode_each(parts)}
    if kind is Learnt:
        saved = {
            name: [own.issued, kept_by_name(value.model.parts[name].compiled, own)]
            for name, own in value.saved.items()
        }
        return {
            "type": "Learnt",
            "fields": _encode_each({"model": value.model, "saved": saved}),
        }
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


def _encode_private(value: Tree, name: str, entry: Entry) -> dict[str, Tree]:
    if hasattr(value, "get_params"):
        key, values = "params", value.get_params(deep=False)
    elif is_dataclass(value):
        key, values = "fields", {f.name: getattr(value, f.name) for f in fields(value)}
    else:
        key, values = "fields", value._asdict()
    return {"type": name, key: _encode_each(entry.to_stored(values))}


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
    if name == "Bank":
        compiled = CompiledRule(
            *(decode(tree[k]) for k in ("rule", "setting", "update"))
        )
        arrays, numbered = decode(tree["arrays"]), "numbered" in tree
        return state_from(
            compiled, tree.get("by", "all"), tree["n_series"], arrays, numbered
        )
    if name == "Learnt":
        model, saved = map(each("fields").__getitem__, ("model", "saved"))
        return Learnt(
            model,
            {k: saved_from(p.compiled, *saved[k]) for k, p in model.parts.items()},
        )
    if name == "_Named":
        return _NAMED[tree["params"]["name"]]()
    if name in CLASSES:
        model = CLASSES[name](**each("params"))
        attributes.restore(model, each("attributes"))
        return model
    if entry := entry_of(name):
        parts = entry.to_code(each("params") | each("fields"))
        if entry.kind is ArrivalsState and "calendar" in parts:
            from .legacy.one_calendar import with_own_steps

            value = with_own_steps(parts)
        else:
            value = entry.kind(**parts)
        if isinstance(value, RoundsState):
            check_rounds(value)
        elif isinstance(value, ArrivalsState):
            check_arrivals(value)
        return value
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
