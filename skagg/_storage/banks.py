"""A bank's learnt arrays under their stored names, such as "grid/ewa/sums"."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._engine.node import Node
from .._state.bank import Bank, Recipe
from .._state.stage import Stage
from .schema import Entry, entry, stored_as


def _kernel(node: Node) -> tuple[str, Entry]:
    """A kernel from outside skagg is stored under its own names."""
    return stored_as(node.kernel) or (node.kernel.__name__, entry(node.kernel))


def _paths(node: Node, path: str, numbered: bool) -> Iterator[tuple[str, Node]]:
    yield path, node
    twins: Counter = Counter()
    for k, inner in enumerate(node.children):
        name = _kernel(inner)[0]
        twins[name] += 1
        label = name if twins[name] == 1 else f"{name}.{twins[name]}"
        yield from _paths(inner, f"{path}{k if numbered else label}/", numbered)


def _views(bank: Bank, numbered: bool) -> tuple[dict[str, np.ndarray], set[str]]:
    """The arrays by name, and the names that every file has."""
    program, views, required = bank.recipe.program, {}, set()
    for path, node in _paths(program.root, "", numbered):
        known = _kernel(node)[1]
        for name, view in known.to_stored(program.learnt(node, bank.values)).items():
            if all(view.shape[1:]):
                views[path + name] = view
                if name in known.fields and name not in known.later:
                    required.add(path + name)
    return views, required


def arrays_of(bank: Bank) -> dict[str, np.ndarray]:
    views, _ = _views(bank, numbered=False)
    return {name: np.ascontiguousarray(view) for name, view in views.items()}


def bank_from(recipe: Recipe, n_series: Any, arrays: Any, numbered: bool) -> Bank:
    # An empty bank shows the shapes, so a false size is refused before it allocates.
    empty = Bank(recipe, np.empty((0, recipe.program.size)))
    views, required = _views(empty, numbered)
    fits = required <= arrays.keys() <= views.keys() and all(
        array.shape == (n_series, *views[name].shape[1:]) and array.dtype.kind == "f"
        for name, array in arrays.items()
    )
    if not fits:
        raise ValueError("the stored state does not fit the stored rule")
    bank = Bank.start(recipe, n_series)
    for name, view in _views(bank, numbered)[0].items():
        if name in arrays:
            view[...] = arrays[name]
    for node in recipe.program.root.walk():
        if not node.kernel.is_sound(recipe.program.fields(node, bank.values)):
            raise ValueError(f"the state of {_kernel(node)[0]!r} is out of range")
    return bank


def _ticket_names(bank: Bank) -> dict[str, slice]:
    program = bank.recipe.program
    paths = {node: path for path, node in _paths(program.root, "", numbered=False)}
    return {
        paths[node] + stored: columns
        for (node, name), columns in program.ticket_columns.items()
        for stored in _kernel(node)[1].to_stored({name: None})
    }


def tickets_of(stage: Stage) -> dict[str, np.ndarray]:
    names = _ticket_names(stage.bank).items()
    return {name: np.ascontiguousarray(stage.tickets[:, part]) for name, part in names}


def stage_from(key: str, bank: Bank, issued: np.ndarray, tickets: Any) -> Stage:
    """A field that an old file did not keep is NaN, and is then worked out again."""
    names = _ticket_names(bank)
    table = np.full((len(issued), len(bank.recipe.program.ticket)), np.nan)
    for name, values in tickets.items():
        if table[:, names[name]].shape != values.shape:
            raise ValueError("the waiting forecasts do not fit the stored rule")
        table[:, names[name]] = values
    return Stage(key, bank, issued, table)
