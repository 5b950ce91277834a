"""Turn a tree of format version 1 into one of version 2.

Version 1 kept a table of settings for each kind of candidate, left some of their
constants in the code, and named learnt arrays by number, such as "0/6/aged".
"""

import numpy as np

from ..data import Tree

# For each kind: the table's columns, and the constants of that release.
_TABLES: dict[str, tuple[list[str], dict[str, float]]] = {
    "_Tracking": (["eta", "alpha"], {"delay_power": -0.5}),
    "_Skill": (["power", "discount", "doubt", "growing"], {"delay_power": 1.0}),
    "_Correction": (
        ["penalty", "discount", "weighted", "with_memory", "with_shape"],
        {"delay_power": 1.0, "max_experts": 100},
    ),
}
_RENAMED = {"_Tracking": "_LaneTracking", "_Skill": "_LaneSkill"}


def to_version_2(tree: Tree) -> Tree:
    if isinstance(tree, list):
        return [to_version_2(item) for item in tree]
    if not isinstance(tree, dict) or tree.get("type") == "foreign":
        return tree
    tree = {key: to_version_2(value) for key, value in tree.items()}
    if tree.get("type") == "Bank":
        tree["numbered"] = True
    elif tree.get("type") == "Panel" and tree["fields"]["shared"] is not None:
        tree["type"] = "UnscaledPanel"
    elif tree.get("type") == "Panel":
        del tree["fields"]["shared"]
    elif tree.get("type") == "History":  # its errors had three columns of the six
        earlier = tree["fields"]["earlier"]
        tree["fields"]["earlier"] = np.c_[earlier, np.full((len(earlier), 3), np.nan)]
    elif tree.get("type") == "_Levels":  # the setup names them too
        del tree["params"]["experts"]
    elif tree.get("type") == "Blend" and isinstance(tree["params"]["rules"], list):
        pairs = tree["params"]["rules"]
        tree["params"]["rules"] = [one for pair in pairs for one in _one_by_one(pair)]
    return tree


def _one_by_one(pair: Tree) -> list[Tree]:
    """Split a blend's (name, rule) into one pair for each row of the rule's table."""
    name, rule = pair["items"] if isinstance(pair, dict) else pair
    if not isinstance(rule, dict) or rule["type"] not in _TABLES:
        return [pair]
    columns, constants = _TABLES[rule["type"]]
    pairs = []
    for k, row in enumerate(rule["params"]["settings"]):
        params = dict(zip(columns, row["items"], strict=True)) | constants
        kind = _RENAMED.get(rule["type"], rule["type"])
        items = [f"{name} {k}", {"type": kind, "params": params}]
        pairs.append({"type": "tuple", "items": items})
    return pairs
