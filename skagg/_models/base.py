"""The protocol between a model and the scheduler that runs it."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from .._engine.kernel import Cause
from .._engine.limits import check_memory
from .._engine.node import Setup, Tuning
from .._input.rows import Rows
from .._input.types import Bools, Floats
from .rule_state import CompiledRule, RuleState

#: So many rows of a report stay in the cache while their columns are copied.
_BLOCK = 2048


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
    scale: Floats = np.empty(0)  # the typical size of the series' recent errors
    idle: Bools = np.empty(0, bool)  # the series' outcomes had long stood still
    n_set_aside: int = 0  # the rows on which something was set aside
    n_uncovered: int = 0  # the rows on which no expert was awake


def report_columns(report: Floats, n: int) -> Floats:
    """Return a report's first n columns, as the rows of a new array."""
    columns = np.empty((n, len(report)))
    for start in range(0, len(report), _BLOCK):
        columns[:, start : start + _BLOCK] = report[start : start + _BLOCK, :n].T
    return columns


class Run(Protocol):
    """Runs the named part of a model on rows, and returns what it issued for each.

    The scheduler decides which outcomes the part knows when it forecasts a row. So a
    model may hand it every outcome, and still cannot look ahead.
    """

    def __call__(self, name: str, rows: Rows, all_weights: bool = False) -> Issued: ...


@dataclass(frozen=True)
class Model:
    """Runs one rule, on all rows together or on each series apart.

    Other models have more parts, and override `compute` and `setups_for`.
    """

    parts: dict[str, RuleState]

    #: The name of the part that gets the experts' forecasts in their own units.
    main: ClassVar[str] = "rule"

    def compute(self, run: Run, rows: Rows) -> Issued:
        """Forecast the rows by running each part once, in order."""
        return run(self.main, rows)

    def setups_for(self, setup: Setup) -> dict[str, Setup]:
        """Return the new setup of each part that a change of experts concerns."""
        return {self.main: setup}

    def with_parts(self, parts: dict[str, RuleState]) -> Self:
        """Return a copy in which these parts replace those of the same names."""
        return replace(self, parts=self.parts | parts)

    def with_setup(self, setup: Setup) -> Self:
        """Carry what has been learnt over to other experts."""
        setups = self.setups_for(setup).items()
        return self.with_parts({k: self.parts[k].with_setup(new) for k, new in setups})

    def silenced(self, cause: Cause) -> Self:
        """Return a copy whose forecasts lack one cause of the offset."""
        return self.with_parts({k: p.silenced(cause) for k, p in self.parts.items()})

    def check_room(self, n_series: int, n_states: int) -> None:
        """Refuse so many series, if all the parts together would pass the limit."""
        n_floats = sum(
            part.compiled.program.size * (n_series if part.by == "series" else 1)
            for part in self.parts.values()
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
            for part in self.parts.values()
        )

    @property
    def compiled(self) -> CompiledRule:
        return self.parts[self.main].compiled

    @property
    def setup(self) -> Setup:
        return self.parts[self.main].compiled.setup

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
