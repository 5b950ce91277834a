"""Objects that are not skagg's, such as scikit-learn experts: stored through skops."""

from collections.abc import Callable, Iterable
from copy import deepcopy
from io import BytesIO
from types import ModuleType
from uuid import UUID
from zipfile import ZipFile

from sklearn.model_selection import KFold, StratifiedKFold, TimeSeriesSplit
from sklearn.utils.metadata_routing import MetadataRequest

#: What `set_fit_request` leaves on an estimator. It is plain data, so it is trusted.
REQUESTS = MetadataRequest, type(MetadataRequest(owner="").fit)
#: The usual values of `cv`, which hold a few numbers and nothing else.
_SPLITTERS = KFold, StratifiedKFold, TimeSeriesSplit
#: These need no trust from the user. Files of format 2 hold a UUID in the archive.
TRUSTED = (*REQUESTS, *_SPLITTERS, UUID)


def _skops(what: str) -> ModuleType:
    try:
        import skops.io
    except ImportError:
        raise ImportError(
            f"This model holds {what}, for which skops is needed. Install skagg with "
            "its 'skops' extra."
        ) from None
    return skops.io


def dumps(objects: list[object]) -> bytes:
    kinds = ", ".join(dict.fromkeys(type(item).__name__ for item in objects))
    skops = _skops(f"objects that are not skagg's ({kinds})")
    try:
        try:
            data = skops.dumps(objects)
        except RecursionError:
            data = skops.dumps(_without_cycles(objects))
        loads(data, trusted=None)
    except Exception as error:
        raise ValueError(
            f"The model's {kinds} cannot be stored ({error!r}). Functions and classes "
            "must be importable by name, which lambdas and nested ones are not."
        ) from error
    return data


def _without_cycles(objects: list[object]) -> list[object]:
    """Return a copy whose metadata requests name their estimator, not hold it."""
    copies: dict[int, object] = {}
    objects = deepcopy(objects, copies)
    for item in copies.values():
        if isinstance(item, REQUESTS) and not isinstance(item.owner, str):
            item.owner = type(item.owner).__name__
    return objects


def loads(data: bytes, trusted: Iterable[type | Callable | str] | None) -> list[object]:
    skops = _skops("scikit-learn experts or other objects")
    if sum(entry.file_size for entry in ZipFile(BytesIO(data)).infolist()) > len(data):
        raise ValueError("its objects are oversized: they expand beyond the file")
    needed = skops.get_untrusted_types(data=data)
    names = {
        t if isinstance(t, str) else f"{t.__module__}.{t.__name__}"
        for t in (needed if trusted is None else trusted)
    }
    if refused := [name for name in needed if name not in names]:
        raise UntrustedError(
            f"The file holds types that are not trusted by default: {refused}. If you "
            "trust them and the file, pass them to load in `trusted`."
        )
    return skops.loads(data, trusted=needed)


class UntrustedError(TypeError, ValueError):
    """A refusal to load. skops raises TypeError for it, and `load` ValueError."""
