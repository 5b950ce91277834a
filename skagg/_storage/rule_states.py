"""A rule's learnt arrays under their stored names, such as "grid/ewa/sums"."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

import numpy as np

from .._engine.node import Node
from .._models.rule_state import CompiledRule, RuleState
from .._schedule.arrivals.runner import Saved
from ..rules._shared.base import Sharing
from .entry import Entry, entry
from .schema import stored_as


def _kernel(node: Node) -> tuple[str, Entry]:
    """Return a node's stored name and entry. A user's kernel keeps its own names."""
    return stored_as(node.kernel) or (node.kernel.__name__, entry(node.kernel))


def _paths(node: Node, path: str, numbered: bool) -> Iterator[tuple[str, Node]]:
    yield path, node
    twins: Counter = Counter()
    for k, inner in enumerate(node.children):
        name = _kernel(inner)[0]
        twins[name] += 1
        label = name if twins[name] == 1 else f"{name}.{twins[name]}"
        yield from _paths(inner, f"{path}{k if numbered else label}/", numbered)


def _views(state: RuleState, numbered: bool) -> tuple[dict[str, np.ndarray], set[str]]:
    """Return the arrays by name, and the names that every file must have."""
    program, views, required = state.compiled.program, {}, set()
    for path, node in _paths(program.root, "", numbered):
        known = _kernel(node)[1]
        for name, view in known.to_stored(program.learnt(node, state.values)).items():
            if all(view.shape[1:]):
                views[path + name] = view
                if name in known.fields and name not in known.later:
                    required.add(path + name)
    return views, required


def arrays_of(state: RuleState) -> dict[str, np.ndarray]:
    views, _ = _views(state, numbered=False)
    return {name: np.ascontiguousarray(view) for name, view in views.items()}


def state_from(
    compiled: CompiledRule,
    by: Sharing,
    n_series: int,
    arrays: dict[str, np.ndarray],
    numbered: bool,
) -> RuleState:
    # An empty state shows the shapes, so a false size is refused before it allocates.
    empty = RuleState(compiled, np.empty((0, compiled.program.size)))
    views, required = _views(empty, numbered)
    fits = required <= arrays.keys() <= views.keys() and all(
        array.shape == (n_series, *views[name].shape[1:]) and array.dtype.kind == "f"
        for name, array in arrays.items()
    )
    if not fits or by not in get_args(Sharing):
        raise ValueError("the stored state does not fit the stored rule")
    state = RuleState(compiled, compiled.program.start(n_series), by)
    for name, view in _views(state, numbered)[0].items():
        if name in arrays:
            view[...] = arrays[name]
    for node in compiled.program.root.walk():
        if not node.kernel.is_sound(compiled.program.fields(node, state.values)):
            raise ValueError(f"the state of {_kernel(node)[0]!r} is out of range")
    return state


def _kept_columns(compiled: CompiledRule) -> dict[str, slice]:
    program = compiled.program
    paths = {node: path for path, node in _paths(program.root, "", numbered=False)}
    return {
        paths[node] + stored: columns
        for (node, name), columns in program.kept_columns.items()
        for stored in _kernel(node)[1].to_stored({name: None})
    }


def kept_by_name(compiled: CompiledRule, saved: Saved) -> dict[str, np.ndarray]:
    columns = _kept_columns(compiled).items()
    return {name: np.ascontiguousarray(saved.kept[:, part]) for name, part in columns}


def saved_from(
    compiled: CompiledRule, issued: np.ndarray, kept: dict[str, np.ndarray]
) -> Saved:
    """Undo `kept_by_name`. A field that an old file lacks is worked out anew."""
    table = np.full((len(issued), len(compiled.program.kept_positions)), np.nan)
    columns = _kept_columns(compiled)
    for name, values in kept.items():
        if name not in columns and name.endswith("/f"):
            continue  # version 2 also kept the row of a judge that learns nothing
        if table[:, columns[name]].shape != values.shape:
            raise ValueError("the waiting forecasts do not fit the stored rule")
        table[:, columns[name]] = values
    return Saved(issued, table)
