"""The file: a checksummed header, a JSON manifest and a payload, written atomically."""

import hashlib
import os
import shutil
import struct
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO, TypeVar

import numpy as np

from .._engine.limits import check_memory

_MAGIC = b"SKAGG\r\n\0"
_HEADER = struct.Struct("<8sIQQ")  # magic, version, manifest's and payload's lengths
_DIGEST_SIZE = 32
# A state, its earlier form for revisions and the history may each be near the limit.
_N_PARTS = 3


Result = TypeVar("Result")


def _started(
    threads: ThreadPoolExecutor, job: Callable[[], Result]
) -> Callable[[], Result]:
    """Begin a job in another thread, and return a function that waits for it."""
    try:
        return threads.submit(job).result
    except RuntimeError:  # no thread can start while Python exits, as in `atexit`
        return job


def _digest(parts: list[bytes | memoryview]) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.digest()


def _write_through(file: BinaryIO, parts: list[bytes | memoryview]) -> None:
    file.writelines(parts)
    file.flush()
    os.fsync(file.fileno())


def write(
    path: Path,
    version: int,
    manifest: bytes,
    payload: list[bytes | memoryview],
    check: Callable[[], None],
) -> None:
    """Replace the file, unless `check` raises. It runs while the disk is busy."""
    parts: list[bytes | memoryview] = [
        _HEADER.pack(_MAGIC, version, len(manifest), sum(map(len, payload))),
        manifest,
        *payload,
    ]
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "xb") as file, ThreadPoolExecutor(2) as threads:
            if target.is_file():
                shutil.copymode(target, temporary)
            wait_until_written = _started(threads, partial(_write_through, file, parts))
            digest = _started(threads, partial(_digest, parts))
            check()
            wait_until_written()
            _write_through(file, [digest()])
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
    with suppress(OSError):  # not every system can sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_size(n_bytes: int) -> None:
    advice = "Save it with a smaller history."
    check_memory(n_bytes / _N_PARTS, "A third of the file", advice)


@contextmanager
def reading(path: Path, newest: int) -> Iterator[tuple[int, bytes, memoryview]]:
    """Give the version, manifest and payload. Sizes are checked before reading.

    The checksum is worked out meanwhile, so nothing is sure until the block has ended.
    """
    with open(path, "rb") as file:
        header, size = file.read(_HEADER.size), os.fstat(file.fileno()).st_size
        if not header or not _MAGIC.startswith(header[: len(_MAGIC)]):
            raise ValueError("it is not a file written by skagg.save")
        if len(header) < _HEADER.size:
            raise ValueError("it is truncated")
        _, version, n_manifest, n_payload = _HEADER.unpack(header)
        if version > newest:
            raise ValueError(
                f"it has format version {version}, newer than the {newest} that this "
                "skagg reads; upgrade skagg"
            )
        expected = _HEADER.size + n_manifest + n_payload + _DIGEST_SIZE
        if size != expected:
            problem = "truncated" if size < expected else "oversized"
            raise ValueError(
                f"it is {problem}: {size:,} bytes where {expected:,} are declared"
            )
        check_size(size)
        # NumPy asks for large pages, which are much quicker to fill.
        body = np.empty(size - _HEADER.size, np.uint8).data
        file.readinto(body)
    with ThreadPoolExecutor(1) as thread:
        digest = _started(thread, partial(_digest, [header, body[:-_DIGEST_SIZE]]))
        try:
            yield version, bytes(body[:n_manifest]), body[n_manifest:-_DIGEST_SIZE]
        finally:
            if digest() != bytes(body[-_DIGEST_SIZE:]):
                raise ValueError(
                    "it is damaged or was altered: its checksum does not match"
                )
