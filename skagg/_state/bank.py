"""A rule's state for one series or many, and the calls that run the driver on it."""

import ctypes
from collections.abc import Callable
from functools import cached_property
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from .._engine.callback import take_error
from .._engine.driver import LEARN, LEARN_PART, PREDICT, Root, drive
from .._engine.kernel import Cause
from .._engine.node import Node, Setup, Tuning
from .._engine.program import Program
from .._input.rows import Rows
from ..rules._shared.base import Rule

_VECTOR, _MATRIX = np.empty(0), np.empty((0, 0))
_INTEGERS, _MASK = np.empty(0, np.int64), np.empty((0, 0), bool)


class InfiniteForecast(Exception):
    """The driver met one. The caller knows the row and column to name."""


class Job(NamedTuple):
    """How to run a call."""

    keep: int | None = 0  # final rows whose weights are wanted; None for all
    n_jobs: int | None = None
    progress: Callable[[int], Any] | None = None
    n_banks: int = 2  # that are held at once: the old state and the new, at least


class Issued(NamedTuple):
    """A call's forecasts. `details` and `weights` may cover its last rows only."""

    forecast: np.ndarray
    scale: np.ndarray  # the typical size of recent errors
    details: np.ndarray  # the offset, then what the rule reports
    weights: np.ndarray
    aside: np.ndarray | None  # what a guard ignored: each expert, then the outcome
    idle: np.ndarray  # the series had long stood still
    n_aside: int  # not 0 if anything was set aside
    n_uncovered: int  # rows with no one awake
    rows: Any = None  # what was forecast, if the caller needs that too


class Recipe:
    """A rule applied to a set of experts."""

    def __init__(self, rule: Rule, setup: Setup, update: str) -> None:
        self.rule, self.setup, self.update = rule, setup, update

    def __reduce__(self) -> tuple:
        # A program holds addresses, which mean nothing in another process.
        return Recipe, (self.rule, self.setup, self.update)

    @cached_property
    def node(self) -> Node:
        return self.rule._node(self.setup)

    @cached_property
    def guarded(self) -> bool:
        bounded = np.isfinite(self.setup.y_range).any()
        return bool(bounded) or any(node.guards for node in self.node.walk())

    @cached_property
    def caps(self) -> np.ndarray | None:
        """Those of the first rule in the tree that has any."""
        return next((n.caps for n in self.node.walk() if n.caps is not None), None)

    @cached_property
    def n_given(self) -> int:
        return max(node.n_given for node in self.node.walk())

    @cached_property
    def reporter(self) -> Node | None:
        many = (node for node in self.node.walk() if node.many_outputs)
        return next(many, self.node.tuned)

    @cached_property
    def n_details(self) -> int:
        return 1 + (self.reporter.sizes["report"] if self.reporter else 0)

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
            "refit_round": self.setup.refit_round,
            "y_range": self.setup.y_range,
            "floor": self.setup.y_range[0],
            "ceiling": self.setup.y_range[1],
            "state_size": program.state_size,
            "memory_size": program.memory_size,
            "report_at": program.places[self.reporter or root]["report"].start,
        }
        return program


