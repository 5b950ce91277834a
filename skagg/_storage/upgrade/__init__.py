"""Open what earlier releases stored. No other code knows of their formats.

`format_N.py` turns a tree of format N into one of format N + 1.
"""

from ..data import Tree
from ..schema import VERSION
from .format_1 import to_format_2
from .format_2 import to_format_3
from .format_3 import to_format_4


def upgrade(tree: Tree, version: Tree) -> Tree:
    """Turn a tree of any released format into one of today's."""
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"This model was stored in format version {version}, and this skagg reads "
            f"up to version {VERSION}. Upgrade to a newer skagg."
        )
    for step in (to_format_2, to_format_3, to_format_4)[version - 1 :]:
        tree = step(tree)
    return tree
