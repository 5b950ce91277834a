"""The protocol between a model and the scheduler that runs it."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .._engine.kernel import Cause
from .._engine.limits import check_memory
from .._engine.node import Setup, Tuning
from .._input.rows import Rows
from .._input.types import Bools, Floats
from ..rules._context.contextual import with_context
from ..rules._shared.base import Rule, Sharing, freeze
from .rule_state import CompiledRule, RuleState, Update


class Issued(NamedTuple):
    """The result of running a model, or one of its parts, on some rows.

    Weights take much memory, so `weights`, `offset` and `causes` cover only as many of
    the last rows as the caller asked for. So does `report`, unless the model needs it.
    """

    forecast: Floats
    weights: Floats  # by row and expert
    report: Floats  # what else the rule tells of each row, such as a tuned parameter
    #: What a guard kept out: a column for each expert, and a last one for the outcome.
    set_aside: Bools | None
    quantiles: Floats | None = None  # by row and level, if the model issues any
    causes: dict[Cause, Floats] | None = None  # the offset's parts, if it knows them
    # Only the scheduler of rounds fills in the rest.
    offset: Floats = np.empty(0)
    screened: Floats | None = None  # by row: a screen's spread, error factor and floor
    kept: Floats | None = None  # for requests: what the rule needs with the outcome
    n_set_aside: int = 0  # the rows on which something was set aside
    n_uncovered: int = 0  # the rows on which no expert was awake


class Run(Protocol):
    """Runs one part of a model on rows, and returns what it issued for each.

    The scheduler decides which outcomes the part knows when it forecasts a row. So a
    model may hand it every outcome, and still cannot look ahead.
    """

    def __call__(
        self, part: RuleState, rows: Rows, all_weights: bool = False
    ) -> Issued: ...


@dataclass(frozen=True)
class Parts:
    """A record whose fields may hold rule states, tuples of them, or such records."""

    @property
    def parts(self) -> tuple[RuleState, ...]:
        """Every rule state inside, in the order in which the fields are declared."""
        found: list[RuleState] = []

        def note(part: RuleState) -> RuleState:
            found.append(part)
            return part

        self.map_parts(note)
        return tuple(found)

    def map_parts(self, change: Callable[[RuleState], RuleState]) -> Self:
        """Return a copy in which each rule state has been passed through `change`."""
        return type(self)(
            *(_mapped(getattr(self, f.name), change) for f in fields(self))
        )


def _mapped(value: Any, change: Callable[[RuleState], RuleState]) -> Any:
    if isinstance(value, RuleState):
        return change(value)
    if type(value) is tuple:
        return tuple(_mapped(item, change) for item in value)
    return value.map_parts(change) if isinstance(value, Parts) else value


@dataclass(frozen=True)
class Model(Parts):
    """Runs one rule, on all rows together or on each series apart.

    Other models declare more parts, and override `compute` and `with_setup`.
    """

    main: RuleState  # the part that gets the experts' forecasts in their own units

    def compute(self, run: Run, rows: Rows) -> Issued:
        """Forecast the rows by running each part once, in order."""
        return run(self.main, rows)

    def with_setup(self, setup: Setup) -> Self:
        """Carry what has been learnt over to other experts."""
        return replace(self, main=self.main.with_setup(setup))

    def silenced(self, cause: Cause) -> Self:
        """Return a copy whose forecasts lack one cause of the offset."""
        return self.map_parts(lambda part: part.silenced(cause))

    def check_room(self, n_series: int, n_states: int) -> None:
        """Refuse so many series, if all the parts together would pass the limit."""
        n_floats = sum(
            part.compiled.program.size * (n_series if part.by == "series" else 1)
            for part in self.parts
        )
        copies = f", in the {n_states} copies that an update holds," * (n_states > 1)
        check_memory(
            8 * n_states * n_floats,
            f"The model's state for {n_series:,} series{copies}",
            "Use fewer series or experts, or a smaller grid, window or delay.",
        )

    def is_sound(self, n_series: int) -> bool:
        """Tell whether the parts of a loaded model fit it, and so many series."""
        return all(
            len(part.values) == 1 if part.by == "all" else len(part.values) <= n_series
            for part in self.parts
        )

    @property
    def compiled(self) -> CompiledRule:
        return self.main.compiled

    @property
    def setup(self) -> Setup:
        return self.main.compiled.setup

    @property
    def has_steady(self) -> bool:
        """Whether it has another forecast for the rows of a test set."""
        return self.main.compiled.has_steady

    @property
    def tuning(self) -> Tuning | None:
        """The object that reads `Issued.report` back as tuned parameters, if any."""
        tuned = self.compiled.node.tuned
        return tuned.tuning if tuned else None

    @property
    def n_reported(self) -> int:
        """The number of columns of `Issued.report`."""
        return self.compiled.n_reported

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The levels of `Issued.quantiles`."""
        return ()

    @property
    def rows_per_sample(self) -> int:
        """How many of the model's rows stand for one of the user's."""
        return 1

    # A model of quantiles has several columns for each expert. Any other has one.

    @property
    def experts(self) -> Setup:
        """The setup with one entry for each of the user's experts."""
        return self.setup

    def columns_for(self, experts: Setup) -> Setup:
        """Return the setup of the model's columns for these experts."""
        return experts


def start_plain(
    rule: Rule,
    setup: Setup,
    update: Update,
    categorical: tuple[bool, ...],
    by: Sharing = "all",
) -> Model:
    """Return a model of one rule that has learnt nothing."""
    frozen = with_context(freeze(rule), categorical)
    return Model(RuleState.start(frozen, setup, by, update))
