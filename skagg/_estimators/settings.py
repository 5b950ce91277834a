"""The settings that all estimators share: their types, checks and meaning."""

from collections.abc import Sequence
from typing import Literal, Protocol

from .._engine.node import Setup
from .._input.by_expert import read_prior
from .._input.numbers import y_range
from .._input.params import check, check_choice, check_count, members_of
from .._input.types import Column, Folds, Prior
from ..experts._folds import check_folds
from ..losses import _resolve
from ..rules._shared.base import RuleLike

#: These parameters are read on every call. All the others shape the state.
LIVE_PARAMETERS = ("on_error", "history", "n_jobs", "verbose")


class LiveSettings(Protocol):
    n_jobs: int | None
    verbose: bool

    @property
    def history(self) -> object: ...

    @property
    def on_error(self) -> str | None: ...


class Settings(LiveSettings, Protocol):
    """The parameters that `OnlineAggregator` and its classifier have in common."""

    rule: RuleLike
    prior: Prior | None
    context: Column | Sequence[Column] | None
    delay: int
    update: Literal["round", "row"]
    cv: Folds
    max_experts: int | None
    refit_every: int | None
    refit_window: int | None
    revisable: int
    history: int | None

    @property
    def estimators(self) -> Sequence[tuple[str, object]] | None: ...

    @property
    def loss(self) -> object: ...


def check_live_parameters(settings: LiveSettings, *histories: str) -> None:
    """Check the parameters that are read on every call, quickly for usual values."""
    if settings.on_error is not None:
        check_choice("on_error", settings.on_error, "raise", "sleep")
    if type(settings.history) is not int or settings.history < 0:
        check_count("history", settings.history, 0, None, *histories)
    if settings.n_jobs is not None:
        valid = hasattr(settings.n_jobs, "__index__") and settings.n_jobs != 0
        check("n_jobs", settings.n_jobs, valid, "a non-zero integer", [None])
    if settings.verbose is not False:
        valid = settings.verbose in (True, False) or isinstance(settings.verbose, int)
        check("verbose", settings.verbose, valid, "True or False")


def check_parameters(settings: Settings) -> None:
    check_count("delay", settings.delay, 0)
    check_choice("update", settings.update, "round", "row")
    check_folds(settings.cv)
    check_count("max_experts", settings.max_experts, 1, None)
    valid = settings.max_experts is None or settings.estimators is not None
    check(
        "max_experts",
        settings.max_experts,
        valid,
        "None for forecast columns; see rules.Sparse",
    )
    check_count("refit_every", settings.refit_every, 1, None)
    check_count("refit_window", settings.refit_window, 1, None)
    check_count("revisable", settings.revisable, 0)


def listed_names(settings: Settings) -> list[str]:
    """Return the names in `estimators`, including any that are set to "drop"."""
    return [name for name, _ in members_of(settings.estimators)]


def setup_for(
    settings: Settings, names: list[str], prior: Prior | None, loss: object
) -> Setup:
    """Return what a rule must know of these experts."""
    check_parameters(settings)
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"X has duplicate column names: {repeated}.")
    return Setup(
        ids=tuple(range(len(names))),
        names=tuple(names),
        prior=read_prior(prior, names, listed_names(settings)),
        loss=_resolve(loss),
        delay=int(settings.delay),
        y_range=y_range(getattr(settings, "y_range", None)),
        infers_floor=getattr(settings, "y_range", ()) is None,
    )
