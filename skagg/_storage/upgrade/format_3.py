"""Turn a tree of format 3 into one of format 4.

Records only change their names, and a published rule keeps its arrays. Any other model
is replaced by today's, for the same public rule, which learns the kept history again.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._engine.node import Setup
from ..._models.base import Model, start_plain
from ..._models.by_class import ByClass
from ..._models.by_level import ByLevel
from ..._models.combination import Combination, start_pooled
from ..._public import CLASSES, parameter_defaults
from ..._schedule.arrivals.runner import Saved
from ..._schedule.arrivals.steps import BEFORE_ALL
from ..._schedule.arrivals.threads import Learnt
from ...rules._parts.levels import at_one_level
from ..codec import decode, encode
from ..data import Tree, nodes_in, record, rewritten
from .format_2 import with_own_steps
from .objects import CHANGED_CLASSES, upgrade_object
from .relearning import relearn_arrivals, relearn_rounds

_RECORDS = {
    "Fitted": "RoundsState",
    "Ledger": "Revisions",
    "Epoch": "OpenRounds",
    "Record": "Block",
    "Pool": "Regressors",
    "Setting": "Setup",
    "Book": "ArrivalsState",
    "Early": "EarlyOutcomes",
    "Forecasts": "Pending",
    "Sealed": "Checkpoint",
}
_SAME = "Stream History Rows Expert Version Schedule Context Clock Progress Steps Kept"
_FIELDS = {
    "ledger": "revisions",
    "pool": "regressors",
    "base": "checkpoint",
    "epochs": "open",
    "setting": "setup",
    "aside": "set_aside",
    "hint": "given",
    "shares": "prior",
    "sealed": "checkpoint",
    "record": "history",
    "bands": "ends",
    "turn": "round",
    "due_turn": "due_round",
    "known_turn": "known_round",
    "waiting": "pending",
    "n_turns": "n_rounds",
}
_DROPPED = {
    "Setting": ("checks_risks", "trusted", "drifts"),
    "History": ("follows_row",),
    "Record": ("scale", "idle"),
    "Rows": ("horizon", "size", "Q"),
}
_GUARDS = "_Guard", "_Guarded", "_CreditGuard"
#: A rule that holds any of these is not a published one.
_UNPUBLISHED = {*_GUARDS, "_Candidates", "_Capped", "_Stacking", "_Contextual"}


def to_format_4(tree: Tree) -> Tree:
    return rewritten(rewritten(tree, with_own_steps), _converted)


def _converted(node: dict[str, Tree]) -> Tree:
    kind = node.get("type")
    if kind in ("_Search", "_Levels", "_Calibrated"):
        return record(kind, **node["params"])
    if kind in CHANGED_CLASSES:
        return _public_object(CLASSES[kind], node)
    if kind not in (*_RECORDS, *_SAME.split()):
        return node
    old = node["fields"].items()
    fields = {_FIELDS.get(k, k): v for k, v in old if k not in _DROPPED.get(kind, ())}
    if kind == "Setting":
        limits = decode(fields["y_range"]) if "y_range" in fields else np.inf
        fields["infers_floor"] = not np.isfinite(limits).any()
    if kind == "Kept":  # when the outcomes came was not stored
        fields["came_after"] = np.full(len(fields["time"]), BEFORE_ALL)
    if kind == "History":
        fields["earlier"] = encode(_earlier_errors(decode(fields["earlier"])))
    node = record(f"_{_RECORDS.get(kind, kind)}", **fields)
    if kind not in ("Fitted", "Book"):
        return node
    node["fields"]["params"] = node["fields"].pop("changed")
    return _as_object((_aggregator if kind == "Fitted" else _combiner)(node))


def _earlier_errors(old: np.ndarray) -> np.ndarray:
    """Only the size of each error was kept, so it stands as a negative outcome."""
    zeros = np.zeros(len(old))
    return np.c_[old[:, 0], zeros, -old[:, 1], zeros, old[:, 3], zeros + 1, zeros]


def _public_object(kind: type, node: dict[str, Tree]) -> Tree:
    stored = node["params"] | node.get("attributes", {})
    stored = upgrade_object(kind, {k: decode(value) for k, value in stored.items()})
    others = {name: _as_object(value) for name, value in stored.items()}
    params = {k: others.pop(k) for k in parameter_defaults(kind) if k in others}
    return node | {"params": params, "attributes": others}


def _as_object(value: object) -> Tree:
    """Wrap a finished object, so that decoding passes it through."""
    return {"type": "foreign", "object": value}


def _parts(model: Tree) -> dict[str, Tree]:
    return dict(model["fields"]["parts"]["items"])


def _main(model: Tree) -> Tree:
    parts = _parts(model)
    return next(parts[k] for k in ("rule", "mix", "own", "scale") if k in parts)


def _types(tree: Tree) -> set[Tree]:
    return {node.get("type") for node in nodes_in(tree)}


def _categorical(fields: dict[str, Tree]) -> tuple[bool, ...]:
    return decode(fields["context"]).categorical if "context" in fields else ()


def _aggregator(state: Tree) -> object:
    fields = state["fields"]
    revisions = fields["revisions"]["fields"]
    streams = [s["fields"] for s in (revisions["checkpoint"], revisions["live"]) if s]
    old = streams[0]["model"]
    if old["type"] == "ByLevel":
        _pair_ids_with_levels(state, len(decode(_levels(old))))
    if old["type"] != "PooledPanel" and not _types(_main(old)["rule"]) & _UNPUBLISHED:
        for stream in streams:
            own = {
                k: v for k, v in stream["model"]["fields"].items() if k == "n_classes"
            }
            main = _rule_state(_main(stream["model"]))
            stream["model"] = record(f"_{old['type']}", main=main, **own)
        return decode(state)

    start = partial(_todays, old, _categorical(fields), len(decode(fields["series"])))
    for stream in streams:  # decoding checks the rows, before anything learns them
        stream["model"] = _as_object(start(_experts(stream["model"])))
    source = _parts(old).get("shared", _main(old))
    return relearn_rounds(decode(state), start, _weights(source, _experts(old)))


def _levels(model: Tree) -> Tree:
    return _main(model)["rule"]["fields"]["quantiles"]


def _experts(model: Tree) -> Setup:
    setup = decode(_main(model)["setting"])
    is_plain = model["type"] != "ByLevel"
    return setup if is_plain else at_one_level(setup, len(decode(_levels(model))))


def _pair_ids_with_levels(state: Tree, n_levels: int) -> None:
    """Format 1 numbered the columns of quantiles. Each id is now (expert's, level)."""
    for node in nodes_in(state):
        if node.get("type") == "_Setup":
            ids = decode(node["fields"]["ids"])
            first = [
                k[0] if type(k) is tuple else k for k in ids[: len(ids) // n_levels]
            ]
            pairs = tuple((key, level) for level in range(n_levels) for key in first)
            node["fields"]["ids"] = encode(pairs)


def _todays(
    old: Tree, categorical: tuple[bool, ...], n_series: int, setup: Setup
) -> Model:
    """Return the model that today's estimator would start in place of the old one."""
    kind, main = old["type"], _main(old)
    rule = decode(_public((_parts(old).get("shared") or main)["rule"]))
    arguments = rule, setup, main["update"], categorical
    if kind == "ByClass":
        if hasattr(rule, "guard") and rule.bounds is None:
            rule.guard = True  # classes had no guard, whatever the user had asked for
        return ByClass.start(*arguments, n_series)
    if kind == "ByLevel":
        takes_points = "_Calibrated" in _types(main["rule"])
        return ByLevel.start(*arguments, decode(_levels(old)), takes_points)
    if kind == "PooledPanel":
        model = start_pooled(*arguments)
    else:
        model = start_plain(*arguments, main.get("by", "all"))
    return model.map_parts(lambda p: p.copy(n_series) if p.by == "series" else p)


def _combiner(state: Tree) -> object:
    if not (progress := state["fields"].get("progress")):
        return decode(state)
    checkpoint = progress["fields"]["checkpoint"]["fields"]
    old = checkpoint["learnt"]["fields"]["model"]
    parts, design = _parts(old), old["fields"]["design"]["fields"]
    if "by all" in parts:
        rule = _public(parts["by all"]["rule"])
    else:
        guard = parts["scale"]["rule"]
        rule = _auto(
            convex="ridge" not in parts,
            guard=guard["type"] in _GUARDS,
            trusted=guard["params"].get("trusted"),
            bounds=parts["caps"]["rule"]["params"]["bounds"]
            if "caps" in parts
            else None,
        )
    start: Callable[[Setup], Model] = partial(
        Combination.start,
        decode(rule),
        categorical=_categorical(state["fields"]),
        in_own_units=design["in_own_units"],
        quantiles=decode(design["quantiles"]),
    )
    blank, n_rows = start(_experts(old)), len(checkpoint["pending"]["fields"]["y"])
    saved = tuple(Saved.blank(part.compiled, n_rows) for part in blank.parts)
    checkpoint["learnt"] = _as_object(Learnt(blank, saved))
    weights = _weights(parts.get("own mix") or parts["by all"], blank.setup)
    return relearn_arrivals(decode(state), start, weights)


def _auto(**params: Tree) -> Tree:
    return {"type": "Auto", "params": params}


def _public(rule: Tree) -> Tree:
    """Return the public rule from which a model had made this private one."""

    def undone(node: dict[str, Tree]) -> Tree:
        kind, params = node.get("type"), node.get("params") or node.get("fields", {})
        inner = params.get("rule")
        if kind in ("_Candidates", "_Guarded"):
            convex = "_Correction" not in _types(node)
            return _auto(convex=convex, guard=kind == "_Guarded")
        if kind in _GUARDS and inner["type"] != "Auto":
            return {"type": "Guarded", "params": {"rule": inner}}
        if kind in _GUARDS:
            guard = {"guard": True, "trusted": params.get("trusted")}
            return _auto(**inner["params"] | guard)
        if kind == "_Capped":
            return _auto(**inner["params"], bounds=params["bounds"])
        if kind == "_Stacking":
            return {
                "type": "Stack",
                "params": {k: params[k] for k in ("convex", "bounds")},
            }
        if kind == "_Levels":
            return params["families"][0]["items"][0]
        return inner if kind in ("_Contextual", "_Calibrated") else node

    return rewritten(rule, undone)


def _kernels(bank: Tree) -> dict[str, dict[str, np.ndarray]]:
    """Group arrays named like "grid/ewa/sums" by their kernel's path."""
    kernels: dict[str, dict[str, np.ndarray]] = {}
    for name, array in decode(bank["arrays"]).items():
        path, _, field = name.rpartition("/")
        kernels.setdefault(path, {})[field] = array
    return kernels


def _weights(bank: Tree, experts: Setup) -> np.ndarray | None:
    """Return the experts' weights from the outermost kernel that holds any."""
    found = [
        (path.count("/"), fields["w"][:, 0])
        for path, fields in _kernels(bank).items()
        if "w" in fields and fields["w"].shape[2] == len(experts.ids)
    ]
    if not found or not len(w := min(found, key=lambda pair: pair[0])[1]):
        return None
    return w.reshape(*w.shape[:2], -1)[..., 0].mean(axis=0)


def _rule_state(bank: Tree) -> Tree:
    """Keep a published rule's arrays, less the driver's own record of errors."""
    driver, *others = kernels = list(_kernels(bank).values())
    for name in [
        "error_scale",
        "n_scaled",
        "errors",
        "last_outcome",
        "n_still",
        "woke",
    ]:
        driver.pop(name, None)
    for fields in others:
        if "sizes" in fields and "scores" in fields:  # a grid did not count its rounds
            fields["n_rounds"] = np.full(fields["scores"].shape, np.nan)
        if "level" in fields:
            fields["power"] = fields.pop("level")
        if "P" in fields:  # Kalman filters that supply risks
            blank = np.zeros((*fields["P"].shape[:3], 1))
            fields["understated"] = fields.pop("belied", blank)
            fields.setdefault("stated", blank[:, :1, ..., None].repeat(3, axis=-1))
        if "live_P" in fields:  # the filters' arrays had the experts first
            for name in fields.keys() - {"stored_x", "stored_error"}:
                fields[name] = np.moveaxis(fields[name], 2, -1)
    own = {"rule": bank["rule"], "setup": bank["setting"], "update": bank["update"]}
    return record(
        "_RuleState", **own, by=bank.get("by", "all"), kernels=encode(kernels)
    )


def array_bytes(description: dict[str, Tree], data: memoryview) -> memoryview:
    """Return an array's plain bytes. Before format 4 they were not compressed.

    Format 3 could leave out each element that equals the one in the row above. A bit
    for each element then marks those that follow. Integers went by their differences.
    """
    if not description.get("changes"):
        return data
    shape = description["shape"]
    n_bytes = -(-math.prod(shape) // 8)
    bits = np.unpackbits(
        np.frombuffer(data[:n_bytes], np.uint8), count=math.prod(shape)
    )
    latest = np.maximum.accumulate((bits.cumsum() * bits).reshape(shape[0], -1))
    words = np.frombuffer(data[n_bytes:], np.uint64)[latest - 1]
    is_integer = np.dtype(description["dtype"]).kind == "i"
    return (
        (words.cumsum(axis=0) if is_integer else words).reshape(-1).view(np.uint8).data
    )
