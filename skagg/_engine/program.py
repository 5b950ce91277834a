"""Lay a tree of kernels out in flat buffers."""

import math
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .jit import Unit, entry_point, prepare_kernels
from .kernel import Change, Field, Home, Kernel, LaneKernel, fields_of
from .lanes import WIDTH
from .limits import check_memory
from .node import Node
from .view import ENTRY, HEADER

_LEARNT = (Home.STATE, Home.MEMORY)
_SPANS = {"lane_state": Home.STATE, "lane_memory": Home.MEMORY}


class _Place(NamedTuple):
    field: Field
    start: int
    shape: tuple[int, ...]  # with the lanes as a last axis

    def within(self, buffer: np.ndarray) -> np.ndarray:
        part = buffer[..., self.start : self.start + math.prod(self.shape)]
        return part.reshape(buffer.shape[:-1] + self.shape)


def _aligned(size: int) -> int:
    return -(-size // WIDTH) * WIDTH


class Program:
    """The tables that kernels read, and the meaning of each float that is learnt.

    What is learnt has one row per series: its memory, its state, and then `n_copies`
    earlier states from which delayed forecasts are issued.
    """

    def __init__(self, root: Node, n_copies: int) -> None:
        self.root, self.n_copies = root, n_copies
        self._used = dict.fromkeys(Home, 0)
        self._tables: dict[Node, int] = {}
        self.places: dict[Node, dict[str, _Place]] = {}
        self._place(root, None)
        # Blank fields share the end of the scratch, which its template leaves out.
        self._n_filled = self.scratch_size = _aligned(self._used[Home.SCRATCH])
        for places in self.places.values():
            for name, (field, _, shape) in places.items():
                if field.blank:
                    places[name] = _Place(field, self._n_filled, shape)
                    end = self._n_filled + math.prod(shape)
                    self.scratch_size = max(self.scratch_size, end)
        self.state_size = _aligned(self._used[Home.STATE])
        self.memory_size = _aligned(self._used[Home.MEMORY])
        self.size = self.memory_size + (1 + n_copies) * self.state_size
        self.check_room(1)

    def check_room(self, n_series: int) -> None:
        """Refuse a state that would go over the memory limit."""
        fixed = self.scratch_size + self._used[Home.CONSTANT]
        check_memory(
            8 * (n_series * self.size + fixed),
            f"The rule's state for {n_series:,} series",
            "Use a smaller grid, window or delay, or fewer experts.",
        )

    def _take(self, home: Home, size: int, align: bool) -> int:
        start = _aligned(self._used[home]) if align else self._used[home]
        self._used[home] = start + size
        return start

    def _place(self, node: Node, parent: Node | None) -> None:
        fields = fields_of(node.kernel)
        _check_wiring(node, parent)
        sizes = {"expert": len(node.setup.ids), "report": 0, **node.sizes}
        length = HEADER + ENTRY * len(fields) + len(node.children)
        self._tables[node] = self._take(Home.CONSTANT, length, False)
        places = self.places[node] = {}
        has_lanes = issubclass(node.kernel, LaneKernel)
        first = {home: self._take(home, 0, has_lanes) for home in _LEARNT}
        # Lane fields come first, so that one span covers them all.
        for name in sorted(fields, key=lambda n: (not fields[n].lanes, n in _SPANS)):
            field = fields[name]
            if name in _SPANS:
                count = (self._used[field.home] - first[field.home]) // WIDTH
                places[name] = _Place(field, first[field.home], (count, WIDTH))
            elif field.inherited and parent and name not in node.own:
                places[name] = self.places[parent][name]
            else:
                shape = tuple(a if isinstance(a, int) else sizes[a] for a in field.axes)
                shape += (WIDTH,) * field.lanes
                size = 0 if field.blank else math.prod(shape)
                start = self._take(field.home, size, field.lanes or size >= 2 * WIDTH)
                places[name] = _Place(field, start, shape)
        for other in node.children:
            self._place(other, node)

    def _filled(self, home: Home, size: int) -> np.ndarray:
        buffer = np.zeros(size)
        for node, places in self.places.items():
            values = {"prior": node.setup.prior, "loss": node.setup.loss._spec}
            values |= node.values
            for name, place in places.items():
                borrowed = place.field.inherited and node is not self.root
                if place.field.home != home or name in _SPANS:
                    continue
                if name in node.own or not borrowed:
                    value = values.get(name, place.field.start)
                    place.within(buffer)[...] = value() if callable(value) else value
        return buffer

    @cached_property
    def scratch(self) -> np.ndarray:
        return self._filled(Home.SCRATCH, self.scratch_size)[: self._n_filled]

    @cached_property
    def constants(self) -> np.ndarray:
        return self._filled(Home.CONSTANT, self._used[Home.CONSTANT])

    @property
    def kernels(self) -> list[type[Kernel]]:
        return [node.kernel for node in self._tables if node is not self.root]

    def prepare(self, driver: Unit) -> None:
        """Compile its kernels and a driver together, which is quicker than in turn."""
        if "table" not in vars(self):
            prepare_kernels(self.kernels, driver)

    @cached_property
    def table(self) -> np.ndarray:
        """The constants, with each node's table written between them."""
        words = self.constants.view(np.int64)
        for node, at in self._tables.items():
            fields = fields_of(node.kernel)
            code = 0 if node is self.root else entry_point(node.kernel)
            table = [code, len(node.children), HEADER + ENTRY * len(fields)]
            for name in fields:
                field, start, shape = self.places[node][name]
                start -= at if field.home == Home.CONSTANT else 0
                table += [start, *shape, 0, 0, 0, 0][:ENTRY]
            table += [self._tables[other] - at for other in node.children]
            words[at : at + len(table)] = table
        return self.constants

    def start(self, n_series: int) -> np.ndarray:
        """Return the floats of so many series that have learnt nothing."""
        self.check_room(n_series)
        states = [self._filled(Home.STATE, self.state_size)] * (1 + self.n_copies)
        row = np.concatenate([self._filled(Home.MEMORY, self.memory_size), *states])
        return np.tile(row, (n_series, 1))

    def fields(self, node: Node, learnt: np.ndarray) -> SimpleNamespace:
        """Return a node's constants, and its learnt arrays by (series, copy, ...)."""
        shape = (len(learnt), 1 + self.n_copies, self.state_size)
        buffers = {
            Home.MEMORY: learnt[:, None, : self.memory_size],
            Home.STATE: learnt[:, self.memory_size :].reshape(shape),
            Home.CONSTANT: self.constants,
        }
        found = {
            name: place.within(buffers[place.field.home])
            for name, place in self.places[node].items()
            if place.field.home in buffers and name not in _SPANS
        }
        return SimpleNamespace(**found)

    def learnt(self, node: Node, learnt: np.ndarray) -> dict[str, np.ndarray]:
        """Return views of a node's learnt arrays, by field."""
        return {
            name: values
            for name, values in vars(self.fields(node, learnt)).items()
            if self.places[node][name].field.home in _LEARNT
        }

    @cached_property
    def _kept(self) -> list[tuple[Node, _Place]]:
        return [(node, self.places[node][name]) for node, name in self.kept_columns]

    @cached_property
    def kept_columns(self) -> dict[tuple[Node, str], slice]:
        """The columns that each kept field takes among those kept with a forecast."""
        columns, at = {}, 0
        for node in self.root.walk():
            for name, place in self.places[node].items():
                if place.field.kept or name in node.kept:
                    columns[node, name] = slice(at, at := at + math.prod(place.shape))
        return columns

    @cached_property
    def kept_positions(self) -> np.ndarray:
        """Where in scratch the floats are that wait with a forecast."""
        spans = [p.start + np.arange(math.prod(p.shape)) for _, p in self._kept]
        return np.concatenate([np.empty(0), *spans]).astype(np.int64)

    def adopt_kept(self, old: "Program", kept: np.ndarray) -> np.ndarray:
        """Carry kept values over to more experts. A newcomer's entries are NaN."""
        parts, at, n = [np.empty((len(kept), 0))], 0, len(kept)
        for (before, was), (node, place) in zip(old._kept, self._kept, strict=True):
            source = kept[:, at : (at := at + math.prod(was.shape))]
            source = source.reshape(n, 1, *was.shape)
            target = np.full((n, 1, *place.shape), np.nan)
            if "expert" in place.field.axes:
                _carry(source, target, place.field, _sources(before, node))
            else:
                common: Any = (
                    ...,
                    *map(slice, np.minimum(was.shape, place.shape).astype(int)),
                )
                target[common] = source[common]
            parts.append(target.reshape(n, math.prod(place.shape)))
        return np.hstack(parts)

    def adopt(self, old: "Program", old_learnt: np.ndarray) -> np.ndarray:
        """Carry what was learnt over from a program for other experts."""
        learnt = self.start(len(old_learnt))
        for before, node in zip(old.root.walk(), self.root.walk()):
            source = _sources(before, node)
            was, now = old.fields(before, old_learnt), self.fields(node, learnt)
            for name, values in self.learnt(node, learnt).items():
                field = self.places[node][name].field
                _carry(getattr(was, name), values, field, source)
            if node.setup.ids != before.setup.ids:
                change = Change(source, before.setup.prior, node.setup.prior)
                node.kernel.adopt(was, now, change)
        return learnt


def _check_wiring(node: Node, parent: Node | None) -> None:
    """Refuse a node that does not fit its kernel, as compiled code would not notice."""
    name, fields = node.kernel.__name__, fields_of(node.kernel)
    if unknown := [key for key in (*node.values, *node.own) if key not in fields]:
        raise ValueError(f"{name} has no field named {unknown[0]!r}.")
    if any(size < 0 for size in node.sizes.values()):
        raise ValueError(f"{name} has a negative size: {node.sizes}.")
    borrows_row = parent is not None and "f" not in node.own
    if parent and borrows_row and len(node.setup.ids) != len(parent.setup.ids):
        raise ValueError(f"{name} and its parent have different numbers of experts.")


def _sources(before: Node, node: Node) -> np.ndarray:
    """Return each expert's former column, or -1 for a newcomer."""
    column = {key: j for j, key in enumerate(before.setup.ids)}
    return np.array([column.get(key, -1) for key in node.setup.ids])


def _carry(old: np.ndarray, new: np.ndarray, field: Field, source: np.ndarray) -> None:
    if "expert" in field.axes:
        axes = [2 + k for k, axis in enumerate(field.axes) if axis == "expert"]
        old, new = (np.moveaxis(a, axes, range(len(axes))) for a in (old, new))
        stayers = [np.flatnonzero(source >= 0)] * len(axes)
        new[np.ix_(*stayers)] = old[np.ix_(*(source[s] for s in stayers))]
    elif old.shape == new.shape:
        new[...] = old
