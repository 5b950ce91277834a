"""The format's version, and the way from each released one to the next."""

from .data import Tree

#: A new rule, field or argument needs no new version; changing an old one does.
VERSION = 3


def upgrade(tree: Tree, version: Tree) -> Tree:
    """Turn a tree of any released version into one of the current version."""
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"This model was stored in format version {version}, and this skagg reads "
            f"up to version {VERSION}. Upgrade to a newer skagg."
        )
    if version == 1:
        from .legacy.version_1 import to_version_2

        tree = to_version_2(tree)
    if version <= 2:
        from .legacy.version_2 import to_version_3

        tree = to_version_3(tree)
    return tree
