"""A rule made concrete for a set of experts: a tree of kernels."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from .kernel import Kernel
from .loss import Loss


@dataclass(frozen=True)
class Setup:
    """What a rule must know of its experts, its loss and its delay."""

    ids: tuple[Hashable, ...]  # stay with each expert as others join and retire
    names: tuple[str, ...]
    prior: np.ndarray
    loss: Loss
    delay: int
    refit_round: int = 0  # the rounds of a `fit` with folds
    unordered: bool = False  # the folds say that the rows' order means nothing
    shares: tuple[
        float, ...
    ] = ()  # of the default's steady candidates, from such folds
    n_rows_at_once: int = 0  # in a first round that holds all the rows of such folds
    changed: bool = False  # experts have joined or retired since the start
    y_range: tuple[float, float] = (-np.inf, np.inf)
    #: A correction's slope in the experts counts as weight, and not as offset.
    with_slopes: bool = True
    infers_floor: bool = False  # no `y_range` was given, so 0 may be the least outcome

    def __post_init__(self) -> None:
        n, prior = len(self.ids), self.prior
        if not n or len(self.names) != n or np.shape(prior) != (n,):
            raise ValueError("The experts, their names and their prior do not match.")
        if not ((prior >= 0) & (prior < np.inf)).all() or not prior.any():
            raise ValueError("The prior must be finite, not negative and not all 0.")
        if any(
            type(x) is not int or x < 0
            for x in (self.delay, self.refit_round, self.n_rows_at_once)
        ):
            raise ValueError("Numbers of rounds must be integers, and not negative.")

    @property
    def follows_level(self) -> bool:
        """Whether 0 may be the outcomes' origin, so that their ratios matter."""
        return self.infers_floor or self.y_range[0] == 0

    def per_expert(self, values: np.ndarray, default: float) -> np.ndarray:
        """Match values given by position at the start to today's experts."""
        if not self.changed:
            if len(values) != len(self.ids):
                raise ValueError(f"{len(values)} given for {len(self.ids)} experts")
            return values
        missing = np.full(values.shape[1:], default)
        given: dict[Hashable, np.ndarray] = dict(enumerate(values))
        return np.array([given.get(key, missing) for key in self.ids])

    def joined(self, key: Hashable, name: str) -> "Setup":
        """Return the setup with one more expert, who has an equal share."""
        prior = np.append(self.prior, 1 / len(self.ids))
        return self._changed((*self.ids, key), (*self.names, name), prior)

    def without(self, name: str) -> "Setup":
        j = self.names.index(name)
        ids, names = (a[:j] + a[j + 1 :] for a in (self.ids, self.names))
        prior = np.delete(self.prior, j)
        return self._changed(ids, names, prior if prior.any() else prior + 1)

    def _changed(self, ids: tuple, names: tuple, prior: np.ndarray) -> "Setup":
        prior = prior / prior.sum()
        return replace(self, ids=ids, names=names, prior=prior, changed=True)

    def over(self, names: list[str]) -> "Setup":
        """Return the same setup, with a rule's candidates as the experts."""
        ids, prior = tuple(range(len(names))), np.full(len(names), 1 / len(names))
        return replace(self, ids=ids, names=tuple(names), prior=prior)


class Tuning:
    """Reads a tuning kernel's choices back as parameters."""

    def chosen(self, report: np.ndarray) -> dict[str, np.ndarray]:
        """Return each parameter's values, from rows of the kernel's `report`."""
        raise NotImplementedError

    def results(
        self, fields: SimpleNamespace
    ) -> tuple[list[dict[str, object]], np.ndarray, int, np.ndarray | None]:
        """Return the candidates' parameters and mean losses, and which one leads.

        Also return the rounds that each has run, unless all have run from the start.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Amount(Tuning):
    """A kernel that tunes one amount, which is the last entry of its report."""

    name: str

    def chosen(self, report: np.ndarray) -> dict[str, np.ndarray]:
        return {self.name: report[:, -1]}


@dataclass(eq=False)
class Node:
    """One kernel with its constants, starting values and children."""

    kernel: type[Kernel]
    setup: Setup
    #: By field. A function is called only once the tree is known to fit in memory.
    values: dict[str, Any] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)
    children: list["Node"] = field(default_factory=list)
    #: Inherited fields that this node has its own of, because its parent writes them.
    own: tuple[str, ...] = ()
    #: Scratch fields that its parent needs as issued, when the outcome arrives later.
    kept: tuple[str, ...] = ()
    convex: bool = True
    needs_risk: bool = False
    n_given: int = 0  # the columns of `Rows.given` that it reads
    observes_alone: bool = False  # its `observe` reads nothing that `issue` wrote
    screens: bool = False  # it may set values aside
    has_steady: bool = False  # it has another forecast for rows that are far ahead
    ignores_order: bool = False  # what it learns does not depend on the rows' order
    many_outputs: bool = False  # its forecasts are in `report`
    tuning: Tuning | None = None
    caps: np.ndarray | None = None  # the most weight that each expert may have
    caps_influence: bool = False  # the caps also hold an expert's part in the offset
    #: The child whose tuning this node passes on as its own.
    wraps: "Node | None" = None

    def fed(self, *more: str) -> "Node":
        """Mark that the parent writes this node's row."""
        self.own = ("f", "awake", "risk", "aside", *more)
        if self.kernel.observe is not Kernel.observe:  # or it learns nothing from it
            self.kept = ("f", "risk") if self.reads_risk else ("f",)
        return self

    @property
    def tuned(self) -> "Node | None":
        if self.tuning is not None:
            return self
        return self.wraps.tuned if self.wraps else None

    @property
    def has_screen(self) -> bool:
        return any(node.screens for node in self.walk())

    @property
    def reads_risk(self) -> bool:
        return any(node.needs_risk for node in self.walk())

    @property
    def is_free_of_order(self) -> bool:
        """Whether it, or the rule that it wraps, ignores the rows' order."""
        inner = self.wraps
        return self.ignores_order or (inner is not None and inner.is_free_of_order)

    def walk(self) -> Iterator["Node"]:
        yield self
        for node in self.children:
            yield from node.walk()