class Bank(NamedTuple):
    recipe: Recipe
    values: np.ndarray  # one row per series

    @classmethod
    def start(cls, recipe: Recipe, n_series: int = 1) -> "Bank":
        return cls(recipe, recipe.program.start(n_series))

    @property
    def tuning(self) -> Tuning | None:
        """Reads `Issued.details` back as parameters."""
        tuned = self.recipe.node.tuned
        return tuned.tuning if tuned else None

    @property
    def n_details(self) -> int:
        return self.recipe.n_details

    def copy(self, n_series: int = 0) -> "Bank":
        """With at least so many series; the new ones have learnt nothing."""
        n_old, size = self.values.shape
        if n_series > n_old:
            self.recipe.program.check_room(n_series)
        n_series = max(n_series, n_old)
        # It starts on a cache line, so that no vector straddles two.
        space = np.empty(n_series * size + 8)
        start = -ctypes.addressof(ctypes.c_char.from_buffer(space.data)) % 64 // 8
        values = space[start : start + n_series * size].reshape(n_series, size)
        values[:n_old] = self.values
        if n_series > n_old:
            values[n_old:] = self.recipe.program.start(1)
        return Bank(self.recipe, values)

    def adopt(self, setup: Setup) -> "Bank":
        """The same learning, for other experts."""
        recipe = Recipe(self.recipe.rule, setup, self.recipe.update)
        return Bank(recipe, recipe.program.adopt(self.recipe.program, self.values))

    def silenced(self, cause: Cause) -> "Bank":
        """A copy whose forecasts lack this part of the offset."""
        program, values = self.recipe.program, self.values.copy()
        for node in self.recipe.node.walk():
            node.kernel.silence(program.fields(node, values), cause)
        return Bank(self.recipe, values)

    def learn(
        self, rows: Rows, first_round: int, job: Job, rounds: Any, n_series: int = 0
    ) -> tuple["Bank", Issued]:
        """`rounds` counts each row's round from `first_round`; None, one per row."""
        bank = self.copy(n_series)
        return bank, bank.run(LEARN, rows, job, first_round, rounds)

    def predict(self, rows: Rows, job: Job) -> Issued:
        return self.run(PREDICT, rows, job)

    def _check_shapes(self, rows: Rows, mode: int, rounds: Any) -> None:
        """Compiled code checks no bounds, so all that it is handed is checked here."""
        recipe, table, (n_series, size) = self.recipe, rows.F.shape, self.values.shape
        column, series = table[:1], rows.series
        if not (
            table[1:] == recipe.setup.prior.shape
            and size == recipe.program.size
            and n_series > 0
            and (mode == PREDICT if rows.y is None else rows.y.shape == column)
            and (rows.awake is None or rows.awake.shape == table)
            and (rows.risk is None or rows.risk.shape == table)
            and (rows.weight is None or rows.weight.shape == column)
            and (rounds is None or rounds.shape == column)
            and (
                not recipe.n_given or np.shape(rows.given) == (*column, recipe.n_given)
            )
            and (series is None or series.shape == column)
            and (series is None or 0 <= series.min() <= series.max() < n_series)
        ):
            raise ValueError(
                f"Rows of shape {table} do not fit a model of {len(recipe.setup.ids)} "
                f"experts and {n_series} series."
            )

    def run(
        self, mode: int, rows: Rows, job: Job, first_round: int = 0, rounds: Any = None
    ) -> Issued:
        """Drive the rows through `values`, which the learning modes overwrite."""
        self._check_shapes(rows, mode, rounds)
        recipe, (n, n_experts) = self.recipe, rows.F.shape
        program, keep = recipe.program, n if job.keep is None else min(job.keep, n)
        program.prepare(drive)
        issued, weights = np.empty((2, n)), np.empty((keep, n_experts))
        details = np.empty((n if recipe.node.many_outputs else keep, recipe.n_details))
        aside = np.zeros((n, n_experts + 1), bool) if recipe.guarded else _MASK
        idle = np.zeros(n, bool)
        order = series = None
        if rows.series is not None:
            # Each series' state then passes through the cache once.
            narrow = rows.series.astype(np.min_scalar_type(len(self.values)))
            order = np.argsort(narrow, kind="stable").astype(np.int64, copy=False)
            series = rows.series[order].astype(np.int64, copy=False)
            rounds = order if rounds is None else rounds[order]
        if rounds is not None:
            rounds = rounds.astype(np.int64, copy=False)

        # Short calls let Python see Ctrl-C, and convert the input a piece at a time.
        start, size = 0, 1 + 1_000_000 // program.size
        n_aside = n_uncovered = 0
        while start < n:
            stop, began = min(start + size, n), perf_counter()
            span = slice(start, stop)
            at = span if order is None else order[span]
            cut = mode == LEARN and stop < n and rounds is not None
            cut = cut and rounds[stop] == rounds[stop - 1]
            cut = cut and (series is None or series[stop] == series[stop - 1])
            infinite, set_aside, uncovered, fault = drive()(
                LEARN_PART if cut else mode,
                program.table,
                program.scratch,
                self.values,
                _piece(rows.F, at, _MATRIX),
                _piece(rows.awake, at, _MATRIX),
                _piece(rows.risk, at, _MATRIX),
                _piece(rows.y, at, _VECTOR),
                _piece(rows.weight, at, _VECTOR),
                _piece(rows.given, at, _MATRIX),
                _INTEGERS if rounds is None else rounds[span],
                first_round + (start if rounds is None else 0),
                _INTEGERS if series is None else series[span],
                _INTEGERS if order is None else at,
                start,
                issued,
                details,
                weights,
                aside,
                idle,
            )
            if fault:
                raise_loss_error()
            if infinite:
                raise InfiniteForecast
            n_aside += set_aside
            n_uncovered += uncovered
            if job.progress:
                job.progress(stop - start)
            if stop < n:
                growth = min(0.1 / (perf_counter() - began), 4)
                size = 1 + int(min(size * growth, 1_000_000 // n_experts))
            start = stop
        return Issued(
            issued[0],
            issued[1],
            details,
            weights,
            aside if recipe.guarded else None,
            idle,
            n_aside,
            n_uncovered,
        )


def _piece(array: Any, at: Any, empty: np.ndarray) -> np.ndarray:
    if array is None:
        return empty
    piece = np.ascontiguousarray(array[at], np.float64)
    return piece if piece.flags.aligned else piece.copy()


def raise_loss_error() -> None:
    cause = take_error()
    if cause is not None and not isinstance(cause, Exception):
        raise cause
    what = (
        f"raised {cause!r}" if cause else "failed, or gave a value that is not finite"
    )
    raise ValueError(f"The custom loss or its gradient {what}.") from cause
