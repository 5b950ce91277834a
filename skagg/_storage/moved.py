"""Modules that old pickles, old files or the old manual name, and where they are now.

Since format version 2, files name public modules only, so moving a private one needs
no entry here unless it is among these.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_FILES = {
    "skagg": "aggregator compare grouped quantile save transformer",
    "skagg.experts": "kalman wrappers",
    "skagg.oracles": "fixed shifts varying",
    "skagg.plot": "contribution coverage forecast loss regret tuning weights",
    "skagg.rules": "auto blend boa ewa fixed_share ftrl kalman_corrected kao lasso "
    "mlewa mlpoly mlprod ogd ridge search simplex sparse specialist uniform",
}
MOVED = {
    f"{package}._{file}": package
    for package, files in _FILES.items()
    for file in files.split()
} | {
    # The recipe for adding a rule used these.
    "skagg._params": "skagg._input.params",
    "skagg.rules._base": "skagg.rules._shared.base",
    "skagg.rules._convex": "skagg.rules._shared.convex",
}


def former_names(kind: type) -> list[str]:
    """Return the dotted names under which an old file may hold a public class."""
    modules = [old for old, new in MOVED.items() if new == kind.__module__]
    return [f"{module}.{kind.__name__}" for module in modules]


class _Finder(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: object, target: object = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(import_module(MOVED[module.__name__]))
        vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def install() -> None:
    """Add the finder last, so that it is asked only for modules that do not exist."""
    sys.meta_path.append(_Finder())
