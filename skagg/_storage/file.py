"""Save and load models."""

import json
import math
import os
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import zstandard
from sklearn.base import BaseEstimator

from .._public import CLASSES, public
from . import container, foreign
from .codec import decode, encode, refusing
from .data import PLAIN_KINDS, Tree
from .schema import VERSION
from .upgrade import upgrade
from .upgrade.format_3 import array_bytes
from .upgrade.objects import former_names

#: Zstandard's level. Higher ones take twice as long, and save only a few percent.
_LEVEL = -1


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
    payload, packed = _Payload(), b""
    manifest = {"model": _map_leaves(encode(model), payload.place)}
    if payload.objects:
        packed = foreign.dumps(payload.objects)
        manifest["objects"] = payload.append(packed)
    text = json.dumps(manifest).encode()
    problem = f"Cannot save to {path}, since the file would not load"
    with refusing(problem):
        n_plain = sum(array.nbytes for array in payload.arrays)
        container.check_size(max(len(text) + payload.size, n_plain))

    def rebuild() -> None:
        # Arrays are plain bytes, so only the rest needs to go there and back.
        with refusing(problem):
            loaded = foreign.loads(packed, None) if packed else []
            rest = iter(payload.arrays)
            tree = _with_arrays(json.loads(text)["model"], lambda _: next(rest))
            decode(_with_objects(tree, loaded))

    container.write(Path(path), VERSION, text, payload.pieces, rebuild)


class _Payload:
    """Collects what JSON cannot hold of a tree: its arrays and foreign objects."""

    def __init__(self) -> None:
        self.pieces: list[bytes | memoryview] = []
        self.arrays: list[np.ndarray] = []
        self.objects: list[object] = []
        self.size, self._compress = 0, zstandard.ZstdCompressor(_LEVEL).compress
        self._indices: dict[int, int] = {}

    def append(self, piece: bytes) -> list[int]:
        """Add bytes, and return their range."""
        self.pieces.append(piece)
        self.size += len(piece)
        return [self.size - len(piece), self.size]

    def place(self, leaf: Tree) -> Tree:
        """Take a leaf, and return what stands for it in the manifest."""
        if isinstance(leaf, np.ndarray):
            self.arrays.append(leaf)
            at = self.append(self._compress(_as_bytes(np.ascontiguousarray(leaf))))
            description = {"dtype": leaf.dtype.str, "shape": leaf.shape, "bytes": at}
            return {"type": "array", **description}
        index = self._indices.setdefault(id(leaf["object"]), len(self.objects))
        self.objects[index : index + 1] = [leaf["object"]]
        return {"type": "foreign", "index": index}


def _as_bytes(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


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
    n_plain, decompressor = 0, zstandard.ZstdDecompressor()

    def fetch(leaf: Tree) -> np.ndarray:
        nonlocal n_plain
        kind, data = np.dtype(leaf["dtype"]), payload[slice(*leaf["bytes"])]
        if kind.kind not in PLAIN_KINDS or min(leaf["shape"], default=0) < 0:
            raise ValueError("an array does not match its description")
        n_plain += kind.itemsize * math.prod(leaf["shape"])
        container.check_size(n_plain)
        if version < VERSION:
            data = array_bytes(leaf, data)
            return np.frombuffer(data, kind).reshape(leaf["shape"]).copy()
        array, reader = np.empty(leaf["shape"], kind), decompressor.stream_reader(data)
        if reader.readinto(_as_bytes(array)) != array.nbytes or reader.read(1):
            raise ValueError("an array does not match its description")
        return array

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
