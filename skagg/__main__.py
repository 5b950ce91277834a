"""`python -m skagg compile` fills the cache of compiled code, as for an image."""

import argparse
import logging
from typing import Any

from ._engine.driver import Root
from ._engine.jit import c_function, kernel_unit, prepare, routines
from ._engine.kernel import Kernel
from ._storage.legacy.schema import ENTRIES
from ._storage.schema import KERNELS
from .losses import _Loss


def every_unit() -> list[Any]:
    """Those of every rule, old ones in stored models included, and of every loss."""
    kinds = [entry.kind for entry in (KERNELS | ENTRIES).values()]
    kernels = [k for k in kinds if issubclass(k, Kernel) and k is not Root]
    losses = [loss for loss in _Loss.__subclasses__() if hasattr(loss, "_value_at")]
    formulas = [f for loss in losses for f in (loss._value_at, loss._slope_at)]
    return [*routines, *map(kernel_unit, kernels), *map(c_function, formulas)]


def main() -> None:
    parser = argparse.ArgumentParser("python -m skagg", description=__doc__)
    parser.add_argument("command", choices=["compile"])
    parser.parse_args()
    logging.getLogger("skagg").setLevel(logging.ERROR)
    prepare(units := every_unit())
    if not all(unit.is_cached() for unit in units):
        raise SystemExit(
            "The cache cannot be written. Set NUMBA_CACHE_DIR to a folder."
        )
    print(f"{len(units)} functions are compiled and cached.")


if __name__ == "__main__":
    main()
