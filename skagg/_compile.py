"""Compile every rule ahead of time. This alone may use other processes."""

import logging

from joblib import Parallel, cpu_count, delayed

from ._engine.driver import Root
from ._engine.jit import Unit, c_function, kernel_unit, prepare, routines
from ._engine.kernel import Kernel
from ._engine.loss import Loss
from ._public import own_subclasses

#: Each process takes seconds to start, so more would gain little.
_MAX_PROCESSES = 4


def every_unit() -> list[Unit]:
    """Return the code of every rule and loss."""
    # A class that only declares fields for others has nothing to compile.
    kinds = [k for k in own_subclasses(Kernel) if k is not Root]
    kernels = [k for k in kinds if "issue" in vars(k) or not own_subclasses(k)]
    losses = [loss for loss in Loss.__subclasses__() if hasattr(loss, "_value_at")]
    formulas = [f for loss in losses for f in (loss._value_at, loss._slope_at)]
    return [*routines, *map(kernel_unit, kernels), *map(c_function, formulas)]


def compile_unit(position: int) -> None:
    """Compile one unit into the cache. Units cannot be sent to another process."""
    logging.getLogger("skagg").addFilter(
        lambda record: "is compiling" not in record.msg
    )
    prepare([every_unit()[position]])


def compile_all() -> None:
    units = every_unit()
    # Numba compiles in one thread, so further cores need processes of their own.
    missing = [k for k, unit in enumerate(units) if unit.is_cached() is False]
    Parallel(min(cpu_count(), _MAX_PROCESSES))(map(delayed(compile_unit), missing))
    if not all(unit.is_cached() for unit in units):
        raise SystemExit(
            "The cache cannot be written. Set NUMBA_CACHE_DIR to a folder."
        )
    print(f"{len(units)} functions are compiled and cached.")
