"""A rule compiled for some experts, and the numbers that it has learnt."""

import ctypes
from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from .._engine.driver import Root
from .._engine.kernel import Cause
from .._engine.node import Node, Setup
from .._engine.program import Program
from .._input.rows import Rows
from .._input.types import Floats, Ints
from ..losses import _resolve
from ..rules._shared.base import Rule, Sharing

Update = Literal["round", "row"]


class CompiledRule:
    """A frozen rule with its setup. Its kernels are laid out when first needed."""

    def __init__(self, rule: Rule, setup: Setup, update: Update = "round") -> None:
        self.rule, self.setup, self.update = rule, setup, update

    def __reduce__(self) -> tuple:
        # A program holds addresses, which mean nothing in another process.
        return CompiledRule, (self.rule, self.setup, self.update)

    @cached_property
    def node(self) -> Node:
        return self.rule._node(self.setup)

    @cached_property
    def has_screen(self) -> bool:
        return self.node.has_screen

    @cached_property
    def has_steady(self) -> bool:
        return any(node.has_steady for node in self.node.walk())

    @cached_property
    def may_set_aside(self) -> bool:
        return self.has_screen or bool(np.isfinite(self.setup.y_range).any())

    @cached_property
    def caps(self) -> Floats | None:
        """Each expert's greatest weight, from the first rule in the tree with caps."""
        return next((n.caps for n in self.node.walk() if n.caps is not None), None)

    @cached_property
    def caps_influence(self) -> bool:
        """Whether the caps also hold what an expert can do through a correction."""
        return any(node.caps_influence for node in self.node.walk())

    @cached_property
    def ignores_order(self) -> bool:
        """Whether the rules that learn the experts' weights ignore the rows' order."""
        return self.node.is_free_of_order

    @cached_property
    def n_given(self) -> int:
        """The number of columns that the rule reads from `Rows.given`."""
        return max(node.n_given for node in self.node.walk())

    @cached_property
    def reporter(self) -> Node | None:
        """The node whose `report` field is returned with each forecast."""
        many = (node for node in self.node.walk() if node.many_outputs)
        return next(many, self.node.tuned)

    @cached_property
    def n_reported(self) -> int:
        return self.reporter.sizes["report"] if self.reporter else 0

    @cached_property
    def reported(self) -> Ints:
        """Where in scratch the report is, and then what waits with a forecast."""
        program = self.program
        first = program.places[self.reporter or program.root]["report"].start
        return np.append(first + np.arange(self.n_reported), program.kept_positions)

    @cached_property
    def program(self) -> Program:
        delay, by_row = self.setup.delay, self.update == "row"
        n_copies = delay + 1 if delay or by_row else 0
        sizes = {"copy": n_copies, "given": self.n_given}
        root = Node(Root, self.setup, {}, sizes, [self.node])
        program = Program(root, n_copies)
        root.values |= {
            "delay": delay,
            "reissues": not self.node.observes_alone,
            "step_each_row": by_row,
            "ages_by_row": not self.has_steady,
            "y_range": self.setup.y_range,
            "floor": self.setup.y_range[0],
            "ceiling": self.setup.y_range[1],
            "scratch_size": program.scratch_size,
            "state_size": program.state_size,
            "memory_size": program.memory_size,
        }
        return program


class RuleState(NamedTuple):
    """What a rule has learnt: one row of floats, or one for each series or horizon."""

    compiled: CompiledRule
    values: Floats
    by: Sharing = "all"

    @classmethod
    def start(
        cls, rule: Rule, setup: Setup, by: Sharing = "all", update: Update = "round"
    ) -> "RuleState":
        """Return a state that has learnt nothing. Series get their rows later."""
        compiled = CompiledRule(rule, setup, update)
        return cls(compiled, compiled.program.start(int(by == "all")), by)

    def copy(self, n_keys: int = 0) -> "RuleState":
        """Return a copy with at least so many rows; new ones have learnt nothing."""
        n_old, size = self.values.shape
        if n_keys > n_old:
            self.compiled.program.check_room(n_keys)
        n_keys = max(n_keys, n_old)
        # The copy starts on a cache line, so that no vector straddles two of them.
        space = np.empty(n_keys * size + 8)
        start = -ctypes.addressof(ctypes.c_char.from_buffer(space.data)) % 64 // 8
        values = space[start : start + n_keys * size].reshape(n_keys, size)
        values[:n_old] = self.values
        if n_keys > n_old:
            values[n_old:] = self.compiled.program.start(1)
        return RuleState(self.compiled, values, self.by)

    def with_setup(self, setup: Setup) -> "RuleState":
        """Carry what has been learnt over to other experts."""
        old = self.compiled
        new = CompiledRule(old.rule, setup, old.update)
        return RuleState(new, new.program.adopt(old.program, self.values), self.by)

    def with_screen(self, learnt: "RuleState") -> "RuleState":
        """Return a copy whose screens know what those of `learnt` do."""
        program, new = self.compiled.program, self.copy(len(learnt.values))
        for node in self.compiled.node.walk():
            known = program.learnt(node, learnt.values) if node.screens else {}
            for name, values in known.items():
                program.learnt(node, new.values)[name][...] = values
        return new

    def silenced(self, cause: Cause) -> "RuleState":
        """Return a copy whose forecasts lack one cause of the offset."""
        program, values = self.compiled.program, self.values.copy()
        for node in self.compiled.node.walk():
            node.kernel.silence(program.fields(node, values), cause)
        return self._replace(values=values)

    def check_fits(self, rows: Rows, keys: np.ndarray | None) -> None:
        """Refuse rows of the wrong shape, since compiled code checks no bounds.

        `keys` has, for each of the rows, the row of `values` that serves it.
        """
        compiled, table, (n_keys, size) = self.compiled, rows.F.shape, self.values.shape
        column, n_given = table[:1], compiled.n_given
        if not (
            table[1:] == compiled.setup.prior.shape
            and size == compiled.program.size
            and n_keys > 0
            and rows.y.shape == column
            and (rows.awake is None or rows.awake.shape == table)
            and (rows.risk is None or rows.risk.shape == table)
            and (rows.weight is None or rows.weight.shape == column)
            and (rows.steady is None or rows.steady.shape == column)
            and (rows.series is None or rows.series.shape == column)
            and (rows.times is None or rows.times.shape == column)
            and (not n_given or getattr(rows.given, "shape", 0) == (*column, n_given))
            and (keys is None or keys.shape == column)
            and (
                keys is None or 0 <= keys.min(initial=0) <= keys.max(initial=0) < n_keys
            )
        ):
            raise ValueError(
                f"Rows of shape {table} do not fit a model of "
                f"{len(compiled.setup.ids)} experts and {n_keys} series."
            )


def unbounded(setup: Setup) -> Setup:
    """Drop `y_range`, for a part whose rows are not in the outcome's own units."""
    return replace(setup, y_range=(-np.inf, np.inf), infers_floor=False)


def centred(setup: Setup) -> Setup:
    """Return the setup for rows from which some forecast has been subtracted.

    A loss that depends on the outcome's level cannot judge such rows, so the squared
    error takes its place.
    """
    loss = setup.loss if setup.loss._has_no_origin else _resolve("squared_error")
    return replace(unbounded(setup), loss=loss)
