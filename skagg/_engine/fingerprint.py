"""Digests of code as it is in memory, with the values that compiling would fix.

Files are never read: one may have been edited since it was imported, or be in a zip.
"""

import hashlib
import sys
from collections.abc import Iterator
from numbers import Number
from types import CodeType, FunctionType, ModuleType

import numpy as np

#: The modules that generate code, on which everything compiled depends.
generators: list[CodeType] = []


def generates_code() -> None:
    """Count the calling module among the `generators`."""
    generators.append(sys._getframe(1).f_code)


def fingerprint(*values: object) -> str:
    digest = hashlib.sha256()
    for part in _parts(values, (), set()):
        digest.update(part + b"\0")
    return digest.hexdigest()[:16]


def _names(code: CodeType) -> tuple[str, ...]:
    inner = [c for c in code.co_consts if isinstance(c, CodeType)]
    return code.co_names + tuple(name for c in inner for name in _names(c))


def _parts(value: object, names: tuple[str, ...], seen: set) -> Iterator[bytes]:
    """Yield the bytes to digest. Of a module, only the attributes in `names` count."""
    if isinstance(value, tuple):
        for item in value:
            yield from _parts(item, names, seen)
        yield b")"
    elif isinstance(value, CodeType):
        yield value.co_code
        yield from _parts((value.co_names, value.co_consts), (), seen)
    elif isinstance(value, FunctionType) and value not in seen:
        seen.add(value)
        # Cached code imports a helper's module, so a helper that moves needs new code.
        yield str(value.__module__).encode()
        names = _names(value.__code__)
        cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
        scope = tuple(value.__globals__.get(name) for name in names)
        yield from _parts(
            (value.__code__, value.__defaults__, cells, scope), names, seen
        )
    elif isinstance(value, ModuleType) and (value, names) not in seen:
        seen.add((value, names))
        yield from _parts(tuple(map(vars(value).get, names)), names, seen)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape)).encode() + value.tobytes()
    elif isinstance(value, frozenset):
        yield repr(sorted(map(repr, value))).encode()
    elif isinstance(value, Number | np.generic | str | bytes):
        yield repr(value).encode()
    else:
        yield getattr(value, "__name__", type(value).__name__).encode()
