"""The protocol between a rule and the driver: named arrays and three functions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, IntEnum
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, TypedDict, Unpack

import numpy as np

from .._public import by_class
from .fingerprint import generates_code

generates_code()


class Home(IntEnum):
    """Where a field lives."""

    STATE = 0
    MEMORY = 1
    SCRATCH = 2
    CONSTANT = 3


@dataclass(frozen=True)
class Field:
    """A float, or an array of floats over at most four axes.

    An axis is a length, `"expert"`, or a name from the node's `sizes`. With `lanes`,
    each element holds eight candidates. An `inherited` field is its parent's. A `kept`
    scratch field waits with a forecast until its outcome arrives. A `blank` one is
    large working space, which holds nothing once its kernel has returned.
    """

    home: Home
    axes: tuple[str | int, ...]
    lanes: bool = False
    start: float = 0.0
    inherited: bool = False
    kept: bool = False
    blank: bool = False


class Options(TypedDict, total=False):
    lanes: bool
    start: float
    inherited: bool
    kept: bool
    blank: bool


# These are typed as Any because, in a kernel's code, a field reads as its values.


def state(*axes: str | int, **options: Unpack[Options]) -> Any:
    """Learnt, and read by `issue`. Only `step` may write it; a delay keeps copies."""
    return Field(Home.STATE, axes, **options)


def memory(*axes: str | int, **options: Unpack[Options]) -> Any:
    """Learnt, but not read by `issue`."""
    return Field(Home.MEMORY, axes, **options)


def scratch(*axes: str | int, **options: Unpack[Options]) -> Any:
    """Valid for the current row only."""
    return Field(Home.SCRATCH, axes, **options)


def constant(*axes: str | int, **options: Unpack[Options]) -> Any:
    """Fixed by the rule's parameters."""
    return Field(Home.CONSTANT, axes, **options)


class Cause(Enum):
    """A part of the offset that can be told from the rest."""

    CONTEXT = "context"
    RECENT_ERRORS = "recent errors"


#: A screen's marks in `aside`. Users are told only of the values that are wild.
LEFT_OUT, WILD_VALUE = -1.0, 1.0


class Change(NamedTuple):
    """How the experts differ after one joins or retires."""

    source: np.ndarray  # each expert's former column, or -1 for a newcomer
    old_prior: np.ndarray
    prior: np.ndarray

    @property
    def joined(self) -> np.ndarray:
        return self.source < 0


class Kernel:
    """The compiled half of a rule. Its methods run under Numba, on its fields.

    For each row the driver calls `issue`, then `observe` if there is an outcome.
    It calls `step` after the round, or after each row with `update="row"`.
    """

    # The row. A sleeper has awake = 0 and some finite forecast.
    f = scratch("expert", inherited=True)
    awake = scratch("expert", inherited=True, start=1.0)
    risk = scratch("expert", inherited=True, start=np.nan)
    aside = scratch("expert", inherited=True)  # a screen marks those it leaves out
    prior = constant("expert")
    loss = scratch(5, inherited=True)
    given = scratch("given", inherited=True)  # further columns, such as the context
    series = scratch(inherited=True)  # its number, or that of a classifier's class
    n_skipped = scratch(inherited=True)  # rows without an outcome since the last one
    # What a screen decides on each row, for the whole tree.
    floor = scratch(inherited=True, start=-np.inf)
    ceiling = scratch(inherited=True, start=np.inf)
    forecast_aside = scratch(inherited=True)
    outcome_aside = scratch(inherited=True)
    least = scratch(inherited=True, start=-np.inf)  # 0 where it infers a floor
    spread = scratch(inherited=True, start=np.nan)  # of the experts who take part
    error_factor = scratch(inherited=True, start=1.0)  # over the usual error's size
    # What `issue` writes: forecast = sum(weights * f) + offset.
    forecast = scratch()
    offset = scratch()
    weights = scratch("expert")
    report = scratch("report")

    # Flags set by the driver.
    learnt: bool  # an outcome has been learnt
    new_round: bool  # this is the round's first step
    steady: bool  # the row may be far ahead, so recent errors say nothing of it

    #: Whether `observe` wants the newest state's forecast instead of the issued one.
    refresh: ClassVar[bool] = True

    def issue(self) -> None:
        """Write `weights`, `offset` and `forecast` for the row."""

    def observe(self, y: float, weight: float) -> None:
        """Add the row's outcome to what the next step will learn."""

    def step(self) -> None:
        """Learn what was observed."""

    @staticmethod
    def adopt(old: SimpleNamespace, new: SimpleNamespace, change: Change) -> None:
        """Finish the state after a change of experts, in NumPy.

        The stayers' entries are already copied, and a newcomer's hold their `start`.
        Learnt arrays have two more axes in front: series, and delayed copies.
        """

    @staticmethod
    def silence(fields: SimpleNamespace, cause: Cause) -> None:
        """Edit a copy of the state, in NumPy, so that this cause adds no offset."""

    @staticmethod
    def is_sound(fields: SimpleNamespace) -> bool:
        """Whether loaded fields that serve as indices or loop bounds are in range."""
        return True


class LaneKernel(Kernel):
    """A kernel that runs eight candidates at once."""

    forecast = scratch(lanes=True)
    offset = scratch(lanes=True)
    weights = scratch("expert", lanes=True)
    n_lanes = constant()  # how many are in use
    rate = state(lanes=True, start=1.0)  # the parameter that a grid tunes
    # All lane fields of each home as one array, so a candidate can be copied whole.
    lane_state = state("lane_state", lanes=True)
    lane_memory = memory("lane_memory", lanes=True)


def without_lanes(kernel: type) -> type:
    """Return a kernel with the same code for one candidate, in far less memory."""
    declared = {k: v for k, v in vars(kernel).items() if isinstance(v, Field)}

    def as_lanes(fields: Any) -> Any:
        if not isinstance(fields, SimpleNamespace):
            return fields
        each = {k: v[..., None] for k, v in vars(fields).items() if k in per_lane}
        return SimpleNamespace(**vars(fields) | each)

    def adapted(method: Callable) -> staticmethod:
        return staticmethod(lambda *arguments: method(*map(as_lanes, arguments)))

    per_lane = {name for name, field in declared.items() if field.lanes}
    scope: dict[str, Any] = {k: replace(v, lanes=False) for k, v in declared.items()}
    scope |= {k: getattr(kernel, k) for k in ("issue", "observe", "step", "refresh")}
    scope |= {k: adapted(getattr(kernel, k)) for k in ("adopt", "silence")}
    return type(f"Single{kernel.__name__}", (Kernel,), scope)


def is_whole(values: np.ndarray, least: float, most: float) -> bool:
    """Tell whether all the values are whole numbers within these limits."""
    return bool(
        ((values >= least) & (values <= most) & (values == values.round())).all()
    )


@by_class
def fields_of(kernel: type) -> dict[str, Field]:
    """Return the fields in table order. A base class's keep their places."""
    bases: list[type] = [c for c in (Kernel, LaneKernel) if issubclass(kernel, c)]
    bases += kernel.__mro__
    names = {n: None for c in bases for n, v in vars(c).items() if isinstance(v, Field)}
    return {name: getattr(kernel, name) for name in names}
