"""Save and load models."""

import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from sklearn.base import BaseEstimator

from .._public import CLASSES, public
from . import arrays, container, foreign
from .codec import decode, encode, refusing
from .data import Tree
from .migrations import VERSION, upgrade
from .moved import former_names


@public("skagg")
def save(model: BaseEstimator, path: str | os.PathLike) -> None:
    """Write a model to a file from which it resumes exactly.

    The file is replaced atomically: a crash leaves the old one or the new one. The
    model is first rebuilt from what is written, so that a good file is never
    replaced by one that would not open.

    Parameters
    ----------
    model : estimator
        One of skagg's estimators, or a pipeline that holds one. Objects from other
        packages, such as scikit-learn experts, need the `skops` extra.
    path : str or path
        Where to write.

    See Also
    --------
    load : Reads the file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> model = OnlineAggregator(rule="mlpoly").fit([[1, 3], [2, 4]], [1, 2])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(model, path := pathlib.Path(folder, "model.skagg"))
    ...     load(path).predict([[3, 5]])
    array([3.])
    """
    if isinstance(model, type) or not hasattr(model, "get_params"):
        raise TypeError(f"save takes an estimator, then a path; got {model!r}.")
    payload: list[bytes | memoryview] = []
    objects: dict[int, tuple[int, Tree]] = {}
    originals, size = list[np.ndarray](), 0

    def outside(*parts: bytes | memoryview) -> list[int]:
        nonlocal size
        payload.extend(parts)
        start, size = size, size + sum(map(len, parts))
        return [start, size]

    def place(leaf: Tree) -> Tree:
        if isinstance(leaf, np.ndarray):
            originals.append(leaf)
            description, parts = arrays.to_bytes(leaf)
            return {"type": "array", **description, "bytes": outside(*parts)}
        item = leaf["object"]
        return {
            "type": "foreign",
            "index": objects.setdefault(id(item), (len(objects), item))[0],
        }

    tree, packed = encode(model), b""
    manifest = {"model": _map_leaves(tree, place)}
    if objects:
        packed = foreign.dumps([item for _, item in objects.values()])
        manifest["objects"] = outside(packed)
    text = json.dumps(manifest).encode()
    problem = f"Cannot save to {path}, since the file would not load"
    with refusing(problem):
        container.check_size(max(len(text) + size, sum(a.nbytes for a in originals)))

    def rebuild() -> None:
        # Arrays are plain bytes, so only the rest needs to go there and back.
        with refusing(problem):
            loaded = foreign.loads(packed, None) if packed else []
            rest = iter(originals)
            tree = _with_arrays(json.loads(text)["model"], lambda _: next(rest))
            decode(_with_objects(tree, loaded))

    container.write(Path(path), VERSION, text, payload, rebuild)


@public("skagg")
def load(
    path: str | os.PathLike, trusted: Iterable[type | Callable | str] | None = None
) -> BaseEstimator:
    """Read a model written by `save`. No pickle is involved.

    Parameters
    ----------
    path : str or path
        The file. One that is truncated, altered, oversized or from a newer release
        is refused with a ValueError.
    trusted : list of classes, functions or their dotted names, optional
        What skops may load besides the types it trusts by default. The error for an
        untrusted file lists the names.

    Returns
    -------
    estimator
        The model as it was saved.

    See Also
    --------
    save : Writes the file, and has an example.
    """
    if isinstance(trusted, str | bool | type):
        raise TypeError(f"trusted must be a list of classes or names; got {trusted!r}.")
    own = [name for kind in CLASSES.values() for name in (kind, *former_names(kind))]
    with refusing(f"Cannot load {path}"):
        return _read(Path(path), [*(trusted or ()), *own, *foreign.TRUSTED])


def _read(path: Path, trusted: list[Tree]) -> Tree:
    version, tree, packed = _contents(path)
    if packed is not None:
        tree = _with_objects(tree, foreign.loads(packed, trusted))
    model = decode(upgrade(tree, version))
    if not hasattr(model, "get_params"):
        raise ValueError("it holds no model")
    return model


def _contents(path: Path) -> tuple[int, Tree, bytes | None]:
    """Return a file's version, its tree with the arrays, and any skops archive."""
    used = expanded = 0

    def fetch(leaf: Tree) -> np.ndarray:
        nonlocal used, expanded
        data = payload[slice(*leaf["bytes"])]
        if (used := used + len(data)) > len(payload):
            raise ValueError("an array does not match its description")
        if leaf.get("changes"):
            container.check_size(expanded := expanded + arrays.size_of(leaf))
        return arrays.from_bytes(leaf, data)

    with container.reading(path, VERSION) as (version, text, payload):
        manifest = json.loads(text)
        place = manifest.get("objects")
        packed = None if place is None else bytes(payload[slice(*place)])
        return version, _with_arrays(manifest["model"], fetch), packed


def _with_arrays(tree: Tree, array_for: Callable[[Tree], np.ndarray]) -> Tree:
    return _map_leaves(
        tree, lambda leaf: array_for(leaf) if leaf["type"] == "array" else leaf
    )


def _with_objects(tree: Tree, objects: list) -> Tree:
    def place(leaf: Tree) -> Tree:
        if isinstance(leaf, np.ndarray):
            return leaf
        return {"type": "foreign", "object": objects[leaf["index"]]}

    return _map_leaves(tree, place)


def _map_leaves(tree: Tree, change: Callable[[Tree], Tree]) -> Tree:
    """Return the tree with its arrays and foreign objects changed."""
    if isinstance(tree, list):
        return [_map_leaves(item, change) for item in tree]
    if isinstance(tree, dict) and tree.get("type") not in ("array", "foreign"):
        return {key: _map_leaves(value, change) for key, value in tree.items()}
    return change(tree) if isinstance(tree, dict | np.ndarray) else tree
