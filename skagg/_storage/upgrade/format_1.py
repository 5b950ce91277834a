"""Turn a tree of format 1 into one of format 2."""

from ast import literal_eval
from contextlib import suppress

import numpy as np

from ..._input.snapshot import describe, snapshot
from ..codec import decode, encode
from ..data import Tree, rewritten


def to_format_2(tree: Tree) -> Tree:
    return rewritten(tree, _converted)


def _converted(node: dict[str, Tree]) -> Tree:
    kind, fields = node.get("type"), node.get("fields", {})
    if kind == "History":
        # An earlier error had its round, size and scale. The scale now also stands for
        # the experts' disagreement, and each row counts as the only one of its round.
        errors = fields["earlier"]
        places = np.tile([0.0, 1.0], (len(errors), 1))
        fields["earlier"] = np.column_stack([errors, errors[:, 2], places])
    elif kind == "Fitted":
        changed = dict(decode(fields["changed"]))
        fields["changed"] = encode({k: _hashed(text) for k, text in changed.items()})
    elif kind == "_Levels":  # the setup names them too
        del node["params"]["experts"]
    elif str(node.get("dtype")).startswith("Sparse["):
        dense = np.array(
            decode(node.pop("values")), node.pop("dtype")[7:].split(",")[0]
        )
        node |= {"dense": dense, "fill": None}
    return node


def _hashed(text: str) -> str:
    """A changed parameter's old value was kept as its repr, and is now a hash."""
    with suppress(ValueError, SyntaxError):
        return describe(snapshot(literal_eval(text)))
    return text
