"""The memory limit against which requests are refused before they allocate."""

import os

_VARIABLE, _DEFAULT_GIB = "SKAGG_MAX_MEMORY_GIB", 4.0


def memory_limit() -> float:
    """Return the limit, in bytes."""
    return float(os.environ.get(_VARIABLE, _DEFAULT_GIB)) * 2**30


def _size(n_bytes: float) -> str:
    unit, name = (2**30, "GiB") if n_bytes >= 2**30 else (2**20, "MiB")
    return f"{n_bytes / unit:,.1f} {name}".replace(".0 ", " ")


def check_memory(n_bytes: float, what: str, advice: str) -> None:
    if n_bytes > memory_limit():
        raise ValueError(
            f"{what} would need {_size(n_bytes)} of memory, over the limit of "
            f"{_size(memory_limit())}. {advice} To raise the limit, set {_VARIABLE}."
        )
