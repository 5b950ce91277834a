"""Turn a tree of format version 2 into one of version 3.

Version 2 gave each kind of model its own fields, where version 3 has a table of named
parts. It also kept a combiner's pending values inside the model.
"""

import numpy as np

from ..data import Tree

_PENDING_ONLY = "turn", "horizon", "due", "due_turn", "known_turn"


def to_version_3(tree: Tree) -> Tree:
    if isinstance(tree, list):
        return [to_version_3(item) for item in tree]
    if not isinstance(tree, dict) or tree.get("type") == "foreign":
        return tree
    tree = {key: to_version_3(value) for key, value in tree.items()}
    if tree.get("type") == "Stream":
        tree["fields"]["model"] = _model(tree["fields"]["model"])
    elif tree.get("type") == "Record":
        details = tree["fields"].pop("details")
        tree["fields"] |= {
            "offset": details[:, 0].copy(),
            "report": details[:, 1:].copy(),
        }
    elif tree.get("type") == "Book":
        tree["fields"] = _combiner(tree["fields"])
    return tree


def _node(kind: str, /, **fields: Tree) -> Tree:
    return {"type": kind, "fields": fields}


def _dict(items: dict[str, Tree]) -> Tree:
    return {"type": "dict", "items": [list(pair) for pair in items.items()]}


def _model(tree: Tree) -> Tree:
    kind, by_series = tree["type"], {"own", "judge", "before"}
    if kind == "Bank":
        kind = "ByLevel" if tree["rule"]["type"] == "_Levels" else "Model"
        return _node(kind, parts=_dict({"rule": tree}))
    if kind == "Panel":
        return _node(
            "Model", parts=_dict({"rule": tree["fields"]["own"] | {"by": "series"}})
        )
    fields, parts = dict(tree["fields"]), {}
    if fields.get("before") is not None:
        by_series.add("mix")
    for name in "own", "shared", "correction", "judge", "mix", "before", "after":
        if (part := fields.pop(name, None)) is not None:
            part = part["fields"]["own"] if part["type"] == "Panel" else part
            parts[name] = part | {"by": "series" if name in by_series else "all"}
    return _node(kind, parts=_dict(parts), **fields)


def _combiner(fields: dict[str, Tree]) -> dict[str, Tree]:
    names = "sealed", "cutoffs", "open", "record", "n_dropped"
    sealed, cutoffs, still_open, record, n_dropped = map(fields.pop, names)
    fields["shares"] = fields["shares"] or _dict({})
    if sealed is None:
        return fields

    learner, parts, saved = sealed["fields"].pop("learner")["fields"], {}, {}
    for name, stage in learner["stages"]["items"]:
        key, bank, issued, kept = map(
            stage["fields"].get, ("key", "bank", "issued", "tickets")
        )
        parts[name] = bank | {"by": "horizon" if key == "slot" else key}
        saved[name] = [issued, kept]
    model = _node("Combination", parts=_dict(parts), design=learner["design"])
    sealed["fields"]["learnt"] = _node("Learnt", model=model, saved=_dict(saved))

    for rows in sealed["fields"]["waiting"], still_open:
        del rows["fields"]["weights"]
    kept = {k: v for k, v in record["fields"].items() if k not in _PENDING_ONLY}
    # What had been set aside was not stored.
    kept |= {
        "aside": np.zeros(kept["F"].shape, bool),
        "outcome_aside": np.zeros(len(kept["F"]), bool),
    }
    record = _node("Kept", **kept)
    progress = _node(
        "Progress",
        sealed=sealed,
        cutoffs=cutoffs,
        open=still_open,
        record=record,
        n_dropped=n_dropped,
    )
    return fields | {"progress": progress}
