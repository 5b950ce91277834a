"""The `bounds` argument: the least and the most weight that each expert may have."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._engine.node import Setup
from ..._input.params import check
from ..._input.types import Bounds
from .base import Rule


def _limits(bounds: Any, setup: Setup) -> np.ndarray:
    """Return lower and upper bounds, of shape (n_experts, 2), with NaN for none."""
    n = len(setup.names)
    if isinstance(bounds, Mapping):
        unknown = [name for name in bounds if name not in setup.names]
        if unknown and not setup.changed:
            raise ValueError(f"{unknown} are not among the experts {setup.names}")
        given: list[Any] = [bounds.get(name) for name in setup.names]
        given = [b if np.ndim(b) else (None, b) for b in given]
        return np.array(given, float).reshape(n, 2)
    if bounds is None or (len(bounds) == 2 and not any(map(np.ndim, bounds))):
        return np.full((n, 2), np.nan if bounds is None else np.array(bounds, float))
    if len(bounds) == 2 and any(np.shape(side) != (2,) for side in bounds):
        bounds = np.column_stack(np.broadcast_arrays(*bounds))
    return setup.per_expert(np.array(bounds, float), np.nan).reshape(n, 2)


def read_bounds(bounds: Bounds, setup: Setup, complete: bool = True) -> np.ndarray:
    """Return the lower bounds, then the upper. Unless `complete`, more may join."""
    try:
        limits = _limits(bounds, setup)
    except (TypeError, ValueError) as error:
        message = f"bounds must give (lower, upper) for each expert: {error}."
        raise ValueError(message) from None
    lower, upper = limits = np.where(np.isnan(limits), [0.0, 1.0], limits).T
    ordered = ((lower >= 0) & (lower <= upper) & (upper <= 1)).all()
    check("bounds", bounds, ordered, "such that 0 <= lower <= upper <= 1")
    feasible = lower.sum() <= 1 + 1e-12 and (upper.sum() >= 1 - 1e-12 or not complete)
    check("bounds", bounds, feasible, "such that weights can sum to 1")
    return limits


def loosest(every: list[Bounds], setup: Setup) -> Bounds:
    """Return the narrowest bounds that hold all these dicts or single pairs."""
    if len(every) == 1:
        return every[0]
    names = list({name: 0 for b in every if isinstance(b, Mapping) for name in b})
    named = replace(setup.over(names or ["anyone"]), changed=True)
    limits = np.array([read_bounds(bounds, named, complete=False) for bounds in every])
    pairs = list(zip(limits[:, 0].min(0).tolist(), limits[:, 1].max(0).tolist()))
    return dict(zip(names, pairs)) if names else pairs[0]


def bounds_in(rule: object) -> list[Bounds]:
    """Return all the bounds that are set, on the rule or on any rule within it."""
    params: dict = rule.get_params() if isinstance(rule, Rule) else {}
    found = [v for k, v in params.items() if k.rpartition("__")[2] == "bounds"]
    found += [b for inner in params.get("candidates", ()) for b in bounds_in(inner)]
    return [bounds for bounds in found if bounds is not None]


def refuse_bounded(rule: Rule, what: str) -> None:
    if bounds_in(rule):
        raise ValueError(
            f"{what} would move the weights outside the rule's bounds. Use "
            "Auto(bounds=...), with convex=True if the weights must be shares."
        )
