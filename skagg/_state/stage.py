"""One bank of a combiner, run through a timetable of forecasts and arrivals."""

from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import delayed

from .._engine.events import play
from .._engine.node import Setup
from .._engine.tasks import run_tasks
from ..rules._shared.base import Rule
from .bank import Bank, Recipe, raise_loss_error
from .forecasts import padded
from .timetable import Events, Part, Timetable

_VECTOR, _MATRIX = np.empty(0), np.empty((0, 0))


class Inputs(NamedTuple):
    """A stage's rows. None stands for the default."""

    F: np.ndarray
    y: np.ndarray
    weight: Any = None
    awake: Any = None
    given: Any = None


class Outputs(NamedTuple):
    issued: np.ndarray  # the forecast, then the rule's report
    tickets: np.ndarray
    weights: np.ndarray  # of the last rows only
    aside: np.ndarray  # what a guard made of the arrivals; empty with no guard


class Stage(NamedTuple):
    """A rule's learnt state, and what it issued for each row that is still waiting."""

    key: str
    bank: Bank
    issued: np.ndarray
    tickets: np.ndarray

    @classmethod
    def start(cls, key: str, rule: Rule, setup: Setup) -> "Stage":
        recipe = Recipe(rule, setup, "round")
        issued, tickets = (
            np.empty((0, recipe.n_details)),
            np.empty((0, len(recipe.program.ticket))),
        )
        return cls(key, Bank.start(recipe, n_series=0), issued, tickets)

    @property
    def setup(self) -> Setup:
        return self.bank.recipe.setup

    def adopt(self, setup: Setup) -> "Stage":
        """For more experts, who slept on the waiting rows."""
        bank, old = self.bank.adopt(setup), self.bank.recipe.program
        tickets = bank.recipe.program.adopt_tickets(old, self.tickets)
        return Stage(self.key, bank, padded(self.issued, bank.n_details, 0.0), tickets)


class Running:
    """A stage on its way through a timetable, whose parts it runs in their order."""

    def __init__(self, stage: Stage, timetable: Timetable) -> None:
        self.before, n_keys = stage, 1
        if stage.key != "all":
            keys = (getattr(rows, stage.key) for rows in (timetable.old, timetable.new))
            n_keys += max(int(column.max(initial=0)) for column in keys)
        issued, tickets = map(timetable.carried, (stage.issued, stage.tickets))
        self.after = Stage(stage.key, stage.bank.copy(n_keys), issued, tickets)

    def run(self, part: Part, inputs: Inputs, n_weights: int, n_jobs: Any) -> Outputs:
        """`n_jobs` splits the keys among the workers of a cluster."""
        before, after, (n, n_experts) = self.before, self.after, inputs.F.shape
        events, bank, recipe = part.by(after.key), after.bank, after.bank.recipe
        _check_shapes(bank, events, inputs)
        outputs = Outputs(
            issued=np.full((n, recipe.n_details), np.nan),
            tickets=np.full((n, len(recipe.program.ticket)), np.nan),
            weights=np.zeros((n_weights, n_experts)),
            aside=np.zeros((n * recipe.guarded, n_experts + 1), bool),
        )
        outputs.issued[: part.n_old] = before.issued.take(part.arriving, 0)
        outputs.tickets[: part.n_old] = before.tickets.take(part.arriving, 0)
        if (n_shards := min(effective_n_jobs(n_jobs), len(bank.values))) > 1:
            _in_shards(bank, events, inputs, outputs, n_jobs, n_shards)
        else:
            _play(bank, events, inputs, outputs)
        after.issued[part.places] = outputs.issued.take(part.waiting, 0)
        after.tickets[part.places] = outputs.tickets.take(part.waiting, 0)
        return outputs


def _check_shapes(bank: Bank, events: Events, inputs: Inputs) -> None:
    """Compiled code checks no bounds, so all that it is handed is checked here."""
    n, recipe = len(inputs.F), bank.recipe
    table = (n, len(recipe.setup.ids))
    if not (
        inputs.F.shape == table
        and inputs.y.shape == (n,)
        and (inputs.weight is None or inputs.weight.shape == (n,))
        and (inputs.awake is None or inputs.awake.shape == table)
        and (not recipe.n_given or np.shape(inputs.given) == (n, recipe.n_given))
        and len(events.keys) in (0, n)
        and 0
        <= events.keys.min(initial=0)
        <= events.keys.max(initial=0)
        < len(bank.values)
    ):
        raise ValueError(f"Rows of shape {inputs.F.shape} do not fit the combiner.")


def _play(bank: Bank, events: Events, inputs: Inputs, outputs: Outputs) -> Any:
    def dense(values: Any, empty: np.ndarray) -> np.ndarray:
        return empty if values is None else np.require(values, float, ["C", "A"])

    program = bank.recipe.program
    tables = [dense(a, _MATRIX) for a in (inputs.F, inputs.awake, inputs.given)]
    columns = [dense(a, _VECTOR) for a in (inputs.y, inputs.weight)]
    fixed = program.table, program.scratch, program.ticket, bank.values
    start, size = 0, 2000
    while start < len(events.rows):  # short calls let Python see Ctrl-C
        span, began = slice(start, start + size), perf_counter()
        part = events.kinds[span], events.rows[span], events.keys
        if play()(*fixed, *part, *tables, *columns, *outputs):
            raise_loss_error()
        start += size
        size = 1 + int(size * min(0.1 / (perf_counter() - began), 4))
    return bank.values, outputs


def _play_copy(bank: Bank, events: Events, inputs: Inputs, outputs: Outputs) -> Any:
    """A task leaves its arguments alone, so that it can safely be run twice."""
    return _play(bank.copy(), events, inputs, Outputs(*(a.copy() for a in outputs)))


def _in_shards(
    bank: Bank,
    events: Events,
    inputs: Inputs,
    outputs: Outputs,
    n_jobs: int | None,
    n_shards: int,
) -> None:
    """Play ranges of keys as separate tasks, and write their results in place."""
    keys, first_kept = events.keys[events.rows], len(inputs.F) - len(outputs.weights)
    cuts = keys[len(keys) * np.arange(n_shards) // n_shards]
    edges, tasks, places = np.unique([*cuts, len(bank.values)]), [], []
    for low, high in zip(edges, edges[1:]):
        inside = (events.keys >= low) & (events.keys < high)
        at, span = np.flatnonzero(inside), slice(*np.searchsorted(keys, [low, high]))
        rows = (np.cumsum(inside) - 1)[events.rows[span]].astype(np.int64)
        where = at, at, at[at >= first_kept] - first_kept, at[: len(outputs.aside)]
        tasks.append(
            delayed(_play_copy)(
                Bank(bank.recipe, bank.values[low:high]),
                Events(events.kinds[span], rows, events.keys[at] - low),
                Inputs._make(None if a is None else a[at] for a in inputs),
                Outputs(*(a[index] for a, index in zip(outputs, where))),
            )
        )
        places.append((slice(low, high), where))
    results = run_tasks(tasks, n_jobs, None)
    for (span, where), (values, parts) in zip(places, results):
        bank.values[span] = values
        for whole, index, part in zip(outputs, where, parts):
            whole[index] = part
