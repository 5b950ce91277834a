"""Checks of single parameters, with messages that name them."""

import math
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def check(
    name: str,
    value: object,
    valid: object,
    wanted: str,
    others: Collection[object] = (),
) -> None:
    """Raise unless `valid` holds or the value is one of `others`."""
    if valid or ((value is None or isinstance(value, str)) and value in others):
        return
    wanted = " or ".join(filter(None, [wanted, *map(repr, others)]))
    raise ValueError(f"{name} must be {wanted}; got {value!r}.")


def check_number(
    name: str, value: Any, test: Callable[[Any], bool], wanted: str, *others: object
) -> None:
    valid = _is(value, Real) and math.isfinite(value) and test(value)
    check(name, value, valid, wanted, others)


def check_positive(name: str, value: object, *others: object) -> None:
    check_number(name, value, lambda x: x > 0, "a positive number", *others)


def check_fraction(name: str, value: object) -> None:
    check_number(name, value, lambda x: 0 < x < 1, "strictly between 0 and 1")


def check_count(name: str, value: Any, least: int, *others: object) -> None:
    valid = _is(value, Integral) and value >= least
    check(name, value, valid, f"an integer of at least {least}", others)


def check_choice(name: str, value: object, *choices: object) -> None:
    check(name, value, False, "", choices)


def check_flag(name: str, value: object) -> None:
    check(name, value, isinstance(value, bool | np.bool_), "True or False")
