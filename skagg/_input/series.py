"""The columns that name a row's series, as codes and labels."""

import unicodedata
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from .caller import warn
from .types import Indexable


def factorize(
    columns: list[Indexable], parameter: str
) -> tuple[np.ndarray, list[Hashable]]:
    """Return each row's position among the sorted labels, and those labels."""
    codes = np.zeros(len(columns[0]), np.int64)
    labels: list[tuple[Hashable, ...]] = [()]
    for k, column in enumerate(columns):
        if column.dtype.kind == "c":
            raise ValueError(f"Complex data not supported, but {parameter} is complex.")
        try:
            part, values = pd.factorize(column, sort=True)
        except TypeError as error:
            raise TypeError(
                f"{parameter} holds a value that cannot name a series ({error}): the "
                "argument must be a string, a number or a date."
            ) from None
        if part.min() < 0:
            raise ValueError(f"{parameter} is missing in row {part.argmin()}.")
        values, n = pd.Index(values).tolist(), len(values)
        codes, pairs = (
            pd.factorize(codes * n + part, sort=True) if k else (part, range(n))
        )
        labels = [(*labels[pair // n], values[pair % n]) for pair in pairs]
    return codes, [label if len(label) > 1 else label[0] for label in labels]


def plain_spelling(label: Hashable) -> Hashable:
    """Return one form for labels that differ only in their type, case or spaces."""
    if isinstance(label, tuple):
        return tuple(map(plain_spelling, label))
    text = unicodedata.normalize("NFKC", str(label)).strip().casefold()
    try:
        return float(text)
    except ValueError:
        return text


def _as_words(label: Hashable) -> Hashable:
    """Drop what the eye misses in a label, and its case if it is a word."""
    if isinstance(label, tuple):
        return tuple(map(_as_words, label))
    if not isinstance(label, str):
        return label
    text = unicodedata.normalize("NFKC", label).strip()
    is_word = len(text) > 2 and text.replace(" ", "").isalpha()
    return text.casefold() if is_word else text


def in_known_types(
    labels: Sequence[Hashable], known: Sequence[Hashable]
) -> Sequence[Hashable]:
    """Take 101 for a known "101", or the reverse, wherever that leaves no doubt."""
    if not known or not (new := set(labels).difference(known)):
        return labels
    alike: dict[Hashable, list[Hashable]] = {}
    for label in (*set(known).difference(labels), *new):
        alike.setdefault(plain_spelling(label), []).append(label)
    pairs = (each for each in alike.values() if len(each) == 2)
    found = {
        b: a for a, b in pairs if a not in new and b in new and _texts(a) != _texts(b)
    }
    return [found.get(label, label) for label in labels]


def _texts(label: Hashable) -> list[bool]:
    return [
        isinstance(x, str) for x in (label if isinstance(label, tuple) else [label])
    ]


def known_names(names: Sequence[Hashable], known: Sequence[str]) -> dict[Hashable, str]:
    """Map new names to absent ones, from which they differ only in case or spaces."""
    present = set(map(str, names))
    absent = {name.strip().casefold(): name for name in known if name not in present}
    new = {
        str(name).strip().casefold(): name for name in names if str(name) not in known
    }
    return {new[key]: absent[key] for key in new.keys() & absent.keys()}


def warn_of_near_labels(
    labels: Sequence[Hashable], known: tuple[Hashable, ...]
) -> None:
    """Warn of a new series that differs from another only in type, case or spaces."""
    if not (new := set(labels).difference(known)):
        return
    absent = {plain_spelling(label): label for label in set(known).difference(labels)}
    # Side by side, codes such as "a1" and "A1", or "01" and "1", are meant to differ.
    beside = {_as_words(label): label for label in set(labels) - new}
    for label in sorted(new, key=str):
        other = beside.setdefault(_as_words(label), label)
        if absent:
            other = absent.get(plain_spelling(label), other)
        if other != label:
            return warn(
                f"Series {label!r} is taken as a new one, but differs from {other!r} "
                "only in its type, case or spaces."
            )


def number_series(
    columns: list[Indexable], parameter: str, known: tuple[Hashable, ...]
) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """Return each row's position in `known`, and `known` with the new labels added."""
    codes, labels = factorize(columns, parameter)
    positions = {label: k for k, label in enumerate(known)}
    warn_of_near_labels(labels, known)
    for label in labels:
        positions.setdefault(label, len(positions))
    return np.array([positions[x] for x in labels], np.int64)[codes], tuple(positions)
