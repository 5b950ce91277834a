"""Public objects as earlier releases stored them: their modules and their attributes.

A pickle of an unfitted object has no version, so these steps go by what they find.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

from ..._public import parameter_defaults
from ..data import Tree

_FILES = {
    "skagg": "aggregator compare grouped quantile save transformer",
    "skagg.experts": "kalman wrappers",
    "skagg.oracles": "fixed shifts varying",
    "skagg.plot": "contribution coverage forecast loss regret tuning weights",
    "skagg.rules": "auto blend boa ewa fixed_share ftrl kalman_corrected kao lasso "
    "mlewa mlpoly mlprod ogd ridge search simplex sparse specialist uniform",
}
#: Format 1 named private modules. Each one's classes are now in this public module.
_MOVED = {
    f"{package}._{file}": package
    for package, files in _FILES.items()
    for file in files.split()
}


def former_names(kind: type) -> list[str]:
    """Return the dotted names under which an old file may hold a public class."""
    modules = [old for old, new in _MOVED.items() if new == kind.__module__]
    return [f"{module}.{kind.__name__}" for module in modules]


class _Finder(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: object, target: object = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(import_module(_MOVED[module.__name__]))
        vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def install() -> None:
    """Add the finder last, so that it is asked only for modules that do not exist."""
    sys.meta_path.append(_Finder())


#: The public classes whose stored parameters or attributes have changed.
CHANGED_CLASSES = "KalmanRegressor", "ForecastCombiner", "GroupedAggregator"


def upgrade_object(kind: type, stored: dict[str, Tree]) -> dict[str, Tree]:
    """Return an object's parameters and attributes under today's names."""
    stored, name, state = dict(stored), kind.__name__, stored.get("_fitted")
    if name == "KalmanRegressor" and "_level" in stored:
        stored["_y_centre"] = stored.pop("_level")
    elif name == "ForecastCombiner" and (inner := stored.pop("aggregator", None)):
        # A setting that the combiner left at its default came from its aggregator.
        for key, default in parameter_defaults(kind).items():
            own = stored.get(key, default)
            if key in vars(inner) and type(own) is type(default) and own == default:
                stored[key] = vars(inner)[key]
    elif name == "GroupedAggregator" and state and not state.keys:
        by, labels = stored["by"], state.columns or ()
        by = by if isinstance(by, list | tuple) else [by]
        keys = tuple(labels.index(key) if key in labels else int(key) for key in by)
        stored["_fitted"] = state._replace(keys=keys)
    return stored
