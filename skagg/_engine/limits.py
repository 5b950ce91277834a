"""The memory limit against which requests are refused before they allocate."""

import os

_VARIABLE, _DEFAULT_GIB = "SKAGG_MAX_MEMORY_GIB", 4.0


def check_memory(n_bytes: float, what: str, advice: str) -> None:
    limit = float(os.environ.get(_VARIABLE, _DEFAULT_GIB))
    if n_bytes > limit * 2**30:
        raise ValueError(
            f"{what} would need {n_bytes / 2**30:,.1f} GiB of memory, over the limit "
            f"of {limit:g} GiB. {advice} To raise the limit, set {_VARIABLE}."
        )
