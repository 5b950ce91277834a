"""Checksums beside Numba's cache files, since a damaged one can crash the process."""

import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


def _beside(file: Path) -> Path:
    return file.with_name(f"{file.name}.crc")


def _checksum(file: Path) -> bytes:
    return b"%08x" % zlib.crc32(file.read_bytes())


def is_intact(file: Path) -> bool:
    try:
        return _beside(file).read_bytes() == _checksum(file)
    except OSError:
        return False


def remove_damaged(files: Iterable[Path]) -> None:
    for file in files:
        if not is_intact(file):
            file.unlink(missing_ok=True)


def write_checksums(files: Iterable[Path]) -> None:
    """Write those of Numba's newest files. A failure only costs a compile."""
    for file in files:
        with suppress(OSError):
            if not is_intact(file):
                _beside(file).write_bytes(_checksum(file))
