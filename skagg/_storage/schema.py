"""What is stored of skagg's private classes: the fields that each one declares.

A record is stored by its fields, a rule by its arguments, and a kernel by the fields
that it learns. So a change to any of those is a change of the format.
"""

from dataclasses import fields, is_dataclass
from functools import cache
from typing import get_args

import numpy as np

from .._engine.node import Setup
from .._input.context import Context
from .._input.rows import Rows
from .._input.times import Clock
from .._models.base import Parts
from .._models.rule_state import CompiledRule, RuleState
from .._public import CLASSES, own_subclasses, stored_name
from .._schedule.arrivals.forecasts import Kept, Pending
from .._schedule.arrivals.playback import Checkpoint
from .._schedule.arrivals.runner import Saved
from .._schedule.arrivals.state import ArrivalsState, EarlyOutcomes, Progress
from .._schedule.arrivals.steps import Steps
from .._schedule.arrivals.threads import Learnt
from .._schedule.rounds.history import Block, History
from .._schedule.rounds.requests import Served, StoredRequests
from .._schedule.rounds.revisions import OpenRounds, Revisions
from .._schedule.rounds.state import RoundsState
from .._schedule.rounds.stream import Stream
from ..experts._expert import Expert, Schedule, Version
from ..experts._regressors import FoldScores, Regressors
from ..rules._default.constants import Limits
from ..rules._default.select import Share
from ..rules._shared.base import Rule, Sharing
from .data import Tree

#: Raise it when anything stored changes after a release, and add a step to `upgrade`.
VERSION = 4

#: Beside the models and the rules, these are all the classes that a file may name.
_RECORDS = (
    *(RoundsState, Revisions, OpenRounds, Stream, History, Block),
    *(StoredRequests, Served),
    *(ArrivalsState, Progress, Checkpoint, Learnt, Saved, Pending, Kept),
    *(Regressors, FoldScores, Expert, Version, Schedule, EarlyOutcomes, Steps),
    *(Setup, Rows, Context, Clock, Share, Limits),
)


@cache
def private_classes() -> dict[str, type]:
    """Return the classes by their stored names, which start with an underscore."""
    kinds = *_RECORDS, *own_subclasses(Parts), *own_subclasses(Rule)
    return {f"_{k.__name__}": k for k in kinds if CLASSES.get(stored_name(k)) is not k}


def declared_fields(value: Tree) -> dict[str, Tree]:
    """Return the values from which a private class makes this object again."""
    if isinstance(value, Rule):
        return value.get_params(deep=False)
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return (value.compact() if isinstance(value, History) else value)._asdict()


def learnt_fields(state: RuleState) -> list[dict[str, np.ndarray]]:
    """Return views of the arrays of each kernel that learns, with parents first."""
    program = state.compiled.program
    every = (program.learnt(node, state.values) for node in program.root.walk())
    sized = ({k: a for k, a in own.items() if all(a.shape[1:])} for own in every)
    return [own for own in sized if own]


def state_from(
    compiled: CompiledRule, by: Sharing, kernels: list[dict[str, np.ndarray]]
) -> RuleState:
    """Undo `learnt_fields`, refusing arrays that compiled code could not safely use."""
    # An empty state shows the shapes, so a false size is refused before it allocates.
    program, n_keys = compiled.program, len(next(iter(kernels[0].values())))
    wanted = learnt_fields(RuleState(compiled, np.empty((0, program.size))))
    shapes = [{k: (n_keys, *a.shape[1:]) for k, a in own.items()} for own in wanted]
    given = [
        {k: a.dtype.kind == "f" and a.shape for k, a in x.items()} for x in kernels
    ]
    if given != shapes or by not in get_args(Sharing):
        raise ValueError("the stored state does not fit the stored rule")
    state = RuleState(compiled, program.start(n_keys), by)
    for views, arrays in zip(learnt_fields(state), kernels):
        for name, view in views.items():
            view[...] = arrays[name]
    for node in program.root.walk():
        if not node.kernel.is_sound(program.fields(node, state.values)):
            raise ValueError(f"the state of {node.kernel.__name__} is out of range")
    return state
