"""Turn a tree of format 2 into one of format 3."""

import re
from importlib import import_module

import numpy as np
import pandas as pd

from ..._input.matching import first_rows
from ..._input.times import Clock
from ..._schedule.arrivals.steps import Steps, Windows, after_windows, read_steps
from ..codec import decode, encode
from ..data import Tree, encode_column, record, rewritten

_PENDING_ONLY = "turn", "horizon", "due", "due_turn", "known_turn"
#: These Arrow types were stored by names that pandas cannot read back.
_ARROW_TYPES = r"(decimal\d+)\((\d+), (\d+)\)|dictionary<|(large_)?list<|struct<"


def to_format_3(tree: Tree) -> Tree:
    return rewritten(tree, _converted)


def _converted(node: dict[str, Tree]) -> Tree:
    kind, fields = node.get("type"), node.get("fields", {})
    if kind == "Stream":
        fields["model"] = _model(fields["model"])
    elif kind == "Fitted":
        fields["changed"] = encode(dict(decode(fields["changed"])))
    elif kind == "Record":
        details = fields.pop("details")
        fields |= {"offset": details[:, 0].copy(), "report": details[:, 1:].copy()}
    elif kind == "Book":
        node["fields"] = _combiner(fields)
    elif found := re.match(_ARROW_TYPES, str(node.get("dtype"))):
        arrow, _ = import_module("pyarrow"), node.pop("dtype")
        column = arrow.array(decode(node.pop("values")), from_pandas=True)
        if found[1]:
            column = column.cast(getattr(arrow, found[1])(int(found[2]), int(found[3])))
        elif found[0] == "dictionary<":
            column = column.dictionary_encode()
        node |= encode_column(pd.Series(pd.arrays.ArrowExtensionArray(column)), encode)
    return node


def _with_parts(kind: str, parts: dict[str, Tree], **fields: Tree) -> Tree:
    items = [list(pair) for pair in parts.items()]
    return record(kind, parts={"type": "dict", "items": items}, **fields)


def _model(tree: Tree) -> Tree:
    """Each kind of model had fields of its own, in place of a table of named parts."""
    kind, fields = tree["type"], tree.get("fields", {})
    if kind == "Bank":
        kind = "ByLevel" if tree["rule"]["type"] == "_Levels" else "Model"
        return _with_parts(kind, {"rule": tree})
    if kind == "ByClass":
        return _with_parts(kind, {"mix": fields["mix"]}, n_classes=fields["n_classes"])
    own = fields["own"].get("fields", fields)["own"] | {"by": "series"}
    if fields.get("shared") is None:
        return _with_parts("Model", {"rule": own})
    return _with_parts("PooledPanel", {"own": own, "shared": fields["shared"]})


def _combiner(fields: dict[str, Tree]) -> dict[str, Tree]:
    names = "sealed", "cutoffs", "open", "record", "n_dropped"
    progress = {name: fields.pop(name) for name in names}
    for name in "shares", "changed":  # these were pairs, or None
        fields[name] = encode(dict(decode(fields[name]) or ()))
    if progress["sealed"] is None:
        return fields

    checkpoint = progress["sealed"]["fields"]
    learner = checkpoint.pop("learner")["fields"]
    parts = {k: stage["fields"]["bank"] for k, stage in learner["stages"]["items"]}
    model = _with_parts("Combination", parts, design=learner["design"])
    checkpoint["learnt"] = record("Learnt", model=model)
    for rows in checkpoint["waiting"], progress["open"]:
        del rows["fields"]["weights"]

    kept = progress["record"]["fields"]
    kept = {name: column for name, column in kept.items() if name not in _PENDING_ONLY}
    # What had been set aside was not stored.
    kept["aside"] = np.zeros(kept["F"].shape, bool)
    kept["outcome_aside"] = np.zeros(len(kept["F"]), bool)
    progress["record"] = record("Kept", **kept)
    return fields | {"progress": record("Progress", **progress)}


def with_own_steps(node: dict[str, Tree]) -> Tree:
    """Give each series its own step, where a combiner had one calendar for all.

    That is so in format 2, and in the first files of format 3.
    """
    if node.get("type") == "Book" and "calendar" in (fields := node["fields"]):
        last_cutoffs, _ = fields.pop("reached"), fields.pop("anchors")
        fields["clock"] = fields.pop("calendar")["fields"]["clock"]
        if progress := fields.get("progress"):
            clock = Clock(**fields["clock"]["fields"])
            fields["steps"] = _read_steps(progress["fields"], clock, last_cutoffs)
    return node


def _read_steps(progress: dict[str, Tree], clock: Clock, last_cutoffs: Tree) -> Tree:
    """Return the steps. The checkpoint gets its own, and the history its horizons."""
    checkpoint, cutoffs = progress["sealed"]["fields"], progress["cutoffs"]
    tables = progress["record"], checkpoint["waiting"], progress["open"]
    series, time, cutoff = (
        np.concatenate([rows["fields"][name] for rows in tables])
        for name in ("series", "time", "cutoff")
    )
    once, place = np.unique(first_rows(series, time, cutoff), return_inverse=True)
    windows = Windows(series[once], cutoff[once], time[once])
    history, blank = tables[0]["fields"], Steps.blank(len(last_cutoffs))
    found = read_steps(blank, windows, clock, None)
    closed, steps = (
        after_windows(blank, found, windows.series, windows.cutoff < end)
        for end in (cutoffs[0], cutoffs[-1] + 1)
    )
    # A series of which no row is left must still not go back.
    is_closed = ~np.isin(np.arange(len(last_cutoffs)), tables[2]["fields"]["series"])
    closed.last_cutoff[is_closed] = last_cutoffs[is_closed]
    history["horizon"] = windows.in_given_order(windows.rank)[
        place[: len(history["y"])]
    ]
    checkpoint["steps"] = record("Steps", **closed._asdict())
    return record("Steps", **steps._replace(last_cutoff=last_cutoffs)._asdict())
